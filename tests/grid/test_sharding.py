"""Sharded input gives the result of one device, and is never gathered. `make grid` runs these."""

import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxsketch as js
from tests.grid import models
from tests.grid.sharded import CALLS, SKETCHES, TALL, assert_agree, sketched, spread
from tests.helpers import keys

pytestmark = pytest.mark.thorough
CPUS = np.array(jax.devices("cpu"))
ROWS, TILES = Mesh(CPUS, ("rows",)), Mesh(CPUS.reshape(4, 2), ("rows", "columns"))
EXPLICIT = jax.make_mesh((len(CPUS),), ("rows",), devices=CPUS.tolist())
COLLECTIVE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("


def largest(shapes):
    return max(
        math.prod(map(int, filter(None, sizes.split(",")))) for sizes in re.findall(r"\w\[([\d,]*)\]", shapes)
    )


def assert_stays_in_shards(compiled, big, most_shards):
    module = compiled.as_text()
    assert largest(module) <= big.size / 2
    assert largest(" ".join(re.findall(COLLECTIVE, module))) <= big.size / 16
    memory, shard = compiled.memory_analysis(), big.nbytes / len(CPUS)
    assert memory.argument_size_in_bytes < 1.2 * shard
    assert memory.temp_size_in_bytes < most_shards * shard


@pytest.mark.parametrize("mesh", [ROWS, EXPLICIT], ids=["auto", "explicit"])
@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CALLS])
def test_eight_devices_agree_with_one_and_keep_to_their_shards(key, name, mesh):
    call, *arrays = CALLS[name]
    inputs = [spread(array, mesh, "rows") for array in arrays]
    compiled = jax.jit(call).lower(key, *inputs).compile()
    assert_agree(compiled(key, *inputs), call(key, *arrays))
    # A robust fit holds several arrays of A's shape, each in shards.
    assert_stays_in_shards(compiled, arrays[0], 10 if name == "lp" else 4)


@pytest.mark.parametrize("name", SKETCHES)
def test_shares_of_a_sketch_add_up_within_shard_map(key, name):
    S = getattr(js.sketches, name)(key, 32, len(TALL))

    @jax.shard_map(mesh=EXPLICIT, in_specs=jax.P("rows"), out_specs=jax.P())
    def sketch(rows):
        return jax.lax.psum(S.apply_rows(rows, jax.lax.axis_index("rows") * len(rows)), "rows")

    rows = spread(TALL, EXPLICIT, "rows")
    compiled = jax.jit(sketch).lower(rows).compile()
    assert_agree(compiled(rows), S @ TALL)
    assert_stays_in_shards(compiled, TALL, 4)


@pytest.mark.parametrize("mesh", [ROWS, EXPLICIT], ids=["auto", "explicit"])
def test_each_device_computes_its_own_part_of_a_kernel(mesh):
    def product(length, points, vector):
        return js.operators.kernel(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / length), points) @ vector

    def loss(*inputs):
        return jnp.sum(product(*inputs) ** 2)

    arrays = np.array(2, np.float32), TALL[:1024, :3], TALL[:1024, 3]
    with jax.set_mesh(mesh):
        inputs = [spread(array, mesh, "rows") for array in arrays]
        compiled = jax.jit(product).lower(*inputs).compile()
        found = compiled(*inputs), jax.jit(jax.grad(loss, (0, 1)))(*inputs)
    assert_agree(found, (product(*arrays), jax.grad(loss, (0, 1))(*arrays)))
    assert largest(compiled.as_text()) <= 1024**2 / len(CPUS)


