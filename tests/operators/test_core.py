import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import assert_close, random_matrix

REAL, COMPLEX, SPARSE = random_matrix(6, 6) / 3, random_matrix(6, 6, np.complex64, 1) / 3, np.eye(6, k=1)
HERMITIAN = COMPLEX + COMPLEX.conj().T


def combine(pairs):
    """Expressions as (operator, dense matrix)."""
    scalars = st.sampled_from([2, -0.5, 1 + 2j, np.float64(3)])
    return st.one_of(
        st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), pairs, pairs),
        st.builds(lambda a, b: (a[1] - 2 * b[0], a[1] - 2 * b[1]), pairs, pairs),
        st.builds(lambda a, b: (a[0] @ b[0], a[1] @ b[1]), pairs, pairs),
        st.builds(lambda a, c: (c * a[0], c * a[1]), pairs, scalars),
        st.builds(lambda a, c: (a[0] / c, a[1] / c), pairs, scalars),
        st.builds(
            lambda a, k: (a[0] ** k, np.linalg.matrix_power(a[1], k)), pairs, st.sampled_from([0, 2, 5])
        ),
        st.builds(lambda a: (a[0].H, a[1].conj().T), pairs),
        st.builds(lambda a: (a[0].T, a[1].T), pairs),
    )


ATOMS = [
    (lambda: js.as_operator(REAL), REAL),
    (lambda: js.as_operator(COMPLEX), COMPLEX),
    (lambda: js.as_operator(HERMITIAN, structure="hermitian"), HERMITIAN),
    (lambda: js.as_operator(sp.csr_array(SPARSE)), SPARSE),
]


@pytest.mark.thorough
@given(
    combine(
        st.recursive(st.sampled_from(ATOMS).map(lambda atom: (atom[0](), atom[1])), combine, max_leaves=3)
    )
)
def test_algebra_matches_dense(pair):
    op, dense = pair
    assert_close(op.to_dense(), dense, 1e-4)
    assert_close(op.H.to_dense(), dense.conj().T, 1e-4)


def test_structure_follows_the_algebra():
    general, hermitian, psd = (
        js.as_operator(np.eye(2), structure=s) for s in ("general", "hermitian", "psd")
    )
    implied = {
        "psd": [
            psd + psd,
            2 * psd,
            psd / 2,
            psd**3,
            hermitian**2,
            psd.H,
            js.as_operator(psd),
            sum([psd, psd]),
        ],
        "hermitian": [psd + hermitian, -psd, psd - psd, hermitian**3, jnp.float32(2) * psd],
        "general": [psd + general, 1j * psd, psd @ hermitian, general**2],
    }
    for structure, operators in implied.items():
        assert [op.structure for op in operators] == [structure] * len(operators)


def test_float32_survives_scalars_and_integers(x64):
    op = js.as_operator(REAL)
    assert ((np.float64(2) * op + op / 3) @ np.ones(6, int)).dtype == np.float32


def test_gradient_and_vmap_over_operators():
    x = jnp.ones(6)
    gradient = jax.grad(lambda op: jnp.sum(op @ x))(2.0 * js.as_operator(REAL))
    by_factor, by_matrix = jax.tree.leaves(gradient)
    assert_close(by_factor, REAL.sum())
    assert_close(by_matrix, np.full((6, 6), 2.0))
    stacked = jax.vmap(lambda A: js.as_operator(A) ** 2)(np.stack([REAL, REAL.T]))
    assert_close(jax.vmap(lambda op: op @ x)(stacked), [REAL @ REAL @ x, REAL.T @ REAL.T @ x])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda op: op @ np.ones(2), r"\(3,\) or \(3, k\)"),
        (lambda op: op @ np.ones((3, 1, 1)), "shape"),
        (lambda op: op @ sp.eye_array(3), "as_operator"),
        (lambda op: np.ones(3) @ op, "inner sizes"),
        (lambda op: op @ op, "inner sizes"),
        (lambda op: op + op.H, "must agree"),
        (lambda op: op + 1, "int"),
        (lambda op: op * op, "scalar"),
        (lambda op: op**2, "square"),
        (lambda op: (op @ op.H) ** -1, "exponent=-1"),
        (lambda op: (op @ op.H) ** 0.5, "exponent=0.5"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(js.as_operator(np.ones((2, 3))))


def test_kinds_with_like_fields_do_not_share_a_compiled_program(key):
    op = js.as_operator(np.eye(3))
    for first, second in [
        (op + op, op @ op),
        (js.sketches.gaussian(key, 2, 3), js.sketches.rademacher(key, 2, 3)),
    ]:
        assert jax.tree.structure(first) != jax.tree.structure(second)
