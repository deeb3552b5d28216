"""Objects to pickle, each with a use. `python -m tests.stored.make FILE` stores them as this version does."""

import functools
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxsketch as js

G = np.cos(np.arange(1600, dtype=np.float32).reshape(40, 40) ** 2)
A, BITS = G @ G.T + np.eye(40, dtype=np.float32), (G[:6, :5] > 0).astype(int)
TEXTS = ["GATTACAG", "GATACAG", "GATTACAG"]
strings, spectral, lowrank = js.strings, js.spectral, js.lowrank


def operator(_):
    dense = js.as_operator(G[:5, :5] * 1j)
    return ((2 * dense + js.as_operator(sp.eye_array(5) / 9)) ** 2 @ dense).T


CASES = {
    "operator": (operator, lambda op: op.to_dense()),
    "estimate": (lambda key: js.trace(key, A, 12), lambda estimate: estimate.interval()),
    "density": (lambda key: spectral.density(key, A, 36), lambda found: found.trace(jnp.log).value),
    "svd": (lambda key: js.svd(key, A, 2), lambda found: found.s),
    "nystrom": (lambda key: spectral.nystrom(key, A, 2), lambda found: found.values),
    "eigenpairs": (lambda key: spectral.eigenpairs(key, A, 40), lambda found: found.values),
    "largest entry": (lambda key: spectral.largest_entry(key, A, 12), lambda found: found.value),
    "sketch": (lambda key: js.sketches.sparse_sign(key, 8, 40), lambda S: S @ G),
    "fit": (lambda key: js.regression.fit(key, G[:, :2], G[:, 3], js.losses.huber()), lambda fit: fit.x),
    "lp": (lambda key: lowrank.lp(key, G[:8, :6], 1), lambda fit: fit.to_dense()),
    "discrete": (lambda key: lowrank.discrete(key, BITS, 2), lambda fit: fit.to_dense()),
    "nonnegative rank": (lambda key: lowrank.nonnegative_rank(key, np.eye(3)), lambda found: found.lower),
    "consensus": (lambda _: strings.consensus([strings.encode(TEXTS)], 8), lambda c: c.strings.symbols),
    "population": (lambda key: strings.recover(key, strings.encode(TEXTS), 1, 8), lambda p: p.weights),
    "function": (
        lambda _: functools.partial(js.trace, num_matvecs=40),
        lambda f: f(jax.random.key(0), A).value,
    ),
}
for tracker in (spectral.delta_shift, spectral.delta_shift_plus_plus):
    CASES[tracker.__name__] = (
        lambda key, tracker=tracker: tracker(16).init(key, A),
        lambda state, tracker=tracker: tracker(16).update(1.01 * A, state)[0].value,
    )

# Version 2 has these too.
GAPS, POINTS = np.where(G[:12, :8] > 0.9, np.nan, A[:12, :8]), np.linspace(0, 3, 40, dtype=np.float32)
POOL = ["GATTACAGGCTTACCGATAGCTAGGATCCAGTTGACCATGAC", "CCGTATTGCAAGTCTGGATACGGCATTAGCACGTTCAGGTCA"] * 3
CASES |= {
    "diagonal operator": (lambda _: js.operators.diagonal(G[0]) + js.as_operator(A), lambda op: op @ G[1]),
    "layers": (
        lambda key: spectral.layer_traces(key, js.operators.identity({"a": G[0], "b": G[1, :3]}), 8),
        lambda estimate: estimate.interval()[0]["a"],
    ),
    "eigenvector": (
        lambda key: spectral.eigenpairs(key, js.operators.diagonal({"a": POINTS}), 40),
        lambda found: found.vector(0)["a"],
    ),
    "pca": (lambda key: spectral.pca(key, G, 2), lambda found: found.transform(G[:3])),
    "fold sketch": (lambda key: js.sketches.fold_sketch(key, 8, 40), lambda S: S @ G),
    "srht": (lambda key: js.sketches.srht(key, 8, 40), lambda S: S @ G),
    "table": (lambda key: js.sensing.count_table(key, 40, 2).add(G[0]), lambda table: table.query([1, 2])),
    "lstsq": (lambda key: js.lstsq(key, G[:, :2], G[:, 3]), lambda found: found.x),
    "solution": (lambda key: spectral.solve(key, A, G[0]), lambda found: found.x),
    "observed": (lambda _: lowrank.observed([0, 1], [1, 0], [2, 3]), lambda known: known.values),
    "weighted": (
        lambda key: lowrank.weighted(key, GAPS, 1, ridge=1.0),
        lambda fit: fit.fit_rows(GAPS[:2]).to_dense(),
    ),
    "completion": (lambda key: lowrank.complete(key, GAPS, 2), lambda found: found.stderr(0, np.arange(8))),
    "core": (
        lambda key: js.local.reconstruct(key, BITS, None, 1, field=js.fields.GF(2)),
        lambda core: core.query(BITS, 0, np.arange(5)),
    ),
    "qualities": (lambda _: strings.encode(TEXTS[:1], qualities=["IIII5555"]), lambda reads: reads.qualities),
    "clustering": (
        lambda key: strings.cluster(key, strings.encode(POOL)),
        lambda found: [len(reads) for reads in found.split(strings.encode(POOL))],
    ),
    "file error": (lambda _: js.io.FileFormatError("no number", 3), lambda error: error.line),
}


def names():
    """Where a pickle would look for each public function and class."""
    for name in js.__all__:
        getattr(js, name)  # each family loads when it is first used
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jaxsketch.")]
    public = {id(getattr(m, name)) for m in modules for name in getattr(m, "__all__", ())}
    things = [thing for module in modules for thing in vars(module).values()]
    kept = [t for t in things if id(t) in public and hasattr(t, "__qualname__")]
    return sorted({(thing.__module__, thing.__qualname__) for thing in kept})


if __name__ == "__main__":
    stored = {"names": names()}
    for name, (make, use) in CASES.items():
        thing = make(jax.random.key(0))
        stored[name] = pickle.dumps(thing, 4), np.asarray(use(thing)).tolist()
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored, 4))