@pytest.mark.parametrize("mesh", [ROWS, EXPLICIT], ids=["auto", "explicit"])
def test_the_decks_of_sharded_strings_are_sharded_and_have_gradients(mesh):
    def deck(symbols, lengths):
        return js.strings.deck(js.strings.Reads(symbols, lengths), 4)

    arrays = CALLS["deck"][1:]
    inputs = [spread(array, mesh, "rows") for array in arrays]
    assert re.findall(COLLECTIVE, jax.jit(deck).lower(*inputs).compile().as_text()) == []
    found = deck(*inputs)
    assert found.addressable_shards[0].data.shape == (len(found) // len(CPUS), 16)
    assert_agree(found, deck(*arrays))

    # Four divides these, and eight does not.
    soft = np.random.default_rng(0).dirichlet([1, 1], (12, 9)).astype(np.float32)
    gradient = jax.grad(lambda soft: jnp.sum(js.strings.deck(soft, 3) ** 2))
    assert_agree(gradient(spread(soft, TILES, "rows")), gradient(soft))


def test_the_check_sees_a_gather():
    rows = spread(TALL, ROWS, "rows")
    gathering = jax.jit(
        lambda A: jax.lax.fori_loop(0, 9, lambda i, s: s + jax.lax.dynamic_slice_in_dim(A, i, 99).sum(), 0.0)
    )
    with pytest.raises(AssertionError):
        assert_stays_in_shards(gathering.lower(rows).compile(), TALL, 100)


@pytest.mark.parametrize("name", ["trace", "count_sketch", "lstsq", "estimate_deck"])
def test_tiles_over_two_axes_agree_outside_jit(key, name):
    call, *arrays = CALLS[name]
    assert_agree(
        call(key, *(spread(array, TILES, "rows", "columns") for array in arrays)), call(key, *arrays)
    )


@pytest.mark.parametrize("name", ["gaussian", "srht", "m_sketch", "uniform_sample"])
def test_a_sketch_of_rows_that_do_not_divide_has_its_batches_and_derivatives(name):
    def derivatives(A):
        def loss(key, A):
            return (sketched(name, key, A) ** 2).sum()

        share = getattr(js.sketches, name)(jax.random.key(0), 32, 100).apply_rows(A, 7)
        return share, jax.vmap(jax.value_and_grad(loss, 1), (0, None))(keys(2), A)

    assert_agree(jax.jit(derivatives)(spread(TALL[:61], ROWS, None, "rows")), derivatives(TALL[:61]))


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_bad_values_in_shards_are_refused_as_on_one_device(key, is_closed_over):
    def rows(array, place=None, value=None):
        array = np.array(array)
        if place is not None:
            array[place] = value
        return spread(array, ROWS, "rows")

    A, symbols, lengths = TALL[:16, :3], np.ones((16, 4), np.int32), np.full(16, 4, np.int32)
    infinite, whole, negative = rows(A, (9, 2), -np.inf), rows(A), rows(np.ones((16, 1), np.float32), 11, -2)
    reads, foreign = (js.strings.Reads(rows(symbols, (9, 2), value), rows(lengths)) for value in (0, 5))
    for call, message in [
        (lambda: js.lowrank.lp(key, infinite, 1), r"A\[9, 2\] is -inf"),
        (lambda: js.lowrank.lp(key, whole, 1, weights=negative), r"weights\[11, 0\] is -2"),
        (lambda: js.strings.estimate_deck(foreign, 2), "symbol outside"),
        (lambda: js.strings.estimate_deck(reads, 2, 3), "longer than length=3"),
    ]:
        with pytest.raises(ValueError, match=message):
            (jax.jit(call) if is_closed_over else call)()


def run_two_processes(module, folder, *arguments):
    """The arrays that each saves."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    paths = [folder / f"{number}.npz" for number in range(2)]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(number), str(port), path, *arguments],
            cwd=Path(__file__).parents[2],
        )
        for number, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(900) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for path in paths:
        with np.load(path) as found:
            yield list(found.values())


# Large groups start first. On their own, these long tests would come last and leave a worker idle.
@pytest.mark.xdist_group("trace")
def test_two_processes_agree_with_one_device(key, tmp_path):
    names = ["trace", "logdet", "gaussian", "sparse_sign", "svd", "lstsq", "lp", "estimate_deck"]
    expected = [CALLS[name][0](key, *CALLS[name][1:]) for name in names]
    for found in run_two_processes("tests.grid.sharded", tmp_path, *names):
        assert_agree(found, expected)


@pytest.mark.xdist_group("logdet")
def test_two_processes_with_their_own_shards_and_batches_agree_with_one_device(key, tmp_path):
    expected = models.over_batches(key, models.PARAMS, models.BATCHES)
    for found in run_two_processes("tests.grid.models", tmp_path):
        assert_agree(found, expected)


def on_model(name):
    return lambda key, params, x: models.CALLS[name](
        key, js.operators.hessian(models.loss, params, x), params
    )


def model_mesh(kind):
    return jax.make_mesh((8,), ("x",), (getattr(jax.sharding.AxisType, kind),), devices=CPUS.tolist())


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in models.CALLS]
)
def test_a_models_vectors_keep_its_sharding_and_no_leaf_is_gathered(key, name, kind):
    mesh, x = model_mesh(kind), models.BATCHES[0, :2]
    inputs = key, models.sharded(mesh), jax.device_put(x, jax.NamedSharding(mesh, jax.P()))
    compiled = jax.jit(on_model(name)).lower(*inputs).compile()
    found = compiled(*inputs)
    assert_agree(found, on_model(name)(key, models.PARAMS, x))
    assert not re.search(r"\[(\d+,)*(64,64|4096|8256)[,\]]", compiled.as_text())
    if isinstance(found, dict) and name != "layer_traces":
        assert [found[leaf].addressable_shards[0].data.shape[-2:] for leaf in ("first", "second")] == [
            (64, 8),
            (8, 64),
        ]


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_plain_call_over_sharded_batches_keeps_the_sharding(key, kind):
    params = models.sharded(mesh := model_mesh(kind))
    with jax.set_mesh(mesh):
        batches = jax.device_put(models.BATCHES, jax.P(None, "x"))
        found = js.operators.average(lambda x: js.operators.hessian(models.loss, params, x), batches) @ params
    whole = js.operators.hessian(models.loss, models.PARAMS, np.vstack(models.BATCHES))
    assert_agree(found, whole @ models.PARAMS)
    assert all(
        leaf.sharding.is_equivalent_to(params[name].sharding, leaf.ndim) for name, leaf in found.items()
    )


BEYOND = {name: call for name, call in models.CALLS.items() if name != "sparse_sign"} | {
    "rtol": lambda key, H, v: js.trace(key, H, rtol=0.1),
    "xnystrace": lambda key, H, v: js.trace(key, H, 8, "xnystrace"),
    "logdet": lambda key, H, v: jax.grad(lambda c: js.logdet(key, H, 40, c).value)(1.0),
    "pdf": lambda key, H, v: [(d := js.spectral.density(key, H, 40)).pdf(0.0), d.count(0.0)],
    "spectral_norm": lambda key, H, v: js.spectral.spectral_norm(key, H, 40),
}


@pytest.mark.parametrize("name", BEYOND)
@pytest.mark.parametrize("memory", [2**30, 2**44], ids=["tight", "ample"])
def test_a_model_may_have_over_2_to_the_32_parameters(key, name, memory):
    def call(params, x):
        return BEYOND[name](key, js.operators.hessian(models.loss, params, x), params)

    params = {
        name: jax.ShapeDtypeStruct((2**16,) * leaf.ndim, "bfloat16") for name, leaf in models.PARAMS.items()
    }
    with js.devices.memory_budget(memory):
        module = jax.jit(call).lower(params, jax.ShapeDtypeStruct((2, 2**16), "bfloat16")).as_text()
    assert str(2**33 + 2**16) + "x" not in module
