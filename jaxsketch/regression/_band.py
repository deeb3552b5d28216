"""Quantile regression on many rows, of which only those near the fit need to be looked at one by one.

A smooth loss finds the fit roughly. The rows well above it then merge into one, and so do those below. If
none of them changes sides, the small problem's answer is exact. See Portnoy and Koenker, "The Gaussian hare
and the Laplacian tortoise".
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.losses import Loss
from jaxsketch.operators._rows import as_array, dense_matrix
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.regression._interior import solve_quantile
from jaxsketch.regression._newton import solve_smooth
from jaxsketch.regression._problem import Problem, Solved

# With fewer rows a call gains some tenths of a second, and compiles for two seconds more.
_FEWEST_ROWS = 100_000
_BAND_SHARE = 24
_ROWS_PER_UNKNOWN = 40
_ATTEMPTS = 3
# The width of the rounded kink, and the tolerance of the rough fit, as shares of a typical residual.
_ROUNDING = 0.3
_ROUGH_RTOL = 5e-3
_ROUGH_STEPS = 30


def _rounded(t: Array, q: Array) -> Array:
    return jnp.hypot(t, _ROUNDING * jnp.sqrt(q * (1 - q))) / 2 + (q - 0.5) * t


def _band_size(n: int, d: int) -> int:
    return max(n // _BAND_SHARE, _ROWS_PER_UNKNOWN * d)


def has_band(shape: tuple[int, int], penalty: Any = None) -> bool:
    return penalty is None and shape[0] >= max(_FEWEST_ROWS, 4 * _band_size(*shape))


def solve_by_band(
    problem: Problem, z: Array, quantile: Array | None, rtol: Array | float, limit: Array, fallback: bool
) -> Solved:
    """As `solve_quantile`, which is the `fallback`."""
    size = _band_size(*problem.basis.shape)
    if dense_matrix(problem.basis) is None or not has_band(problem.basis.shape, problem.penalty):
        return solve_quantile(problem, z, quantile, rtol, limit)
    q = jnp.asarray(0.5 if quantile is None else quantile, z.dtype)

    def attempt(state: tuple[Solved, Array]) -> tuple[Solved, Array]:
        return _within_band(problem, state[0], quantile, rtol, limit, size), state[1] + 1

    loss, steps = Loss((q,), _rounded, is_symmetric=False), jnp.minimum(limit // 4, _ROUGH_STEPS)
    rough = solve_smooth(problem, z, loss, None, _ROUGH_RTOL, steps)
    start = rough._replace(converged=jnp.bool_(False)), jnp.int32(0)
    banded = la.while_loop(lambda s: ~s[0].converged & (s[1] < _ATTEMPTS), attempt, start)[0]

    def in_full() -> Solved:
        solved = solve_quantile(problem, rough.z, quantile, rtol, limit - banded.iterations)
        return solved._replace(iterations=solved.iterations + banded.iterations)

    return la.when(~banded.converged, in_full, banded) if fallback else banded


def _within_band(
    problem: Problem, last: Solved, quantile: Array | None, rtol: Any, limit: Array, size: int
) -> Solved:
    matrix, weights = as_array(problem.basis), problem.weights / la.magnitude(problem.weights)
    r, noise = problem.b - problem.times(last.z), la.rough_median(problem.noise(last.z), weights)
    distances = jnp.where((weights > 0) & (problem.row_norms > 0), jnp.abs(r) / problem.row_norms, jnp.inf)
    band = lax.top_k(-distances, size)[1]
    # A row that keeps its side may as well be nearer, which spares the tolerance from far outliers.
    reach = jnp.maximum(8 * la.rough_median(jnp.abs(r), weights), noise)
    near = jnp.clip(r, -reach, reach)
    sides = (weights * jnp.stack([r >= 0, r < 0])).at[:, band].set(0)
    totals = jnp.sum(sides, axis=1)
    shares = sides / jnp.where(totals > 0, totals, 1)[:, None]
    rows = jnp.vstack([matrix[band], problem.back(shares[0]), problem.back(shares[1])])
    b = jnp.hstack([near[band], jnp.sum(shares * near, axis=1)])
    kept = jnp.hstack([weights[band], totals])
    small = Problem(from_dense(rows), b, kept, kept, la.norm(rows, axis=1), noise)
    solved = solve_quantile(
        small, 0 * last.z, quantile, rtol, jnp.minimum(limit - last.iterations, limit // 4)
    )

    moved = near - problem.times(solved.z)
    is_assumed = (near != r) | (jnp.sum(sides, axis=0) > 0)
    crossed = jnp.sum(jnp.where(is_assumed & ((moved >= 0) != (r >= 0)), weights * jnp.abs(moved), 0))
    q = 0.5 if quantile is None else quantile
    is_exact = crossed <= jnp.sum(weights) * rtol * jnp.minimum(q, 1 - q) * reach / 16
    curvatures = jnp.zeros_like(r).at[band].set(solved.curvatures[:size])
    spent = last.iterations + solved.iterations
    converged = solved.converged & is_exact
    return Solved(last.z + solved.z, solved.scale, curvatures, spent, converged)
