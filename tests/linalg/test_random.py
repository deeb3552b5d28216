import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxsketch._internal._choices import PROBES
from jaxsketch.linalg._random import below, draw_probes, threefry
from tests.helpers import assert_close, assert_unbiased


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", PROBES)
def test_probes_are_isotropic(key, kind, dtype):
    probes = np.asarray(draw_probes(key, kind, 5, 20_001, dtype))
    assert probes.dtype == dtype
    assert_unbiased(probes.T, np.zeros(5))
    assert_unbiased(np.einsum("ik,jk->kij", probes, probes.conj()), np.eye(5))
    assert_unbiased((probes[:, 1:] * probes[:, :-1].conj()).T, np.zeros(5))
    if kind == "rademacher":
        assert set(probes.ravel().tolist()) == ({1, -1} if dtype == np.float32 else {1, -1, 1j, -1j})
    if kind == "sphere":
        assert_close(np.linalg.norm(probes, axis=0), np.full(20_001, 5**0.5))


def test_threefry_is_that_of_jax(key):
    words = jax.random.bits(key, (2, 1000), np.uint32)
    np.testing.assert_array_equal(threefry(words[:, 0], *words), threefry_2x32(words[:, 0], words))


@pytest.mark.thorough
def test_gaussian_probes_are_normal_into_the_tails(key):
    values = np.asarray(draw_probes(key, "gaussian", 4000, 1000, np.float32), np.float64).ravel()
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert stats.binomtest(np.sum(np.abs(values) > 4), values.size, 2 * stats.norm.sf(4)).pvalue > 1e-4
    assert_unbiased(values[:, None] ** [2, 4], np.array([1, 3]))


@pytest.mark.parametrize("bound", [1, 7, 65_537, 2**31 - 1])
def test_integers_below_a_bound_are_the_exact_product(bound):
    first, second = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    fractions = (first.astype(object) << 32) + (second.astype(object) & ~1)
    assert jax.jit(below)(first, second, bound).tolist() == (fractions * bound >> 64).tolist()
