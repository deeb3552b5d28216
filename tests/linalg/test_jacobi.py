import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsketch import linalg as la
from tests.helpers import assert_close, with_spectrum

solve = jax.jit(la.quiet_eigh)


@settings(max_examples=20)
@given(st.lists(st.integers(-3, 3), min_size=24, max_size=24), st.sampled_from([1e-20, 1, 1e20]))
def test_repeated_values_of_either_sign_at_any_scale(values, scale):
    A = with_spectrum(scale * np.array(values))
    found, vectors = map(np.asarray, solve(A))
    assert_close(found, scale * np.sort(values))
    assert_close(vectors.T @ vectors, np.eye(24))
    assert_close((vectors * found) @ vectors.T, A, 3e-5)
