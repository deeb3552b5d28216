"""The calls that must work on shards. As a program, it is one of two processes that run them together."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsketch as js

_rng = np.random.default_rng(0)
_factor = _rng.normal(size=(2048, 16)).astype(np.float32)
KERNEL = _factor @ _factor.T / 16 + np.eye(2048, dtype=np.float32)
TALL = _rng.normal(size=(2**16, 16)).astype(np.float32)
DIRTY = (_factor[:, :2] @ _factor[:512, :2].T + 10 * (_rng.random((2048, 512)) < 0.05)).astype(np.float32)
LENGTHS = _rng.integers(20, 33, size=2**15, dtype=np.int32)
SYMBOLS = _rng.integers(2, size=(2**15, 32), dtype=np.int32)


def sketched(name, key, A):
    return getattr(js.sketches, name)(key, 32, len(A)) @ A


def estimated_deck(key, symbols, lengths):
    estimate = js.strings.estimate_deck(js.strings.Reads(symbols, lengths), 3, 32)
    return estimate.value, estimate.stderr


def decks(key, symbols, lengths):
    """Only a sum of those of the strings comes back, so that other processes can read it."""
    reads = js.strings.Reads(symbols, lengths)
    population = js.strings.Population(reads, lengths / jnp.sum(lengths))
    return (js.strings.deck(reads, 3) ** 2 * lengths[:, None]).sum(0), js.strings.deck(population, 3)


def robust_fit(key, A):
    fit = js.lowrank.lp(key, A, 2)
    return fit.loss, fit.right


def function_svd(key, A):
    return js.svd(key, lambda v: A @ v, 2, like=jnp.zeros(A.shape[1]))[1:]


SKETCHES = [
    "gaussian",
    "rademacher",
    "count_sketch",
    "sparse_sign",
    "srht",
    "uniform_sample",
    "cauchy",
    "m_sketch",
]
CALLS = {
    "trace": (lambda key, A: js.trace(key, A, 40).value, KERNEL),
    "logdet": (lambda key, A: js.logdet(key, A, 60).value, KERNEL),
    "shifted logdet": (lambda key, A: js.logdet(key, A, 60, 0.5).value, KERNEL),
    "svd": (lambda key, A: js.svd(key, A, 2)[1:], DIRTY),
    "svd of a function": (function_svd, DIRTY),
    "lstsq": (lambda key, A, b: js.lstsq(key, A, b).x, TALL, np.cos(TALL[:, 0]) + TALL[:, 1]),
    "lp": (robust_fit, DIRTY),
    "estimate_deck": (estimated_deck, SYMBOLS, LENGTHS),
    "deck": (decks, SYMBOLS, LENGTHS),
    **{name: (functools.partial(sketched, name), TALL) for name in SKETCHES},
}


def spread(array, mesh, *axes):
    """Each process reads only its own part."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes[: array.ndim]))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def assert_agree(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=2e-4 * np.abs(theirs).max(), equal_nan=False)


def join(number, port):
    """Become one of two processes on loopback, and give the devices of both."""
    from jaxlib import _jax

    # JAX has no option for the address on which the processes exchange data, and would take the host's own.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(number), coordinator_bind_address=address, initialization_timeout=120
    )
    return np.array(jax.devices())


def main(number, port, output, *names):
    mesh, results = Mesh(join(number, port), ("rows",)), {}
    whole = jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))
    for name in names:
        call, *arrays = CALLS[name]
        inputs = [spread(array, mesh, "rows") for array in arrays]
        assert not inputs[0].is_fully_addressable
        found = jax.tree.leaves(whole(call(jax.random.key(0), *inputs)))
        results |= {f"{name} {place}": np.asarray(leaf) for place, leaf in enumerate(found)}
    np.savez(output, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
