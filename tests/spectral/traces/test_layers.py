import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close, assert_unbiased, keys, spectra, with_spectrum

LIKE = {"a": {"bias": jnp.zeros(4), "weight": jnp.zeros((12, 8))}, "b": [jnp.zeros(70), jnp.zeros((5, 6))]}
EDGES = [0, 4, 100, 170]


def operator(A):
    unravel = ravel_pytree(LIKE)[1]
    return js.as_operator(lambda tree: unravel(A @ ravel_pytree(tree)[0]), LIKE, "hermitian")


@pytest.mark.parametrize("method", ["auto", "hutchinson", "xdiag"])
@pytest.mark.parametrize("spectrum", ["flat", "inverse square"])
@pytest.mark.thorough
def test_the_intervals_of_each_layer_cover(method, spectrum):
    A, runs = with_spectrum(spectra(200, 10)[spectrum]), 300
    op, truth = operator(A), np.add.reduceat(np.diagonal(np.float64(A)), EDGES)
    estimates = jax.vmap(lambda key: js.spectral.layer_traces(key, op, 40, method))(keys(runs))
    assert jax.tree.structure(estimates.value) == jax.tree.structure(LIKE)
    assert np.all(estimates.num_matvecs == 40)
    values, low, high = (np.stack(jax.tree.leaves(x), 1) for x in (estimates.value, *estimates.interval()))
    assert_unbiased(values, truth)
    assert np.all(np.sum((low <= truth) & (truth <= high), axis=0) >= stats.binom.ppf(1e-3, runs, 0.92))
    assert np.all(np.median(high - low, axis=0) / 2 < 3 * values.std(axis=0))


@pytest.mark.thorough
def test_they_are_the_sums_of_the_diagonal_also_past_the_storage(key):
    op = operator(with_spectrum(spectra(200, 10)["exponential"]))
    entries = js.diagonal(key, op, 40, max_stored_matvecs=16).value
    layers = js.spectral.layer_traces(key, op, 40, max_stored_matvecs=16).value
    assert_close(np.array(jax.tree.leaves(layers)), [leaf.sum() for leaf in jax.tree.leaves(entries)], 1e-4)


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        (1, {"a": [0, 1], "b": [2, 3]}),
        (-1, {"a": [0, 1], "b": [2, 3]}),
        (5, {"a.bias": [0], "a.weight": [1], "b.0": [2], "b.1": [3]}),
        (lambda name: name in ("a.bias", "b.1"), {True: [0, 3], False: [1, 2]}),
    ],
)
def test_leaves_are_grouped(key, by, expected):
    A = with_spectrum(np.arange(200.0))
    leaves = np.add.reduceat(np.diagonal(A), EDGES)
    found = js.spectral.layer_traces(key, operator(A), 200, by=by).value
    assert found.keys() == expected.keys()
    assert_close(np.array([found[name] for name in expected]), [leaves[at].sum() for at in expected.values()])


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="flat vectors"):
        js.spectral.layer_traces(key, np.eye(3), 3)
    with pytest.raises(ValueError, match="by='layer'"):
        js.spectral.layer_traces(key, operator(np.eye(200)), 3, by="layer")
