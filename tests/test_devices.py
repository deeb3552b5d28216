"""Choosing devices, among the eight that the tests simulate on the CPU."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch import search
from jaxsketch.cli import main
from jaxsketch.devices import available, find, use
from jaxsketch.strings._threads import in_threads

CPUS = jax.devices("cpu")
ABSENT = [name for name in ("gpu", "tpu") if name not in {device.platform for device in available()}]


def test_names_count_from_zero_and_the_default_is_listed_first():
    assert available("CPU") == CPUS
    assert available()[0] == jax.local_devices()[0]
    assert [find(name) for name in ("cpu", "Cpu:3", CPUS[5])] == [CPUS[0], CPUS[3], CPUS[5]]
    with jax.default_device("cpu"):
        assert find() == CPUS[0]


def test_a_block_moves_results_and_threads_and_is_undone_after_an_error(key):
    before = find()
    with use("cpu:2") as device:
        assert js.trace(key, np.eye(3), 3).value.device == find() == device == CPUS[2]
        with pytest.raises(KeyError), use("cpu:1"):
            raise KeyError
        assert list(in_threads(lambda _: jnp.zeros(1).device, range(2))) == [device] * 2
    assert find() == before


@pytest.mark.parametrize("name", ABSENT)
def test_an_absent_platform_names_its_extra_and_nothing_runs(name, capsys):
    extra = f"install the '{name.replace('gpu', 'cuda')}' extra"
    for call in (find, available, lambda name: use("cpu", name).__enter__()):
        with pytest.raises(ValueError, match=extra):
            call(name)
    assert main(["devices", "--device", name]) == 2
    assert extra in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: find("cpu:8"), "the last is cpu:7"),
        (lambda: find("abacus"), "not known"),
        (lambda: find(0), "not known"),
        (lambda: available("cpu:0"), "names one device"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_command_lists_names_that_the_flag_takes(capsys):
    assert main(["devices", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["devices"]
    assert [find(row["name"]) for row in listed] == available()
    assert [find(row["name"]) for row in listed if row["is_default"]] == [find()]
    assert main(["devices", "--device", "cpu:6"]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()] == [
        ["name", "kind"],
        ["cpu:6", "cpu"],
    ]


def look_up(candidate, table):
    return table[candidate[0]]


@pytest.mark.parametrize("places", [[4], [1, 3, 6]])
def test_a_search_takes_the_chosen_devices_in_turn_and_seldom_waits(places, monkeypatch):
    table = np.random.default_rng(0).integers(50, size=1000).astype(np.float32)
    fetched, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda group: (fetched.append(group), fetch(group))[1])
    with use(*(CPUS[place] for place in places)):
        best = search.minimize(
            look_up, search.product(1000), jax.device_put(table, CPUS[0]), keep=30, batch_size=3
        )
        used, waits = [values.device for group in fetched for _, values in group], len(fetched)
        early = search.minimize(look_up, search.product(1000), table, good_enough=0, batch_size=3)
        with jax.default_device(CPUS[7]):
            search.minimize(look_up, search.product(9), table, batch_size=3)
    np.testing.assert_array_equal(best.candidates[:, 0], np.argsort(table, kind="stable")[:30])
    assert used == [CPUS[places[number % len(places)]] for number in range(334)]
    assert waits <= 334 / 8 / len(places) + 4
    assert early.num_scored == table.argmin() // 3 * 3 + 3
    assert fetched[-1][-1][1].device == CPUS[7]
