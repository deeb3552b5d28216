"""From a 2→p* norm to a minimum, and so to low rank in ℓp."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import MAX_ENTRIES, check_between, check_entries, is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowerbounds._duality import conjugate, duals, normalized, p_norms
from jaxsketch.lowerbounds._input import real_matrix


@pytree
class NormReduction:
    """The 2→p* norm of A as a minimum. It is a pytree. Make one with `norm_to_minimum`.

    Attributes:
        matrix: B. Its least ‖B x‖_p with ‖x‖_p* = 1 lies from 1 − `error` to 1 + `error` times ‖A‖⁻².
        error: ε, with an estimate of what rounding adds. If that is large, raise ε or use float64.
        p: As given.
    """

    matrix: Array
    error: Array
    _original: Array
    p: float = static()

    def __repr__(self) -> str:
        return f"NormReduction(shape={self.matrix.shape}, p={self.p:g}, error={self.error})"

    @public
    def norm(self, minimum: Any) -> Array:
        """‖A‖_{2→p*}, from that minimum. It is also the least ℓp distance from B to a lower rank."""
        return jax.lax.rsqrt(as_float_array("minimum", minimum))

    @public
    def vector(self, minimizer: Any) -> Array:
        """A z with ‖z‖₂ = 1, from any x. If x attains the minimum, ‖A z‖_p* attains the norm to within ε."""
        x = as_float_array("minimizer", minimizer)
        if x.shape != self.matrix.shape[:1] or self.matrix.ndim != 2:
            raise ValueError(f"minimizer has shape {x.shape}, but the matrix has shape {self.matrix.shape}.")
        return _vector(self, x)


@jax.jit
def _vector(reduction: NormReduction, x: Array) -> Array:
    return normalized(la.inner(reduction._original, duals(x, conjugate(reduction.p))), 2)


@public
def norm_to_minimum(
    A: Any, p: float, epsilon: float = 0.01, *, like: Any = None, max_entries: int = MAX_ENTRIES
) -> NormReduction:
    """Make a B whose `p*→p` minimum is `‖A‖_{2→p*}⁻²`, within a factor 1 ± ε.

    This is Lemma 2.2.2 of Ban, "Sketches and Traces". B is the inverse of A Aᵀ + shift · I, with a shift too
    small to change the norm by more. For p < 2 the norm is hard to approximate within any factor, if
    small-set expansion is hard; by `lp_hyperplane`, so is low rank in ℓp.

    Args:
        A: A real matrix of shape (n, d) that is not 0. A traced 0 gives NaN.
        p: A Python number between 1 and infinity, both excluded. p* is p / (p − 1).
        epsilon: The condition of B, which is n × n, grows as 1/ε.
        like: An example input, if A is a function.
        max_entries: A larger A or B is refused at once.

    Examples:
        >>> import jax, jaxsketch as js
        >>> reduced = js.lowerbounds.norm_to_minimum([[3, 4], [0, 0], [3, 4]], 4 / 3, 0.001)
        >>> least = js.lowerbounds.p_to_q_minimum(jax.random.key(0), reduced.matrix, 4, 4 / 3)
        >>> print(f"{reduced.norm(least.value):.2f} {5 * 2**0.25:.2f} {reduced.vector(least.vector)[0]:.1f}")
        5.95 5.95 0.6
    """
    A, p = real_matrix("A", A, like, max_entries), check_between("p", p, 1, math.inf)
    check_entries(len(A), len(A), max_entries)
    if not is_traced(A) and not np.asarray(A).any():
        raise ValueError("A is 0, and so is its norm, which has no inverse; pass another matrix.")
    return _norm_to_minimum(A, check_between("epsilon", epsilon, 0, 1), p)


@jax.jit(static_argnums=2)
def _norm_to_minimum(A: Array, tolerance: Array, p: float) -> NormReduction:
    n, scale, dual = len(A), la.magnitude(A), conjugate(p)
    gram = la.matmul(A / scale, (A / scale).T)
    # The duals of the rows give lower bounds on the norm. The shift's own p→p* norm is ε times their square.
    lengths = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    shift = tolerance * jnp.max(p_norms(gram, dual) / lengths) ** 2 / n ** max(0, 1 / dual - 1 / p)
    half = solve_triangular(la.cholesky(gram, shift), jnp.eye(n, dtype=A.dtype)) / scale
    condition = 1 + jnp.max(jnp.sum(jnp.abs(gram), axis=0)) / shift
    return NormReduction(la.matmul(half, half.T), tolerance + la.epsilon(A.dtype) * condition, A, p)
