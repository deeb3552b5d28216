"""The curvature of a model in shards. As a program, it is one of two processes that compute it together."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P

import jaxsketch as js
from tests.grid.sharded import join

_rng = np.random.default_rng(0)
# Two leaves of one shape are sharded along different axes.
SPECS = {"bias": P(), "first": P(None, "x"), "second": P("x", None)}
PARAMS = {
    name: _rng.normal(size=(64,) * (1 + any(spec))).astype(np.float32) / 8 for name, spec in SPECS.items()
}
BATCHES = _rng.normal(size=(3, 8, 64)).astype(np.float32)


def loss(params, x):
    kind = jax.typeof(x).sharding
    spec = kind.spec if kind.mesh.explicit_axes else None
    # The weights stay in their shards, unless the batch is sharded too.
    x = jnp.tanh(jnp.matmul(x, params["first"], out_sharding=spec if any(kind.spec) else None))
    x = jnp.tanh(jnp.matmul(x, params["second"], out_sharding=spec) + params["bias"])
    return jnp.mean(jnp.sum(x**2, axis=1))


CALLS = {
    "trace": lambda key, H, v: js.trace(key, H, 12, "xtrace").value,
    "layer_traces": lambda key, H, v: js.spectral.layer_traces(key, H, 6, "hutchinson").value,
    "diagonal": lambda key, H, v: js.diagonal(key, H, 6).interval()[0],
    "density": lambda key, H, v: js.spectral.density(key, H, 40).bounds,
    "solve": lambda key, H, v: js.spectral.solve(key, H + js.operators.identity(H.shape[0]), v, 300.0).x,
    "eigenpairs": lambda key, H, v: js.spectral.eigenpairs(key, H, 60, max_stored_matvecs=20).vector(),
    "batch": lambda key, H, v: H @ jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), v),
    "fold_sketch": lambda key, H, v: js.sketches.fold_sketch(key, 64, v) @ v,
    "sparse_sign": lambda key, H, v: js.sketches.sparse_sign(key, 64, v, 2) @ v,
}
TOGETHER = ["trace", "layer_traces", "solve", "eigenpairs", "fold_sketch"]


def sharded(mesh):
    def placed(array, spec):
        return jax.make_array_from_callback(array.shape, jax.NamedSharding(mesh, spec), array.__getitem__)

    return {name: placed(leaf, SPECS[name]) for name, leaf in PARAMS.items()}


def over_batches(key, params, batches):
    H = js.operators.average(lambda x: js.operators.hessian(loss, params, x), batches)
    return [CALLS[name](key, H, params) for name in TOGETHER]


def main(number, port, path):
    from jax.experimental.multihost_utils import process_allgather

    mesh = jax.sharding.Mesh(join(number, port), ("x",))
    own, params = np.split(BATCHES, 2, axis=1)[int(number)], sharded(mesh)
    batches = [jax.make_array_from_process_local_data(jax.NamedSharding(mesh, P("x")), x) for x in own]
    with pytest.raises(ValueError, match="read by one process"):
        js.operators.average(lambda x: js.operators.hessian(loss, params, x), lambda: iter(own))
    results = over_batches(jax.random.key(0), params, batches)
    np.savez(path, *jax.tree.leaves(process_allgather(results, tiled=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
