"""Least squares by sketching."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._public import public
from jaxsketch.losses import lp
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._columns import as_columns, relative_residual
from jaxsketch.operators._rows import adjoint_product, check_adjoint, in_dtype, normal_product
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.streams._stream import Stream, is_block_source, is_streamed
from jaxsketch.regression._centre import centred, uncentred
from jaxsketch.regression._covariance import Sample
from jaxsketch.regression._result import Regression, errors_of, kind_of
from jaxsketch.regression._ridge import as_ridge, check_ridge
from jaxsketch.regression._streamed import MOST_COLUMNS, solve_streamed
from jaxsketch.sketches import Sketch, sparse_sign
from jaxsketch.sketches._core import sketch_of
from jaxsketch.sketches._whiten import Whitener, check_embedding, embed, embedding_rows, whiten

METHODS = ("sketch-and-precondition", "sketch-and-solve")
# The sketch's factorization may cost as much as this many products.
_EFFORT = 60
# From this many entries on, the full optimiser pays.
_LONG = 2**23
_MOST_ROUNDS = 6
# A round takes about five iterations, and a GPU tests for its end once in this many.
_STRIDE = 3
# The accepted backward error, in rounding errors.
_ACCEPTED = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LeastSquares(Regression):
    """A `Regression` with the numerical `rank` of A; with a ridge, of A stacked on √ridge·I."""

    rank: Array


@public
def lstsq(
    key: Array,
    A: Any,
    b: Any = None,
    ridge: Any = 0.0,
    *,
    method: str = "sketch-and-precondition",
    sketch: int | Sketch | None = None,
    sketch_rows: int | None = None,
    rcond: float | None = None,
    max_iterations: int = 300,
    covariance: str | None = None,
    clusters: Any = None,
    progress: bool = False,
    like: Any = None,
) -> LeastSquares:
    """Minimise ‖A x − b‖² + Σⱼ ridgeⱼ xⱼ². If many x do, the shortest is returned.

    "sketch-and-precondition" factors a sketch of A, and refines by conjugate gradients until x is as accurate
    as a direct solver's. `converged` says that an estimate of the backward error, from the true residual, is
    at the level of rounding. The work is a few dozen products, whatever the condition number, and O(d³) for
    the smaller dimension d.

    "sketch-and-solve" solves the sketched problem instead. With m rows, its squared residual is about
    1 + d/(m − d) times the least, and x may be far off. `converged` then speaks of the sketched problem.

    Columns of A or b that JAX's precision would spoil, such as time stamps in NumPy's float64, are centred on
    the host if A's columns without a ridge span a constant. x is for the data as given; where float32
    could not predict from that, it is a NumPy array of float64. Otherwise there is a `PrecisionWarning`.

    A large and tall memory map, or an iterable of blocks of rows, is read once on the host and solved
    directly, in O(d²) memory and O(n d²) time, for up to 8,192 columns. Only `ridge`, `rcond` and
    `covariance`, which standard errors then need, apply to that. Sparse blocks go through the normal
    equations of the centred columns, in float64, and `converged` says that those leave x half of its digits.

    Derivatives in A, b and the ridge, of any order, come from the normal equations. If A lacks full rank,
    they hold its null space still.

    Args:
        key: A JAX random key.
        A: Tall or wide, of any rank: anything that `as_operator` takes, with an adjoint; or blocks of rows.
        b: A vector, a block of right-hand sides, or a pytree shaped like A's output. Beside blocks, it may be
            blocks too, or be left out if they are pairs (rows of A, rows of b).
        ridge: A number, 0 or more; one for each column, such as 0 for an intercept; or a dict by column name,
            which leaves the others free.
        method: "sketch-and-precondition" or "sketch-and-solve".
        sketch: A `Sketch` of the longer side of A, to use instead of a new one. A number is `sketch_rows`.
        sketch_rows: By default from 4 d to 64 d, or 20 d for "sketch-and-solve".
        rcond: Singular values below this share of the largest count as 0, once the columns (of a wide A, the
            rows) have unit length. By default 16 ε.
        max_iterations: For conjugate gradients, in all.
        covariance: "sandwich" or "classical", to compute the standard errors at once and keep them in the
            result. By default the sandwich estimate is computed when it is first used.
        clusters: A label for each row, for clustered standard errors. Rows that share one may be dependent.
        progress: Show a bar for the pass over a memory map or over blocks.
        like: An example input, if A is a function.

    Returns:
        A `Regression` that also has the `rank`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> t = jnp.linspace(0, 1, 10_000)
        >>> solution = js.lstsq(jax.random.key(0), jnp.vander(t, 3), (t - 2) ** 2)
        >>> print(solution.x.round(3), solution.converged)
        [ 1. -4.  4.] True

    References:
        Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and
        stable as classical direct solvers".
    """
    key, labels, kind = check_key(key), labels_of(A), kind_of(covariance, clusters)
    check_choice("method", method, METHODS)
    if is_streamed(A, like, progress, b, ridge) and (
        is_block_source(A) or (A.shape[1] <= min(A.shape[0], MOST_COLUMNS) and sketch is None)
    ):
        rcond = None if rcond is None else check_real("rcond", rcond, 0)
        if clusters is not None:
            raise ValueError("clusters needs A in memory; pass numpy.asarray(A), or join the blocks.")
        stream = Stream(A, progress, b, True)
        fields, errors = solve_streamed(stream, as_ridge(ridge, stream.labels), rcond, kind)
        return LeastSquares(*fields)._asked(errors, kind, stream.labels)
    if b is None:
        raise ValueError("b is missing; pass a vector, or a block of right-hand sides.")
    A, b, offsets = centred(A, b, None, ridge := as_ridge(ridge, labels))
    op = as_operator(A, like)
    check_adjoint(op, "Least squares")
    if 0 in op.shape:
        raise ValueError(f"A has shape {op.shape}; pass at least one row and one column.")
    columns = as_columns("b", b, op.H, shape=op.shape, is_data=True)
    check_ridge(ridge, op.shape[1])
    op, is_wide = in_dtype(op, columns.block.dtype), _is_wide(op, ridge)
    options = (
        ridge,
        None if rcond is None else check_real("rcond", rcond, 0),
        check_count("max_iterations", max_iterations),
    )
    tall = op.H if is_wide else op
    (n, d), is_rough = tall.shape, method == "sketch-and-solve"
    if is_rough and is_wide:
        raise ValueError(
            f"A has shape {op.shape}, but method={method!r} needs at least as many rows as columns."
        )
    if sketch is not None and sketch_rows is not None:
        raise ValueError(f"sketch_rows={sketch_rows!r} and a sketch are both given; pass one of them.")
    if not isinstance(sketch, Sketch):
        name, given = ("sketch_rows", sketch_rows) if sketch is None else ("sketch", sketch)
        default = max(20 * d, 200) if is_rough else embedding_rows(tall, _EFFORT)
        rows = default if given is None else check_count(name, given, d)
        check_embedding(tall, max(min(rows, n), d))
        sketch = sparse_sign(key, rows, n) if is_rough and rows < n else None
    elif sketch.shape[1] != n or sketch.shape[0] < d:
        raise ValueError(f"sketch has shape {sketch.shape}; A needs {n} columns and at least {d} rows in it.")
    else:
        rows = sketch.shape[0]
    if is_rough and sketch is not None:
        solution = _sketch_and_solve(key, op, columns.block, sketch, *options)
    else:
        solution = _lstsq(
            key, op, columns.block, sketch, *options, rows, is_long=n * d * columns.block.shape[1] > _LONG
        )
    sample = Sample(op, columns.block, solution.x, lp(2), offsets, *options[:2])
    solution, form = uncentred(solution, offsets), functools.partial(columns.unknowns, op)
    residual = solution.residual[0] if columns.is_single else solution.residual
    errors = errors_of(sample, form, columns.is_single, kind, clusters, method)
    return dataclasses.replace(solution, x=form(solution.x), residual=residual)._asked(errors, kind, labels)


def _is_wide(op: Operator, ridge: Any) -> bool:
    """Whether the unknowns are those of the dual problem, which needs one ridge for all columns."""
    return op.shape[0] < op.shape[1] and not jnp.ndim(0 if ridge is None else ridge)


@jax.jit
def _sketch_and_solve(key: Array, op: Operator, b: Array, sketch: Sketch, *options: Any) -> LeastSquares:
    small = _lstsq(key, from_dense(sketch_of(sketch, op)), sketch._matmat(b), None, *options, sketch.shape[0])
    spent = jnp.int32(op.shape[1] + b.shape[1])
    return dataclasses.replace(small, residual=relative_residual(op, small.x, b), num_matvecs=spent)


class _Round(NamedTuple):
    x: Array
    y: Array  # for a wide A, x = Aᴴ y
    length: Array  # of b − A x
    error: Array  # the backward error of each column, in rounding errors
    earlier_error: Array
    iterations: Array
    rounds: Array


@compiled("rows")
def _lstsq(
    key: Array, op: Operator, b: Array, sketch: Sketch | None, ridge: Any, rcond: Any, limit: Array, rows: int
) -> LeastSquares:
    is_wide, eps = _is_wide(op, ridge), la.epsilon(b.dtype)
    ridge = None if ridge is None else jnp.asarray(ridge, jnp.finfo(b.dtype).dtype).reshape(-1, 1)
    # With b near 1, the products of two residuals stay in range.
    unit = la.magnitude(b, axis=0)
    b = b / unit
    fixed, fixed_b, fixed_ridge = lax.stop_gradient((op, b, ridge))
    tall = fixed.H if is_wide else fixed
    right = jnp.zeros((tall.shape[0], 0), b.dtype) if is_wide else fixed_b
    sketched = (
        embed(key, tall, right, rows) if sketch is None else (sketch_of(sketch, tall), sketch._matmat(right))
    )
    P = whiten(sketched[0].astype(b.dtype), sketched[1], fixed_ridge, rcond)

    def penalty(ridge: Array | None, block: Array) -> Array | int:
        return 0 if ridge is None else ridge * block

    def multiply(op: Operator, ridge: Array | None, block: Array) -> Array:
        block = la.matmul(P.matrix, block)
        return la.inner(P.matrix, normal_product(op.H if is_wide else op, block) + penalty(ridge, block))

    product = functools.partial(multiply, fixed, fixed_ridge)

    def residuals(op: Operator, b: Array, ridge: Array | None, x: Array, y: Array) -> tuple[Array, Array]:
        r = b - op._matmat(x)
        return la.inner(
            P.matrix, r - penalty(ridge, y) if is_wide else adjoint_product(op, r) - penalty(ridge, x)
        ), r

    def moved(op: Operator, x: Array, y: Array, step: Array) -> tuple[Array, Array]:
        step = la.matmul(P.matrix, step)
        return (x + op.H._matmat(step), y + step) if is_wide else (x + step, y)

    def refine(s: _Round, cg: la.CGState) -> tuple[_Round, la.CGState]:
        """Take the step that conjugate gradients have found, and start them on the new residual."""
        step = la.cg_result(cg)
        x, y = moved(fixed, s.x, s.y, step.x)
        gradient, r = residuals(fixed, fixed_b, fixed_ridge, x, y)
        length = la.norm(r, axis=0)
        error = _backward_error(P, gradient, x, y, r, fixed_ridge, is_wide) / eps
        # Rounding errors in the residual are spread over all rows, so little of them lies in A's range.
        size = la.norm(x, axis=0) if is_wide else la.norm(P.scales[:, None] * x, axis=0) + length
        floor = eps * size * (tall.shape[1] / tall.shape[0]) ** 0.5
        rtol = jnp.clip(jnp.nan_to_num(floor / la.norm(gradient, axis=0), nan=1), eps**0.5, 0.25)
        found = _Round(x, y, length, error, s.error, s.iterations + step.iterations, s.rounds + 1)
        return found, la.start_cg(gradient, _same, rtol)

    def goes_on(s: _Round) -> Array:
        is_gaining = jnp.any((s.error > 1) & (s.error < s.earlier_error / 2))
        # Near the limit of the precision, a round may gain nothing and the next one succeed.
        fewest = jnp.where(jnp.any(s.error > _ACCEPTED), 4, 2)
        return ((s.rounds < fewest) | is_gaining) & (s.rounds < _MOST_ROUNDS) & (s.iterations < limit)

    x = jnp.zeros((op.shape[1], b.shape[1]), b.dtype) if is_wide else la.matmul(P.matrix, P.start)
    y = jnp.zeros((op.shape[0] if is_wide else 0, b.shape[1]), b.dtype)
    iterate = la.Inner(
        lambda s, cg: la.cg_goes_on(cg, limit - s.iterations),
        lambda _, cg: la.cg_step(product, _same, cg),
        _STRIDE,
    )
    # A round without a step comes first, so that the program judges x in a single place.
    unknown = jnp.full(b.shape[1], jnp.inf, jnp.finfo(b.dtype).dtype)
    example = jax.ShapeDtypeStruct((tall.shape[1], b.shape[1]), b.dtype)
    idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda g: la.start_cg(g, _same, unknown), example))
    start = _Round(x, y, unknown, unknown, unknown, jnp.int32(0), jnp.int32(-1))
    end, _ = la.nested_loops(goes_on, iterate, refine, (start, idle))

    # One more exact step from the constant solution is the solution itself, as a function of the inputs.
    x = la.with_derivative_of(op.H._matmat(end.y), end.x) if is_wide else end.x
    step = la.implicit_solve(
        functools.partial(multiply, op, ridge),
        residuals(op, b, ridge, x, end.y)[0],
        lambda gradient: (la.conjugate_gradients(product, gradient, _same, eps ** (7 / 8), limit).x, None),
    )[0]
    x = la.with_derivative_of(moved(op, x, end.y, step)[0], end.x) * unit
    lengths = la.norm(fixed_b, axis=0)
    spent = tall.shape[1] + 2 * (end.iterations + end.rounds + 1) * b.shape[1]
    residual = end.length / jnp.where(lengths == 0, 1, lengths)
    converged = jnp.all(end.error <= max(_ACCEPTED, op._coarseness / eps))
    return LeastSquares(x, converged, residual, end.iterations, spent, P.rank)


def _same(block: Array) -> Array:
    return block


def _backward_error(
    P: Whitener, gradient: Array, x: Array, y: Array, r: Array, ridge: Array | None, is_wide: bool
) -> Array:
    """The relative change in A, scaled as for `rcond`, that would make x exact.

    See Grcar, Saunders and Su, "Estimates of optimal backward perturbations for linear least squares
    problems".
    """
    values = P.values[:, None]
    if is_wide:
        sizes = la.norm(x, axis=0) + (0 if ridge is None else la.norm(jnp.sqrt(ridge) * y, axis=0))
        sizes = jnp.hypot(sizes, la.norm(r / P.scales[:, None], axis=0))
    else:
        length = la.norm(r, axis=0) + (0 if ridge is None else la.norm(jnp.sqrt(ridge) * x, axis=0))
        sizes = jnp.hypot(values * la.norm(P.scales[:, None] * x, axis=0), length)
    errors = values * gradient / jnp.where(sizes == 0, 1, sizes)
    return la.norm(errors, axis=0) / len(values) ** 0.5
