"""A program that runs the headline calls on one device, and on shards over eight. It prints their names."""

import sys

import jax
import numpy as np

import jaxsketch as js
from tests.grid.sharded import CALLS, assert_agree, spread

FACTOR = np.random.default_rng(0).normal(size=(512, 40)).astype(np.float32)
LOW_RANK = {"low-rank logdet": (lambda key, A: js.logdet(key, A, 100, shift=1.0).value, FACTOR @ FACTOR.T)}


def main(*names):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 8)
    key, mesh = jax.random.key(0), jax.make_mesh((8,), ("rows",))
    for name in names:
        call, *arrays = (CALLS | LOW_RANK)[name]
        expected, inputs = call(key, *arrays), [spread(array, mesh, "rows") for array in arrays]
        # Whether threads wait for each other is a matter of timing.
        for _ in range(3):
            assert_agree(call(key, *inputs), expected)
        print(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
