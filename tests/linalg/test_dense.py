import jax
import numpy as np
import pytest

from jaxsketch.linalg._dense import dense_svd, invert_upper, norm
from tests.helpers import random_matrix


@pytest.mark.parametrize("size", [1, 7, 120, 130])
def test_inverse_of_a_graded_factor_has_a_small_residual(size):
    """The factors of nearly singular matrices of rank 5, as XNysTrace meets them."""
    for seed in range(30):
        rows = random_matrix(5, size, np.float64, seed)
        r = np.linalg.cholesky(rows.T @ rows + 1e-6 * np.eye(size)).T.astype(np.float32)
        inverse = np.asarray(jax.jit(invert_upper)(r), np.float64)
        rounding = np.finfo(np.float32).eps * np.abs(r) @ np.abs(inverse)
        assert np.all(np.abs(r @ inverse - np.eye(size)) <= 8 * rounding)


def test_zeros_that_were_divided_within_the_program_have_the_norm_and_the_singular_values_0():
    def sizes(a, divisor):
        return norm(a / divisor), norm(a / divisor, axis=0), dense_svd(a / divisor)[1]

    for found in jax.jit(sizes)(np.zeros((2, 2), np.float32), 0.5):
        assert np.all(found == 0)
