import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsketch.linalg._chunks import largest_divisor
from jaxsketch.linalg._median import rough_median, weighted_median
from jaxsketch.linalg._seeds import branch, fractions, seed_of


def test_branches_of_nearby_keys_all_differ_and_give_uniform_numbers():
    def family(seed):
        children = jax.vmap(branch, (None, 0))(jax.random.key(seed), jnp.arange(20))
        grandchildren = jax.vmap(jax.vmap(branch, (None, 0)), (0, None))(children, jnp.arange(20))
        return jnp.concatenate([jax.random.key(seed)[None], children, grandchildren.ravel()])

    keys = jax.jit(jax.vmap(family))(jnp.arange(200)).ravel()
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == len(keys)
    assert stats.kstest(jax.vmap(jax.random.uniform)(keys), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_branch_keeps_its_generator(kind):
    key = jax.random.key(0, impl=kind)
    assert branch(key, 0).dtype == key.dtype
    assert jax.random.uniform(branch(key, 0)) != jax.random.uniform(branch(key, 1))


def test_columns_of_cheap_numbers_are_uncorrelated(key):
    n = 10_000
    correlations = np.corrcoef(fractions(seed_of(key), n, 32).T)[np.triu_indices(32, 1)]
    assert abs(correlations).max() < stats.norm.isf(1e-4 / (2 * len(correlations))) / n**0.5


SIZES = st.sampled_from([0, 1, np.nextafter(np.float32(1), 2)]) | st.floats(2.0**-100, 2.0**100, width=32)


@given(st.lists(st.tuples(SIZES, st.integers(0, 3)), min_size=9, max_size=9))
def test_a_weighted_median_is_that_of_repeated_values(pairs):
    sizes, counts = np.array([*pairs, (0.75, 1)], np.float32).T
    repeated = np.sort(np.repeat(sizes, counts.astype(int)))
    assert jax.jit(weighted_median)(sizes, counts) == np.median(repeated)
    rough, lower = jax.jit(rough_median)(sizes, counts), repeated[(len(repeated) - 1) // 2]
    assert lower / 2 <= rough <= lower


@pytest.mark.parametrize("n", [100_000, 100_001])
def test_a_median_of_many_values_is_exact_in_double_precision(x64, n):
    sizes = abs(np.random.default_rng(n).standard_cauchy(n))
    assert jax.jit(weighted_median)(sizes, np.full(n, 0.5)) == np.median(sizes)


@given(st.integers(1, 200), st.integers(0, 300))
def test_largest_divisor(count, most):
    divisors = [size for size in range(1, most + 1) if count % size == 0]
    assert largest_divisor(count, most) == max(divisors, default=1)
