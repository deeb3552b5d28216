"""Predictions and draws from a Gaussian process, given observations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES, check_count, check_entries, check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._frames import Labels, labels_of, matched
from jaxsketch._internal._padding import by_rows
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._blocks import block_width
from jaxsketch.operators._entries import entries, kernel_diagonal
from jaxsketch.operators.kernels._kernel import _Kernel, placed_kernel
from jaxsketch.operators.kernels._points import Origin, further_points
from jaxsketch.spectral._preconditioner import Preconditioner, precondition
from jaxsketch.spectral._solve import solve_with, solved
from jaxsketch.spectral.gp._draws import prior_draws
from jaxsketch.spectral.gp._model import check_noise, observations
from jaxsketch.spectral.gp._neighbours import with_neighbours
from jaxsketch.spectral.gp._variance import HELD_OUT, Sums, held_out_error, variances, whitened_sums

_RANK, _NEIGHBOURS = 512, 384
_ACCEPTED_ERROR = 0.02
# Up to so many points, or so many for each draw, their covariance matrix is the quicker way to draws.
_FEW_POINTS, _POINTS_PER_DRAW = 512, 8
# The fewest new points that go through a program at once.
_FEWEST_MEANS, _FEWEST_VARIANCES = 16, 4


class Prediction(NamedTuple):
    """Of the function. For a new observation, add its noise to the variance."""

    mean: Array
    variance: Array


@pytree
class GPPosterior:
    """A Gaussian process given its observations. It is a pytree, so it passes through jit and vmap.

    Attributes:
        converged: Whether the solve for the mean met its tolerance, `mean_error` is at most 1, and
            `variance_error` at most 2%.
        residual: ‖y − C w‖ / ‖y‖ for the weights w of the mean, where C = K + diag(noise).
        variance_error: The largest relative error of the variance at up to 32 points that were held out for
            the test, against a solve for each. If it is too large, raise `rank` and `neighbours`; or use
            float64, where the variance is below 1e-3 of the prior's.
        mean_error: About the largest error of the mean, in posterior standard deviations: the largest entry
            of y − C w over the usual deviation at those points. A wild y or a tiny noise makes w so large
            that the rounding of the kernel shows; remove the outlier, or use float64.
    """

    converged: Array
    residual: Array
    variance_error: Array
    _kernel: _Kernel
    _origin: Origin | None
    _noise: Array
    _weights: Array
    _sums: Sums
    _preconditioner: Preconditioner
    _neighbours: int = static()
    _labels: Labels = static(default=None)
    mean_error: Array | None = None

    @public
    def mean(self, x_new: Any) -> Array:
        """The mean at these points, with a column for each output if y had columns."""
        return self._at(_mean, self._points(x_new), _FEWEST_MEANS)

    @public
    def predict(self, x_new: Any) -> Prediction:
        """The mean, and the variance of the function, at these points. Outputs share the variance.

        Here and in the other methods, named columns are matched to those of x.
        """
        points = self._points(x_new)
        return Prediction(
            self._at(_mean, points, _FEWEST_MEANS), self._at(_variances, points, _FEWEST_VARIANCES)
        )

    @public
    def covariance(self, x_new: Any, *, max_entries: int = MAX_ENTRIES) -> Array:
        """The covariance matrix of the function at these points, from a solve for each. NaN if one fails."""
        points = self._points(x_new)
        check_entries(len(points), len(points), check_count("max_entries", max_entries))
        return _covariance(self, points)

    @public
    def sample(self, key: Array, x_new: Any, num_samples: int = 1) -> Array:
        """Joint draws of the function at these points, each shaped like the mean, along a first axis.

        For many points no matrix is formed: draws from the prior are corrected by a solve each. In float32
        their variance may be off by 1e-4 of the prior's, for a smooth kernel. They are NaN if an iteration
        fails.
        """
        return _sample(check_key(key), self, self._points(x_new), check_count("num_samples", num_samples))

    def _points(self, x_new: Any) -> Array:
        return further_points("x_new", matched("x_new", x_new, self._labels), self._kernel.rows, self._origin)

    def _at(self, function: Callable[..., Array], points: Array, least: int) -> Array:
        # Each point is dear, so little may be padding.
        return by_rows(function, self, points, least=least, pieces=32)

    def _solve(self, b: Array) -> Array:
        # What this explains cancels most of the prior.
        return solved(self._kernel, self._noise, self._preconditioner, 4 * la.epsilon(b.dtype), b)

    def __repr__(self) -> str:
        errors = f"mean_error={self.mean_error}, variance_error={self.variance_error}"
        return f"GPPosterior(converged={self.converged}, {errors})"


@public
def gp_posterior(
    key: Array,
    kernel: Callable[[Array, Array], Array],
    x: Any,
    y: Any,
    noise: Any,
    *,
    rank: int = _RANK,
    neighbours: int = _NEIGHBOURS,
) -> GPPosterior:
    """Condition a Gaussian process with mean 0 on noisy observations, without forming its kernel matrix.

    The mean comes from one solve by preconditioned conjugate gradients. A variance needs no solve with that
    matrix: it is conditioned on `rank` smooth sums of all observations and on the `neighbours` most
    correlated ones, which makes it an upper bound. With no more points than those two together, it is exact.

    Means, variances and draws have derivatives in x, y, the noise, the new points, and the arrays that the
    kernel closes over.

    Args:
        key: A JAX random key.
        kernel: The covariance function of two points, as in `operators.kernel`.
        x: The observed points, along the first axis.
        y: The observations less their prior mean: a vector, or an (n, k) block of independent outputs.
        noise: The variance of their noise, above 0: one number, or one for each point.
        rank: The size of the low-rank part. The posterior holds three arrays of n × rank.
        neighbours: How many observations count one by one in each variance.

    Returns:
        A `GPPosterior`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> def kernel(a, b):
        ...     return jnp.exp(-20 * (a - b) ** 2)
        >>> x = jnp.linspace(0, 1, 200)
        >>> posterior = js.spectral.gp_posterior(jax.random.key(0), kernel, x, jnp.sin(6 * x), noise=0.01)
        >>> mean, variance = posterior.predict(jnp.array([0.25, 3.0]))
        >>> print(f"{mean[0]:.2f} ± {variance[0] ** 0.5:.2f}, {abs(mean[1]):.2f} ± {variance[1] ** 0.5:.2f}")
        1.00 ± 0.02, 0.00 ± 1.00

    References:
        Gyger, Furrer and Sigrist, "Vecchia-Inducing-Points Full-Scale Approximations for Gaussian Processes".
        Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth, "Efficiently Sampling Functions from Gaussian
        Process Posteriors".
    """
    key = check_key(key)
    if not callable(kernel):
        raise ValueError(f"kernel is of type {type(kernel).__name__}; pass a function of two points.")
    op, origin = placed_kernel(kernel, x, None, None, are_real=True)
    n, columns = op.shape[0], observations(y, op)
    if n == 0:
        raise ValueError("x has no points; pass at least one observation.")
    rank, neighbours = check_count("rank", rank), check_count("neighbours", neighbours, 0)
    sizes = (n, 0) if n <= rank + neighbours + HELD_OUT else (rank, neighbours)
    y = columns.block[:, 0] if columns.is_single else columns.block
    return dataclasses.replace(
        _condition(key, op, y, check_noise(noise, n), *sizes), _origin=origin, _labels=labels_of(x)
    )


@compiled("rank", "neighbours")
def _condition(key: Array, op: _Kernel, y: Array, noise: Array, rank: int, neighbours: int) -> GPPosterior:
    n, keys = len(y), la.branches(key, 3)
    noise = jnp.broadcast_to(jnp.asarray(noise, op.dtype), n)
    fixed_op, fixed_noise = lax.stop_gradient((op, noise))
    S = precondition(keys[0], fixed_op, fixed_noise, kernel_diagonal(fixed_op), rank * (rank < n), False)
    weights = S.apply(S.basis) if rank < n else jnp.diag(S.scales)
    S = with_neighbours(keys[1], S, fixed_op, fixed_noise)
    solution, residual = solve_with(op, noise, S, y.reshape(n, -1))
    error, variance = held_out_error(keys[2], fixed_op, fixed_noise, S, weights, neighbours)
    # The residual holds the rounding of a product with the weights, as each prediction does.
    mean_error = jnp.max(jnp.abs(residual), initial=0) * lax.rsqrt(variance)
    return GPPosterior(
        solution.converged & (error <= _ACCEPTED_ERROR) & (mean_error <= 1),
        jnp.max(solution.residual, initial=0),
        error,
        op,
        None,
        noise,
        solution.x.reshape(y.shape),
        whitened_sums(op, noise, weights),
        S,
        neighbours,
        mean_error=mean_error,
    )


@compiled()
def _mean(posterior: GPPosterior, points: Array) -> Array:
    op = posterior._kernel
    return op.between(points, op.columns) @ posterior._weights


@compiled()
def _variances(posterior: GPPosterior, points: Array) -> Array:
    return variances(posterior._kernel, posterior._noise, posterior._sums, points, posterior._neighbours)


@compiled()
def _covariance(posterior: GPPosterior, points: Array) -> Array:
    op = posterior._kernel
    (n, _), both = op.shape, jnp.concatenate([op.rows, points])
    joint, cross = op.between(both, both), op.between(points, op.columns)
    old, new = jnp.split(jnp.arange(len(both), dtype=jnp.int32), [n])

    def columns(at: Array) -> Array:
        return entries(joint, new, n + at[0]) - cross._matmat(
            posterior._solve(entries(joint, old, n + at[0]))
        )

    matrix = la.by_columns(columns, new[None] - n, block_width(op))
    return (matrix + matrix.T) / 2


@compiled("count")
def _sample(key: Array, posterior: GPPosterior, points: Array, count: int) -> Array:
    op, mean, m = posterior._kernel, _mean(posterior, points), len(points)
    if not mean.size:
        return jnp.zeros((count, *mean.shape), mean.dtype)
    columns = count * mean.size // m
    if m <= max(_FEW_POINTS, _POINTS_PER_DRAW * columns) and m * m <= MAX_ENTRIES:
        matrix = _covariance(posterior, points)
        prior = lax.stop_gradient(kernel_diagonal(op.between(points, points)))
        eps, size = la.epsilon(op.dtype), la.magnitude(prior)
        shift = la.definite_root(lax.stop_gradient(matrix), eps * size, 2, 1 / (256 * eps))[1]
        draws = la.inner(
            la.cholesky(matrix, 2 * shift), la.draw_probes(key, "gaussian", m, columns, op.dtype)
        )
    else:
        observed, draws = prior_draws(key, op, posterior._noise, points, columns, _RANK)
        corrections = la.by_columns(posterior._solve, observed, block_width(op))
        draws -= op.between(points, op.columns)._matmat(corrections)
    return mean + jnp.moveaxis(draws.reshape(*mean.shape, count), -1, 0)
