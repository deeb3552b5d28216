"""What has been released keeps working, and options have one name across the families."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import random_matrix
from tests.surface import recorded, surface


def still_takes(old, new):
    """Whether every call that fitted the old arguments fits the new."""
    old, new = ({a.strip("*="): a for a in each} for each in (old, new))
    positional = [[name for name, a in each.items() if a[0] != "*"] for each in (old, new)]
    return (
        old.keys() <= new.keys()
        and positional[1][: len(positional[0])] == positional[0]
        and all(a.endswith("=") or "..." in a or old.get(name, "=")[-1] != "=" for name, a in new.items())
    )


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= *c= *d=", True),
        ("a= b= c=", True),
        ("b a= *c=", False),
        ("a b *c=", False),
        ("a *b= *c=", False),
        ("a b=", False),
        ("a b= *c= *d", False),
    ],
)
def test_a_change_of_arguments_is_judged_rightly(new, fits):
    assert still_takes(["a", "b=", "*c="], new.split()) == fits


def test_every_released_name_argument_and_flag_is_still_there():
    now = surface()
    assert [
        name for name, old in recorded().items() if name not in now or not still_takes(old, now[name])
    ] == []


def test_nothing_becomes_public_by_accident():
    """Put the lines of `python -m tests.surface` in released.txt, if they are to be kept for good."""
    known = recorded()
    assert [name for name, new in surface().items() if set(known.get(name, ["new"])) != set(new)] == []
    assert all(dir(module) == sorted(module.__all__) for module in (js.devices, js.losses, js.search))


def test_shared_options_are_in_the_manual():
    options = [
        a.strip("*=") for name, rest in surface().items() if name[1] == "s" for a in rest if a[0] == "*"
    ]
    manual = set(
        re.findall(r"`(\w+)`", (Path(__file__).parents[1] / "docs" / "options.md").read_text("utf-8"))
    )
    assert {option for option in options if options.count(option) > 4} - manual == set()


A, BITS = random_matrix(40, 2), np.arange(1600).reshape(40, 40) % 3 % 2
READS = js.strings.encode(["0110", "011", "110"])
FORMER_NAMES = [
    (js.regression.fit, (A, A[:, 0]), {"method": "lewis"}, "num_rows", "sketch_rows"),
    (js.spectral.eigenpairs, (A @ A.T, 40), {}, "rank", "count"),
    (js.lowrank.guess_sketch, (A, 1), {}, "budget", "num_samples"),
    (js.local.reconstruct, (BITS, None, 1), {}, "num_trials", "num_starts"),
    (js.local.reconstruct_subspace, (BITS, None, 1), {}, "num_trials", "num_starts"),
    (js.local.rank_test, (BITS, None, 1), {}, "num_trials", "num_samples"),
    (js.strings.recover, (READS, 1, 4), {}, "num_restarts", "num_starts"),
    (js.strings.recover, (READS, 1, 4), {"method": "gradient", "k": 1}, "num_steps", "num_iterations"),
    (js.sensing.count_table, (100, 2), {}, "width", "buckets"),
    (js.sensing.count_table, (100, 2), {}, "depth", "repetitions"),
]


@pytest.mark.parametrize(("function", "data", "options", "former", "present"), FORMER_NAMES)
def test_a_former_name_reaches_the_present_option(key, function, data, options, former, present):
    with pytest.raises(ValueError, match=f"{present}=0 must be an integer"):
        function(key, *data, **options, **{former: 0})
    with pytest.raises(ValueError, match=f"{former} is another name for {present}"):
        function(key, *data, **options, **{former: 5, present: 5})
    assert former in inspect.signature(function).parameters


def test_a_kernel_takes_block_size_for_block_rows():
    assert js.operators.kernel(jax.numpy.vdot, A, block_size=7).block_rows == 7


def test_a_former_name_can_be_static_under_jit(key):
    make = jax.jit(js.sensing.count_table, static_argnames=("n", "sparsity", "width", "depth"))
    assert make(key, 100, 2, width=7, depth=3).counts.shape == (21,)
