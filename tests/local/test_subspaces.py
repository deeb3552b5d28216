import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close, keys, repeated
from tests.local.matrices import SHAPE, field_of, planted, rank_mod, share_differing

DISTANCES = {
    "squared": np.square,
    "truncated": lambda r: np.minimum(r, 1),
    "laplacian": lambda r: 1 - np.exp(-r),
    "gaussian": lambda r: 1 - np.exp(-r * r),
}


@pytest.mark.parametrize("p", [251, None])
@pytest.mark.thorough(but=["251"])
def test_vectors_are_mapped_to_a_near_subspace(key, p):
    (_, W), asked = planted(p, 2), []

    def vectors(numbers):
        asked.extend(numbers)
        return W[numbers % len(W)]

    found = js.local.reconstruct_subspace(key, vectors, (10**9, SHAPE[1]), 3, field=field_of(p))
    assert found.num_vectors == len(asked) == 2 * 70 + 3
    projected = np.array(found.project(W))
    assert p is None or rank_mod(p, np.vstack([found.basis, projected])) == found.dimension == 2
    assert share_differing(projected, W) < 4 * 2 * 0.01
    # A few vectors make most of the error, so the spread is taken from all of them.
    spread = np.std([share_differing(*pair) for pair in zip(projected, W, strict=True)])
    assert abs(found.error - share_differing(projected, W)) < 4 * spread / 70**0.5
    with pytest.raises(ValueError, match="length 400"):
        found.project(W.T)


def near_a_plane(outliers):
    rng = np.random.default_rng(0)
    plane = np.linalg.qr(rng.normal(size=(12, 2)))[0].T
    W = rng.normal(size=(20_000, 2)) @ plane + 0.01 * rng.normal(size=(20_000, 12))
    W[:outliers] = 30 * rng.normal(size=(outliers, 1)) * rng.normal(size=12) + rng.normal(size=(outliers, 12))
    return plane, (W if outliers else W / np.linalg.norm(W, axis=1).max()).astype(np.float32)


def mean_distance(name, basis, W):
    basis = np.asarray(basis, np.float64)
    return DISTANCES[name](np.linalg.norm(W - W @ basis.T @ basis, axis=1)).mean()


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.thorough
def test_a_sample_finds_the_plane_and_bounds_its_error(name):
    plane, W = near_a_plane(0 if name == "squared" else 4000)
    epsilon = mean_distance(name, plane, W)
    found = repeated(lambda key: js.local.sample_subspace(key, W, None, 2, epsilon, name), 10)
    errors = np.array([mean_distance(name, basis, W) for basis in found.basis])
    assert_close(found.basis[0] @ found.basis[0].T, np.eye(2))
    assert (errors < 1.02 * epsilon).all()
    assert (abs(found.error - errors) < stats.norm.isf(1e-5) * found.stderr).all()
    noise = 8 * epsilon**0.5 if name in ("squared", "gaussian") else 2 * epsilon
    rest = 2 * (8 * np.log(np.e * 250) / 1000) ** 0.5 + (np.log(40) / 2000) ** 0.5
    assert_close(found.bound, found.sample_error + noise + rest)


def test_the_bound_needs_the_ball_and_no_promise(key):
    plane, W = near_a_plane(0)
    promised = js.local.sample_subspace(key, W, None, 2, mean_distance("squared", plane, W))
    scaled = js.local.sample_subspace(key, W * 1e12, None, 2, radius=1e12)
    assert promised.bound < scaled.bound < np.inf
    assert_close(scaled.error, promised.error, 1e-3)
    assert_close(scaled.project(W[0]), W[0] @ plane.T @ plane, 0.01)
    assert js.local.sample_subspace(key, 3 * W, None, 2).bound == np.inf


@pytest.mark.thorough
def test_the_span_of_the_sample_under_jit_and_vmap():
    W = near_a_plane(0)[1] * (np.arange(12) < 5)
    spanned = jax.vmap(lambda key: js.local.sample_subspace(key, W, None, 2, num_samples=9, dimension=9))
    found = jax.jit(spanned)(keys(2))
    assert_close(found.basis[1].T @ found.basis[1], np.diag(np.arange(12) < 5) * 1.0)
    assert found.error.max() < 1e-10


@pytest.mark.parametrize("p", [7, None])
@pytest.mark.thorough(but=["7"])
def test_the_enumeration_finds_the_best_core_of_its_sample(key, p):
    (clean, W), asked = planted(p, 1, epsilon=0.05), []

    def vectors(numbers):
        asked.extend(numbers)
        return W[numbers % len(W)]

    options = {"method": "enumerate", "sample_size": 12, "num_checks": 300}
    found = js.local.reconstruct_subspace(key, vectors, (10**9, SHAPE[1]), 1, 0.05, field_of(p), **options)
    assert found.num_vectors == len(asked) == 12 + 300 + 1 + 32
    assert found.dimension == 1
    # A core is a sampled vector and a coordinate, so the basis has that vector's errors, and no more.
    assert share_differing(found.project(clean), clean) < 0.08
    core = js.local.reconstruct(
        key, lambda i, j: W[i % len(W), j], (10**9, SHAPE[1]), 1, 0.05, field_of(p), **options
    )
    answers = core.query(lambda i, j: W[i % len(W), j], *np.indices(SHAPE))
    assert share_differing(found.project(W), answers) == 0


@pytest.mark.thorough
def test_the_enumeration_keeps_the_theorems_bound_at_its_sizes(key):
    _, W = planted(2, 1, epsilon=1e-4)
    sizes = js.local.guarantee(1, 1e-4)
    options = {"method": "enumerate", "sample_size": sizes.sample_size, "num_checks": sizes.num_checks}
    found = js.local.reconstruct_subspace(key, W, None, 1, 1e-4, field_of(2), **options)
    assert share_differing(found.project(W), W) < 0.01 < sizes.error_bound < 1
    with pytest.raises(ValueError, match="max_candidates"):
        js.local.reconstruct_subspace(key, W, None, 3, 1e-4, field_of(2), **options)


def saturating(r):
    return r / (1 + r)


def relative(w, v):
    """It is no function of w − v."""
    return jnp.linalg.norm(w - v) / (1 + jnp.linalg.norm(w) + jnp.linalg.norm(v))


@pytest.mark.parametrize("metric", [saturating, relative])
@pytest.mark.thorough
def test_any_bounded_invariant_metric_finds_the_plane_and_bounds_its_error(key, metric):
    plane, W = near_a_plane(4000)

    def error(basis):
        projected = W @ basis.T @ basis
        if metric is saturating:
            return saturating(np.linalg.norm(W - projected, axis=1)).mean()
        return jax.vmap(relative)(W, projected).mean()

    found = js.local.sample_subspace(key, W, None, 2, distance=metric)
    assert error(found.basis) < 1.02 * error(plane)
    assert abs(found.error - error(found.basis)) < 4 * found.stderr
    assert error(found.basis) < found.bound


@pytest.mark.parametrize(
    ("distance", "flaw"),
    [
        (lambda r: r, "outside 0 to 1"),
        (lambda r: 0.5 + jnp.tanh(r) / 2, "not 0 between equal"),
        (lambda r: jnp.minimum(r * r, 1), "triangle inequality"),
        (lambda w, v: jnp.minimum(abs(w - v).sum(), 1), "under a rotation"),
        (lambda w, v: jnp.tanh(w - v), "return one number"),
    ],
)
def test_a_distance_that_the_theorem_does_not_cover_is_refused(key, distance, flaw):
    with pytest.raises(ValueError, match=flaw):
        js.local.sample_subspace(key, np.eye(3), None, 1, distance=distance)
