"""Regression with a robust loss: the public call, the choice of solver, and the derivatives."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_positive, is_traced
from jaxsketch._internal._compile import compiled, is_plain
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._public import public
from jaxsketch._internal._renamed import renamed
from jaxsketch.losses import Loss, as_loss, exponent, huber, is_piecewise_linear
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._columns import as_columns, relative_residual
from jaxsketch.operators._rows import check_adjoint, in_dtype, scale_rows, times
from jaxsketch.regression._band import has_band, solve_by_band
from jaxsketch.regression._centre import centred, uncentred
from jaxsketch.regression._covariance import Sample
from jaxsketch.regression._derivatives import differentiated
from jaxsketch.regression._newton import solve_smooth
from jaxsketch.regression._problem import Inverse, Solved, estimate_scale, invert, make_problem
from jaxsketch.regression._reduce import Rows, reduce_rows
from jaxsketch.regression._result import Regression, errors_of, kind_of
from jaxsketch.regression._ridge import as_ridge, check_ridge, degree, pinball_factor, stiffness
from jaxsketch.sketches._multilevel import check_symmetric
from jaxsketch.sketches._whiten import Whitener, embed, embedding_rows, whiten

METHODS = ("full", "lewis", "m-sketch")
# An ℓ1 fit this accurate is a good start for a loss that is not convex.
_START_RTOL = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Regression):
    """A `Regression` with the `loss` on all rows, penalty included, and the `scale` of the residuals.

    Both have derivatives. `num_matvecs` is nominal: a step counts as d + 4 products, however A is stored.
    """

    loss: Array
    scale: Array


@public
@renamed(num_rows="sketch_rows")
def fit(
    key: Array,
    A: Any,
    b: Any,
    loss: Any = None,
    *,
    weights: Any = None,
    scale: float | Array | str = 1.0,
    ridge: Any = 0.0,
    method: str = "full",
    sketch_rows: int | None = None,
    rtol: float | None = None,
    max_iterations: int = 300,
    fallback: bool = True,
    covariance: str | None = None,
    clusters: Any = None,
    like: Any = None,
) -> Fit:
    """Minimise Σᵢ weightsᵢ · loss((bᵢ − Aᵢ x) / scale) + Σⱼ ridgeⱼ xⱼ².

    For an intercept, give A a column of ones.

    ℓ1 and quantile losses go to an interior-point method, and all others to Newton's. A step costs O(n d²)
    for dense n × d, and a fit takes 5 to 40 steps, most of them on a few rows if A is a tall array. For a
    convex loss, `converged` means a global minimum. Any other starts from the ℓ1 fit, and ends at a local
    one. No loss here resists outliers in A itself. If A lacks full rank, x has no part in its null space.

    The other methods solve a smaller problem, to which `converged` then refers:

    - "lewis" samples rows by their Lewis weights. For ℓ1, O(d log d / ε²) rows bring the loss within 1 + ε of
      the least. Finding the weights costs about five steps.
    - "m-sketch" reads A only once, through `js.sketches.m_sketch`. For a symmetric loss that grows between
      linearly and quadratically, the loss is within a small factor of the least. It takes no `weights`.

    Columns far from 0, such as time stamps, are centred as in `js.lstsq`.

    First derivatives, in A, b, the weights, the scale, the ridge and the loss's constants, come from the
    optimality condition.

    Args:
        key: A JAX random key. With method="full" it serves only a preconditioner.
        A: Real: anything that `as_operator` takes, with an adjoint.
        b: A vector, a block whose columns are fitted apart, or a pytree shaped like A's output.
        loss: One from `js.losses`, or a function as for `js.losses.custom`. By default `huber(1.345)`.
        weights: For each row, 0 or more. A row of weight 0 may hold NaN.
        scale: The size of an ordinary residual, or "mad" to estimate it with x, as the median absolute
            residual over 0.6745. With Huber's loss, that withstands up to a third of outliers on one side.
        ridge: As for `js.lstsq`. Beside an ℓp or quantile loss, it needs a number as the scale.
        method: "full", "lewis" or "m-sketch".
        sketch_rows: The rows of the smaller problem; by default 100 d, and at least 2,000.
        rtol: The accepted last step as a share of the residuals, by default 2e-5, or 1e-8 in float64. For ℓ1
            and quantile losses, the accepted gap as a share of the loss: by default 2e-7 in float32, 1e-12 in
            float64.
        max_iterations: The most steps.
        fallback: From 100,000 rows on, an ℓ1 or quantile fit looks only at the rows near it, and falls back
            on all rows if that fails. False leaves the fallback out of the program.
        covariance: "sandwich" or "classical", to compute the standard errors at once and keep them in the
            result. By default the sandwich estimate is computed when it is first used.
        clusters: A label for each row, for clustered standard errors. Rows that share one may be dependent.
        like: An example input, if A is a function.

    Returns:
        A `Regression` that also has the `loss` and the `scale`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> t = jnp.arange(20.0)
        >>> b = (2 * t + 1).at[3].set(1000)
        >>> print(js.regression.fit(jax.random.key(0), jnp.vander(t, 2), b, js.losses.lp(1)).x.round(3))
        [2. 1.]

    References:
        Chen and Dereziński, "Query complexity of least absolute deviation regression via robust uniform
        convergence".
        Clarkson and Woodruff, "Sketching for M-estimators: a unified approach to robust regression".
    """
    key, loss = check_key(key), huber() if loss is None else as_loss(loss)
    labels, kind = labels_of(A), kind_of(covariance, clusters)
    A, b, offsets = centred(A, b, weights, ridge := as_ridge(ridge, labels))
    op = as_operator(A, like)
    check_adjoint(op, "A regression")
    check_choice("method", method, METHODS)
    if 0 in op.shape:
        raise ValueError(f"A has shape {op.shape}; pass at least one row and one column.")
    columns = as_columns("b", b, op.H, shape=op.shape, is_data=True)
    if jnp.iscomplexobj(columns.block):
        raise ValueError(
            "A or b is complex; js.lstsq takes complex input, but a robust loss needs real residuals."
        )
    if isinstance(scale, str):
        check_choice("scale", scale, ("mad",))
        if ridge is not None and degree(loss) is not None:
            raise ValueError("Under this loss a scale only multiplies the ridge; leave out scale='mad'.")
    check_ridge(ridge, op.shape[1])
    if method == "m-sketch":
        check_symmetric(loss)
        if weights is not None:
            raise ValueError("method='m-sketch' adds rows up, and so takes no weights; use method='lewis'.")
    if method == "full" and sketch_rows is not None:
        raise ValueError(f"sketch_rows={sketch_rows!r} needs method='lewis' or 'm-sketch'.")
    (n, d), op = op.shape, in_dtype(op, columns.block.dtype)
    count = max(2000, 100 * d) if sketch_rows is None else check_count("sketch_rows", sketch_rows, d)
    embedding_rows(op, 0)  # refuses too many unknowns before any work
    options = _Options(
        None if isinstance(scale, str) else check_positive("scale", scale),
        None if rtol is None else check_positive("rtol", rtol),
        check_count("max_iterations", max_iterations),
        ridge,
    )
    plan = ("full", 0) if method == "full" or count >= n else (method, count)
    inputs = key, op, columns.block, _check_weights(weights, n), loss, options
    fallback &= has_band((plan[1] or n, d), ridge) and (is_piecewise_linear(loss) or not loss.is_convex)
    is_tried_without = fallback and is_piecewise_linear(loss) and is_plain(inputs)
    result = _fit(*inputs, *plan, fallback and not is_tried_without)
    if is_tried_without and not jax.device_get(result.converged):
        result = _fit(*inputs, *plan, True)
    sample = Sample(op, columns.block, result.x, loss, offsets, ridge, None, result.scale, inputs[3])
    result, form = uncentred(result, offsets), partial(columns.unknowns, op)
    errors = errors_of(sample, form, columns.is_single, kind, clusters, plan[0])
    singles = {name: getattr(result, name)[0] for name in ("residual", "loss", "scale") if columns.is_single}
    return dataclasses.replace(result, x=form(result.x), **singles)._asked(errors, kind, labels)


def _check_weights(weights: Any, n: int) -> Array | None:
    if weights is None:
        return None
    weights = as_float_array("weights", weights)
    if weights.shape != (n,) or jnp.iscomplexobj(weights):
        raise ValueError(
            f"weights is {weights.dtype} of shape {weights.shape}; pass {n} real numbers, one a row."
        )
    if not is_traced(weights):
        values = np.asarray(weights)
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
            raise ValueError("weights must be finite and 0 or more, and not 0 for every row.")
    return weights


class _Options(NamedTuple):
    scale: Any  # None to estimate it
    rtol: Any
    limit: Any
    ridge: Any


@compiled("method", "count", "fallback")
def _fit(
    key: Array,
    op: Operator,
    b: Array,
    weights: Array | None,
    loss: Loss,
    options: _Options,
    method: str,
    count: int,
    fallback: bool,
) -> Fit:
    (n, d), dtype = op.shape, b.dtype
    has_weights = weights is not None
    if weights is None:
        weights = jnp.ones(n, dtype)
    else:
        weights = jnp.where(weights >= 0, weights, jnp.nan).astype(dtype)
        op, b = scale_rows(op, (weights != 0).astype(op.dtype)), jnp.where(weights[:, None] == 0, 0, b)
    given, ridge = (None if x is None else jnp.asarray(x, dtype) for x in (options.scale, options.ridge))
    options = options._replace(scale=given, ridge=None if ridge is None else jnp.broadcast_to(ridge, d))
    reduce_key, key = la.branches(key, 2)
    rows = Rows(op, b, weights, weights)
    rows = rows if method == "full" else reduce_rows(reduce_key, rows, loss, method, count)

    P = _whitener(key, *lax.stop_gradient((rows, loss, options)), has_weights or method != "full")
    basis = times(lax.stop_gradient(rows.op), P.matrix)

    def one(column: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
        b, start = column
        problem = make_problem(basis, b, rows.weights, rows.scale_weights)
        if ridge is not None:
            roots = jnp.sqrt(2 * lax.stop_gradient(options.ridge))
            problem = problem._replace(penalty=roots[:, None] * P.matrix)
        # The basis is constant, so A itself must be an input for a derivative in it to be noticed.
        solved, inverse = la.freeze(partial(_solve, fallback), (problem, start, loss, options, rows.op))
        x, scale = differentiated(rows.op, P.matrix, problem, loss, given, ridge, solved, inverse)
        return x, scale, solved.iterations, solved.converged

    x, scale, iterations, converged = lax.map(one, (rows.b.T, P.start.T))
    total, residual = _misfit(op, x.T, b, weights, loss, scale)
    total += 0 if ridge is None else jnp.sum(ridge * x * x, axis=1)
    converged = jnp.all(converged) & jnp.all(jnp.isfinite(x))
    spent = jnp.sum(iterations * (d + 4) + 1, dtype=jnp.int32) + 2 * d
    return Fit(x.T, converged, residual, jnp.max(iterations, initial=0), spent, total, scale)


def _whitener(key: Array, rows: Rows, loss: Loss, options: _Options, is_weighted: bool) -> Whitener:
    roots = jnp.sqrt(rows.weights / la.magnitude(rows.weights))
    weighted = scale_rows(rows.op, roots) if is_weighted else rows.op
    sketched = embed(key, weighted, roots[:, None] * rows.b, embedding_rows(weighted, 0))
    P = whiten(*sketched)
    if options.ridge is None:
        return P
    # The ridge that least squares would need for a like fit, at the usual size of a residual.
    sizes = jnp.abs(rows.b - rows.op._matmat(la.matmul(P.matrix, P.start))) + 1e-3 * jnp.abs(rows.b)
    size = la.magnitude(la.rough_median(jnp.max(sizes, axis=1, initial=0), rows.weights))
    scale = size if options.scale is None else options.scale
    working = scale if degree(loss) is None else size
    t = size / working if loss.is_convex else jnp.minimum(size / working, 1)
    secant = (loss.derivative(t) - loss.derivative(-t)) / (2 * t) * la.magnitude(rows.weights)
    ridge = options.ridge * stiffness(loss, scale, working) ** 2 / la.magnitude(secant)
    return whiten(*sketched, ridge[:, None])


def _misfit(
    op: Operator, x: Array, b: Array, weights: Array, loss: Loss, scale: Array
) -> tuple[Array, Array]:
    return jnp.sum(weights[:, None] * loss((b - op._matmat(x)) / scale), axis=0), relative_residual(op, x, b)


def _solve(fallback: bool, inputs: Any, is_differentiated: bool) -> tuple[Solved, Inverse]:
    problem, z, loss, (scale, rtol, limit, _), _ = inputs
    eps, half = la.epsilon(z.dtype), jnp.asarray(0.5, z.dtype)
    usual = estimate_scale(problem, problem.b - problem.times(z)) if scale is None else scale
    kinked = problem.stiffened(jnp.sqrt(pinball_factor(loss, usual)))
    if is_piecewise_linear(loss):
        q = jnp.asarray(loss(2 * half)) if exponent(loss) is None else None
        solved = solve_by_band(kinked, z, q, max(2 * eps, 1e-12) if rtol is None else rtol, limit, fallback)
    else:
        spent = jnp.int32(0)
        if not loss.is_convex:
            z, _, _, spent, *_ = solve_by_band(kinked, z, None, _START_RTOL, limit // 2, fallback)
        solved = solve_smooth(
            problem, z, loss, scale, max(eps ** (2 / 3), 1e-8) if rtol is None else rtol, limit - spent
        )
        solved = solved._replace(iterations=solved.iterations + spent)
    is_finite = jnp.all(jnp.isfinite(problem.b * problem.weights * problem.row_norms))
    solved = solved._replace(z=jnp.where(is_finite, solved.z, jnp.nan))
    if is_piecewise_linear(loss):
        problem = kinked.stiffened(lax.rsqrt(la.magnitude(problem.weights)))
    else:
        given = solved.scale if scale is None else scale
        problem = problem.stiffened(stiffness(loss, given, solved.scale) / 2**0.5)
    return solved, invert(problem, solved.curvatures) if is_differentiated else Inverse(jnp.diag(0 * z), half)
