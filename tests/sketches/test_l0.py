import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import stats

import jaxsketch as js
from jaxsketch.fields import GF
from tests.helpers import coverage, keys, working_bytes

SMALL = {"repetitions": 2, "levels": 3, "buckets": 4}


@pytest.mark.parametrize("p", [7, 2**31 - 1])
@pytest.mark.thorough(but=["7"])
@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_every_route_gives_the_product_with_one_matrix(p, seed):
    rng, S = np.random.default_rng(seed), js.sketches.l0(jax.random.key(0), 20, GF(p), **SMALL)
    matrix = np.array(S @ np.eye(20)).astype(object)
    X = rng.integers(p, size=(20, 20)) * (rng.random((20, 20)) < 0.1)
    expected = matrix @ X % p
    assert (S @ X).tolist() == (S @ sp.csr_array(X)).tolist() == expected.tolist()

    places, values = rng.integers(20, size=30), rng.integers(p, size=30)
    whole, last = S.update(S.zeros(), places, values), S.update(S.zeros(), places[9:], values[9:])
    assert whole.tolist() == (matrix[:, places] @ values % p).tolist()
    assert S.remove(whole, places[:9], values[:9]).tolist() == last.tolist()
    assert S.merge(S.update(S.zeros(), places[:9], values[:9]), last).tolist() == whole.tolist()


def test_levels_are_nested_and_halve(key):
    S = js.sketches.l0(key, 2000, GF(4), **SMALL)
    columns = np.array(S @ BCOO.from_scipy_sparse(sp.eye_array(2000, dtype=np.int32))).reshape(2, 3, 4, 2000)
    assert ((columns[:, 0] != 0).sum(1) == 1).all()
    assert ((columns[:, 1:] == columns[:, :-1]) | (columns[:, 1:] == 0)).all()
    for level in (1, 2):
        assert stats.binomtest(int((columns[:, level] != 0).sum()), 4000, 0.5**level).pvalue > 1e-4
    assert stats.chisquare(np.bincount(columns[:, 0].ravel())[1:]).pvalue > 1e-4


@pytest.mark.parametrize("q", [2, 3, 256])
@pytest.mark.thorough
def test_the_estimate_is_within_its_tolerance_and_its_interval(q):
    sizes, runs = np.array([0, 1, 5, 19, 300, 2000]), 100
    X = (np.arange(2000)[:, None] < sizes) * 1

    def single(key):
        S = js.sketches.l0(key, 10**5, GF(q))
        return S.estimate(jax.vmap(lambda x: S.update(S.zeros(), np.arange(2000), x), 1, 1)(X))

    found = jax.jit(lambda keys: jax.lax.map(single, keys))(keys(runs))
    assert (found.value[:, :2] == sizes[:2]).all()
    assert (
        np.sum(abs(found.value - sizes) <= 0.1 * sizes, axis=0) >= stats.binom.ppf(1e-4, runs, 0.95)
    ).all()
    assert coverage(found, sizes) >= stats.binom.ppf(1e-4, 4 * runs, 0.95) / (4 * runs)
    assert 0.7 < np.std(found.value[:, -1]) / np.mean(found.stderr[:, -1]) < 1.3


@pytest.mark.thorough
def test_the_distance_of_two_long_vectors_needs_little_memory(key):
    S, shared = js.sketches.l0(key, 2**31 - 1, GF(5)), np.arange(1000) * 2_000_000
    a = S.update(S.zeros(), shared, 4)
    b = S.update(a, shared - shared % 4_000_000, 1)
    distance = S.distance(a, b)
    assert abs(distance.value - 500) <= 4 * distance.stderr < 100
    assert working_bytes(lambda S, a: S.update(a, jnp.arange(3)), S, a) < 10**7
    assert (jax.jit(S.update)(a, jnp.array([-1])) == -1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda S: S @ np.ones(19), "with 20 rows"),
        (lambda S: S @ np.arange(20), r"x\[2\] is 2"),
        (lambda S: S.update(np.zeros(24), [20]), "indices holds 20"),
        (lambda S: S.update(np.zeros(24), [1, 2], [1]), "values has shape"),
        (lambda S: S.estimate(np.zeros(5)), "with 24 rows"),
        (lambda S: js.sketches.l0(jax.random.key(0), 9, js.fields.REALS), "not a finite field"),
        (lambda S: js.sketches.l0(jax.random.key(0), 9, rtol=1e-6), "raise rtol"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(js.sketches.l0(key, 20, **SMALL))
