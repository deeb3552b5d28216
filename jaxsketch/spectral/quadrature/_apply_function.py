"""The product of a function of a Hermitian matrix with vectors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import MANY_SAMPLES, Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width, storage_limit
from jaxsketch.operators._columns import as_columns, example_input
from jaxsketch.operators._convert import square_operator
from jaxsketch.spectral.quadrature._gauss_rules import snapped
from jaxsketch.spectral.quadrature._scalar_function import ScalarFunction, as_scalar_function

# The dense work grows with the cube of the depth.
DEEPEST = 1024
# The change since the last check falls short of the error where it shrinks slowly, at most by this factor.
_SLOWEST = 8

# Maps nodes of shape (columns, capacity) to the values of a function at them.
_Function = Callable[[Array], Array]


class Depth(NamedTuple):
    capacity: int
    width: int  # the columns at once
    has_basis: bool


def plan_depth(op: Operator, steps: int, replayed: int, columns: int, max_stored_matvecs: Any) -> Depth:
    """Up to so many steps. If the memory budget has no room for their basis, as many as can be `replayed`."""
    stored, most = storage_limit(op, max_stored_matvecs, copies=3), min(DEEPEST, max(1, 4 * op.shape[0]))
    # Rounding delays Lanczos, so n steps need not be enough.
    if max_stored_matvecs is None and stored < min(replayed, most):
        return Depth(min(replayed, most), block_width(op, columns, copies=12), False)
    capacity = min(steps, most, max(1, stored))
    return Depth(capacity, max(1, min(block_width(op, columns), stored // max(1, capacity))), True)


@public
def apply_function(
    f: Callable[[Array], Any],
    A: Any,
    B: Any,
    num_matvecs: int,
    *,
    rtol: float | Array | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Compute f(A) B for a Hermitian A by Lanczos's method, without forming f(A). Nothing is random.

    After d steps the error is at most twice that of the best polynomial of degree d − 1 for f on the
    interval that holds the spectrum. The columns share the budget equally, and each block product. They stop
    at the tolerance, at a depth of 1,024, or at `max_stored_matvecs`. If the memory budget has no room for a
    basis, a second run forms the result, which takes half of the products.

    The error is judged by the change from a smaller depth. The value is NaN if the products show that A is
    not Hermitian, or has an eigenvalue outside the domain of f.

    There are first derivatives in A, B and the arrays that f closes over. Reverse mode costs one more run;
    forward mode in A or B costs a run for each step of the first.

    Args:
        f: A JAX function of one real number, with real or complex values.
        A: A Hermitian matrix: anything that `as_operator` takes.
        B: A vector, an (n, k) block of columns, a pytree shaped like A's input, or a batch of such.
        num_matvecs: The number of products for all columns together, never exceeded.
        rtol: The accepted error of a column, as a share of its norm. By default √ε: 3e-4 in float32, 1e-8
            in float64.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if A is a function; B by default.

    Returns:
        An `Estimate` with the form of B. Each entry of `stderr` is the root-mean-square error of its column.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.array([[0.0, 1.0], [1.0, 0.0]])
        >>> cosh, sinh = js.spectral.apply_function(jnp.exp, A, jnp.array([1.0, 0.0]), 10).value
        >>> print(f"{cosh:.3f} {sinh:.3f}")
        1.543 1.175

    References:
        Musco, Musco and Sidford, "Stability of the Lanczos Method for Matrix Function Approximation".
    """
    op = square_operator("f(A)", A, example_input(A, "B", B) if like is None else like)
    given = as_columns("B", B, op)
    block, restore = given.native, given.restore
    columns = max(1, block.shape[1])
    budget = check_count("num_matvecs", num_matvecs)
    if budget < columns:
        raise ValueError(f"num_matvecs={budget} is shared by the {columns} columns of B; give some for each.")
    rtol = (
        max(la.epsilon(op.dtype) ** 0.5, 2 * op._coarseness) if rtol is None else check_real("rtol", rtol, 0)
    )
    depth = plan_depth(op, budget // columns, budget // columns // 2, min(columns, 128), max_stored_matvecs)
    function = as_scalar_function(f, block.dtype, allow_complex=True)
    estimate = _apply(function, op, block, rtol, depth)
    return dataclasses.replace(estimate, value=restore(estimate.value), stderr=restore(estimate.stderr))


@compiled("depth")
def _apply(f: ScalarFunction, op: Operator, B: la.Block, rtol: Array, depth: Depth) -> Estimate:
    n, columns = B.shape
    if B.size == 0:
        value = B.astype(jnp.result_type(B.dtype, f.program.result.dtype))
        return Estimate(value, B.real, jnp.int32(0), jnp.bool_(True), jnp.int32(MANY_SAMPLES))
    # Equal groups, so that no product is spent on padding.
    width = la.largest_divisor(columns, depth.width)
    groups = la.grouped(B, columns // width)
    apply = functools.partial(_apply_to_group, f, op, rtol, depth)
    values, errors, depths = lax.map(apply if width == columns else jax.checkpoint(apply), groups)
    value, errors = la.ungrouped(values), errors.ravel()
    lengths = la.norm(lax.stop_gradient(value), axis=0)
    stderr = la.zeros_like(value.real) + jnp.where(jnp.isfinite(lengths), errors / n**0.5, jnp.nan)
    converged = jnp.all(jnp.isfinite(lengths) & (errors <= lax.stop_gradient(rtol) * lengths))
    spent = width * jnp.sum(depths if depth.has_basis else 2 * depths - 1, dtype=jnp.int32)
    return Estimate(value, stderr, spent, converged, jnp.int32(MANY_SAMPLES))


class _Run(NamedTuple):
    lanczos: la.LanczosState
    ritz: la.Ritz
    coefficients: Array  # of g(A) b / ‖b‖ in the basis
    change: Array
    error: Array


def _run(multiply: la.Multiply, g: _Function, block: la.Block, rtol: Array | float, depth: Depth) -> _Run:
    """Lanczos from each column b until g(A) b has settled. g may add a last axis for several functions."""
    capacity = depth.capacity
    depths = la.check_depths(capacity, capacity)

    def coefficients(ritz: la.Ritz) -> Array:
        values = g(ritz.values).reshape(*ritz.values.shape, -1)
        weights = jnp.where(ritz.is_used[..., None], values * ritz.vectors[:, 0, :, None], 0)
        return jnp.matmul(ritz.vectors, weights, precision=lax.Precision.HIGHEST)

    def size(coefficients: Array) -> Array:
        return la.norm(coefficients.reshape(len(coefficients), -1), axis=1)

    def deepen(run: _Run) -> _Run:
        level = jnp.sum(depths <= run.lanczos.depth, dtype=jnp.int32)
        lanczos = la.extend_lanczos(run.lanczos, multiply, depths[level])
        ritz = la.ritz_pairs(lanczos)
        new = coefficients(ritz)
        change = size(new - run.coefficients)
        # Changes that shrink by a rate r have r / (1 − r) of the last one still to come.
        rate = jnp.nan_to_num(change / run.change)
        error = change * jnp.clip(jnp.where(rate < 1, rate / (1 - rate), jnp.inf), 1, _SLOWEST)
        # A function that vanishes on all nodes so far has not been seen yet.
        error = jnp.where((size(new) == 0) | (lanczos.depth < 3), jnp.inf, error)
        error = jnp.where(lanczos.betas[lanczos.depth] == 0, 0, error)
        return _Run(lanczos, ritz, new, change, error)

    def goes_on(run: _Run) -> Array:
        return jnp.any(run.error > rtol * size(run.coefficients)) & (run.lanczos.depth < capacity)

    lanczos = la.start_lanczos(block, capacity, depth.has_basis)
    ritz = jax.tree.map(jnp.zeros_like, jax.eval_shape(la.ritz_pairs, lanczos))
    zero = jnp.zeros_like(jax.eval_shape(coefficients, ritz))
    return la.while_loop(goes_on, deepen, _Run(lanczos, ritz, zero, lanczos.size, lanczos.size + jnp.inf))


def _combine(multiply: la.Multiply, run: _Run, coefficients: Array, block: la.Block) -> la.Block:
    """The vectors with these coefficients (columns, capacity, functions), as (functions, n, columns)."""
    first = la.start_lanczos(block, 0, keep_basis=False).current
    combined = la.lanczos_sum(multiply, lambda x: x, run.lanczos, first, coefficients.transpose(1, 2, 0))
    return la.where(la.norm(block, axis=0) == 0, 0, combined * la.norm(block, axis=0))


def function_times(
    multiply: la.Multiply, f: _Function, rtol: float, depth: Depth, B: la.Block
) -> tuple[la.Block, Array]:
    """f(A) B without a derivative; and its error over the tolerance."""

    def group(block: la.Block) -> tuple[la.Block, Array]:
        run = _run(multiply, _on_nodes(f), block, rtol, depth)
        return _combine(multiply, run, run.coefficients, block)[0], run.error * la.norm(block, axis=0)

    values, errors = lax.map(group, la.grouped(B, B.shape[1] // la.largest_divisor(B.shape[1], depth.width)))
    miss = la.norm(errors) / (rtol * la.norm(values))
    return la.ungrouped(values), jnp.where(jnp.all(errors == 0), 0, miss)


def _apply_to_group(
    f: ScalarFunction, op: Operator, rtol: Array, plan: Depth, B: la.Block
) -> tuple[Any, ...]:
    def decompose(inputs: Any, is_differentiated: bool) -> tuple[Any, ...]:
        f, op, rtol, B = inputs
        run = _run(op._matmat, _on_nodes(f), B, rtol, plan)
        lanczos, ritz = run.lanczos, run.ritz
        value = _combine(op._matmat, run, run.coefficients, B)[0]
        if op.structure == "general":
            value = la.where(lanczos.is_skew(), jnp.nan, value)
        # b is the sum of these multiples of its Ritz vectors.
        if is_differentiated:
            parts = _combine(op._matmat, run, ritz.vectors * ritz.vectors[:, :1], B)
        else:
            parts = la.zeros(la.rows_of(B), B.shape[1], B.dtype, (plan.capacity,))
        rounding = 8 * la.epsilon(op.dtype) * la.norm(value, axis=0)
        if op._coarseness:
            # Rounding A moves its eigenvalues, each by up to about this share of the largest.
            moved = ritz.values + op._coarseness / 8 * jnp.max(jnp.abs(ritz.values), axis=1, keepdims=True)
            changes = (_on_nodes(f)(moved) - _on_nodes(f)(ritz.values)) * ritz.vectors[:, 0]
            rounding += la.norm(changes, axis=1) * la.norm(B, axis=0)
            rounding += op._coarseness / 8 * la.norm(value, axis=0)
        error = jnp.hypot(run.error * la.norm(B, axis=0), rounding)
        return value, error, lanczos.depth, ritz.values, parts

    value, error, depth, nodes, parts = la.freeze(decompose, (f, op, rtol, B))
    fixed_f, fixed_op, rtol = lax.stop_gradient((f, op, rtol))
    multiply = fixed_op._matmat

    # d f(A) b = f(A) db + Σⱼ f[A, θⱼ] dA yⱼ, for the parts yⱼ of b and divided differences f[·, θⱼ].
    def functions(x: Array) -> Array:
        return jnp.concatenate(
            [_on_nodes(fixed_f)(x)[..., None], _divided_differences(fixed_f, x, nodes)], axis=-1
        )

    def forward(vectors: la.Block) -> la.Block:
        def add(j: Array, total: la.Block) -> la.Block:
            run = _run(multiply, lambda x: functions(x)[..., j], vectors[j], rtol, plan)
            return total + _combine(multiply, run, run.coefficients, vectors[j])[0]

        return la.fori_loop(jnp.int32(0), depth + 1, add, la.zeros_like(value))

    def transpose(cotangent: la.Block) -> la.Block:
        run = _run(multiply, functions, cotangent.conj(), rtol, plan)
        return _combine(multiply, run, run.coefficients.conj(), cotangent.conj()).conj()

    products = la.grouped(op._matmat(la.ungrouped(parts)), plan.capacity)
    vectors = jax.tree.map(lambda *pair: jnp.concatenate(pair), B[None], products).astype(value.dtype)
    surrogate = (_on_nodes(f)(nodes).T[:, None] * parts).sum(axis=0)
    return (
        la.with_derivative_of(surrogate + la.with_transpose(forward, transpose, vectors), value),
        error,
        depth,
    )


def _on_nodes(f: _Function) -> _Function:
    return lambda x: snapped(f, x, la.epsilon(x.dtype) * jnp.max(jnp.abs(x), axis=1, keepdims=True))


def _divided_differences(f: ScalarFunction, x: Array, y: Array) -> Array:
    """(f(x) − f(y)) / (x − y) for each column's x and y, or f′ between them where the values would cancel."""
    at_x, at_y = _on_nodes(f)(x)[:, :, None], _on_nodes(f)(y)[:, None, :]
    x, y = x[:, :, None], y[:, None, :]
    rise, size = at_x - at_y, jnp.maximum(jnp.abs(at_x), jnp.abs(at_y))
    reach = la.epsilon(x.dtype) ** (1 / 3)
    is_close = (jnp.abs(rise) <= reach * size) & (
        jnp.abs(x - y) <= reach * jnp.max(jnp.abs(x), axis=1, keepdims=True)
    )
    return jnp.where(is_close, f.finite_derivative((x + y) / 2), rise / jnp.where(is_close, 1, x - y))
