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
    at the tolerance, at a depth of 1,024, or when one column's basis fills the storage.

    The error is judged by the change from a smaller depth. The value is NaN if the products show that A is
    not Hermitian, or has an eigenvalue outside the domain of f.

    There are first derivatives in A, B and the arrays that f closes over. Reverse mode costs one more run;
    forward mode in A or B costs a run for each step of the first.

    Args:
        f: A JAX function of one real number, with real or complex values.
        A: A Hermitian matrix: anything that `as_operator` takes.
        B: A vector, an (n, k) block of columns, or a pytree shaped like A's input.
        num_matvecs: The number of products for all columns together, never exceeded.
        rtol: The accepted error of a column, as a share of its norm. By default √ε: 3e-4 in float32, 1e-8
            in float64.
        max_stored_matvecs: How many products may be kept. By default, as many as fill the memory budget.
        like: An example input, if A is a function; B by default.

    Returns:
        An `Estimate` with the form of B. Each entry of `stderr` is the root-mean-square error of its column.

    Example:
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
    block, restore = given.block, given.restore
    columns = max(1, block.shape[1])
    budget = check_count("num_matvecs", num_matvecs)
    if budget < columns:
        raise ValueError(f"num_matvecs={budget} is shared by the {columns} columns of B; give some for each.")
    rtol = max(la.epsilon(op.dtype) ** 0.5, 2 * op._rounding) if rtol is None else check_real("rtol", rtol, 0)
    max_stored = storage_limit(op, max_stored_matvecs)
    # Rounding delays Lanczos, so n steps need not be enough.
    capacity = min(budget // columns, DEEPEST, max_stored, max(1, 4 * op.shape[0]))
    width = min(columns, block_width(op), max_stored // capacity)
    function = as_scalar_function(f, block.dtype, allow_complex=True)
    estimate = _apply(function, op, block, rtol, capacity, width)
    return dataclasses.replace(estimate, value=restore(estimate.value), stderr=restore(estimate.stderr))


@compiled("capacity", "width")
def _apply(f: ScalarFunction, op: Operator, B: Array, rtol: Array, capacity: int, width: int) -> Estimate:
    n, columns = B.shape
    if B.size == 0:
        value = B.astype(jnp.result_type(B.dtype, f.program.result.dtype))
        return Estimate(value, B.real, jnp.int32(0), jnp.bool_(True), jnp.int32(MANY_SAMPLES))
    # Equal groups, so that no product is spent on padding.
    width = la.largest_divisor(columns, width)
    groups = B.reshape(n, -1, width).swapaxes(0, 1)
    apply = functools.partial(_apply_to_group, f, op, rtol, capacity)
    values, errors, depths = lax.map(apply if width == columns else jax.checkpoint(apply), groups)
    value, errors = values.swapaxes(0, 1).reshape(n, columns), errors.ravel()
    lengths = la.norm(lax.stop_gradient(value), axis=0)
    stderr = jnp.broadcast_to(jnp.where(jnp.isfinite(lengths), errors / n**0.5, jnp.nan), value.shape)
    converged = jnp.all(jnp.isfinite(lengths) & (errors <= lax.stop_gradient(rtol) * lengths))
    return Estimate(
        value, stderr, width * jnp.sum(depths, dtype=jnp.int32), converged, jnp.int32(MANY_SAMPLES)
    )


class _Run(NamedTuple):
    lanczos: la.LanczosState
    ritz: la.Ritz
    coefficients: Array  # of g(A) b / ‖b‖ in the basis
    change: Array
    error: Array


def _run(multiply: la.Multiply, g: _Function, block: Array, rtol: Array | float, capacity: int) -> _Run:
    """Lanczos from each column b until g(A) b has settled. g may add a last axis for several functions."""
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

    lanczos = la.start_lanczos(block, capacity, keep_basis=True)
    ritz = jax.tree.map(jnp.zeros_like, jax.eval_shape(la.ritz_pairs, lanczos))
    zero = jnp.zeros_like(jax.eval_shape(coefficients, ritz))
    return la.while_loop(goes_on, deepen, _Run(lanczos, ritz, zero, lanczos.size, lanczos.size + jnp.inf))


def _combine(run: _Run, coefficients: Array, block: Array) -> Array:
    """The vectors with these coefficients (columns, capacity, functions), as (functions, n, columns)."""
    combined = jnp.einsum("dnc,cdf->fnc", run.lanczos.basis, coefficients, precision=lax.Precision.HIGHEST)
    return jnp.where(la.norm(block, axis=0) == 0, 0, combined * la.norm(block, axis=0))


def function_times(
    multiply: la.Multiply, f: _Function, rtol: float, capacity: int, width: int, B: Array
) -> tuple[Array, Array]:
    """f(A) B without a derivative, so many columns at a time; and its error over the tolerance."""

    def group(block: Array) -> tuple[Array, Array]:
        run = _run(multiply, _on_nodes(f), block, rtol, capacity)
        return _combine(run, run.coefficients, block)[0], run.error * la.norm(block, axis=0)

    groups = B.reshape(len(B), -1, la.largest_divisor(B.shape[1], width)).swapaxes(0, 1)
    values, errors = lax.map(group, groups)
    miss = la.norm(errors) / (rtol * la.norm(values))
    return values.swapaxes(0, 1).reshape(B.shape), jnp.where(jnp.all(errors == 0), 0, miss)


def _apply_to_group(
    f: ScalarFunction, op: Operator, rtol: Array, capacity: int, B: Array
) -> tuple[Array, ...]:
    def decompose(inputs: Any, is_differentiated: bool) -> tuple[Array, ...]:
        f, op, rtol, B = inputs
        run = _run(op._matmat, _on_nodes(f), B, rtol, capacity)
        lanczos, ritz = run.lanczos, run.ritz
        value = _combine(run, run.coefficients, B)[0]
        if op.structure == "general":
            value = jnp.where(lanczos.is_skew(), jnp.nan, value)
        # b is the sum of these multiples of its Ritz vectors.
        parts = (
            _combine(run, ritz.vectors * ritz.vectors[:, :1], B) if is_differentiated else 0 * lanczos.basis
        )
        rounding = 8 * la.epsilon(op.dtype) * la.norm(value, axis=0)
        if op._rounding:
            # Rounding A moves its eigenvalues, each by up to about this share of the largest.
            moved = ritz.values + op._rounding / 8 * jnp.max(jnp.abs(ritz.values), axis=1, keepdims=True)
            changes = (_on_nodes(f)(moved) - _on_nodes(f)(ritz.values)) * ritz.vectors[:, 0]
            rounding += la.norm(changes, axis=1) * la.norm(B, axis=0) + op._rounding / 8 * la.norm(
                value, axis=0
            )
        error = jnp.hypot(run.error * la.norm(B, axis=0), rounding)
        return value, error, lanczos.depth, ritz.values, parts

    value, error, depth, nodes, parts = la.freeze(decompose, (f, op, rtol, B))
    fixed_f, fixed_op, rtol = lax.stop_gradient((f, op, rtol))

    # d f(A) b = f(A) db + Σⱼ f[A, θⱼ] dA yⱼ, for the parts yⱼ of b and divided differences f[·, θⱼ].
    def functions(x: Array) -> Array:
        return jnp.concatenate(
            [_on_nodes(fixed_f)(x)[..., None], _divided_differences(fixed_f, x, nodes)], axis=-1
        )

    def forward(vectors: Array) -> Array:
        def add(j: Array, total: Array) -> Array:
            run = _run(fixed_op._matmat, lambda x: functions(x)[..., j], vectors[j], rtol, capacity)
            return total + _combine(run, run.coefficients, vectors[j])[0]

        return la.fori_loop(jnp.int32(0), depth + 1, add, jnp.zeros_like(value))

    def transpose(cotangent: Array) -> Array:
        run = _run(fixed_op._matmat, functions, cotangent.conj(), rtol, capacity)
        return _combine(run, run.coefficients.conj(), cotangent).conj()

    products = (
        op._matmat(parts.swapaxes(0, 1).reshape(len(B), -1)).reshape(len(B), capacity, -1).swapaxes(0, 1)
    )
    vectors = jnp.concatenate([B[None], products]).astype(value.dtype)
    surrogate = jnp.sum(_on_nodes(f)(nodes).T[:, None] * parts, axis=0) + la.with_transpose(
        forward, transpose, vectors
    )
    return la.with_derivative_of(surrogate, value), error, depth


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
