"""Frobenius, spectral and Schatten norms."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import MANY_SAMPLES, Estimate, exact_estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._blocks import fits_densely, map_columns
from jaxsketch.operators._core import has_adjoint
from jaxsketch.operators._layout import Layout
from jaxsketch.operators._rows import rough_norm
from jaxsketch.spectral.eigen._eigenpairs import Search, check_rtol, find_pairs, plan_search
from jaxsketch.spectral.quadrature._gauss_rules import at_nodes, exact_rounding, exact_rule
from jaxsketch.spectral.quadrature._product_plan import FEWEST_PRODUCTS, Division, divide
from jaxsketch.spectral.quadrature._scalar_function import as_scalar_function
from jaxsketch.spectral.quadrature._trace_of import estimate_trace_of
from jaxsketch.spectral.traces._trace import trace

# Past this, powers of the singular values leave float32, and the spectral norm is within n^(1/p) anyway.
_LARGEST_P = 64
# A scale near ‖A‖ keeps p-th powers in range. Power iteration finds one in so many steps for each p.
_STEPS_PER_P = 0.25
_FEWEST_TO_DEFLATE = 16


@pytree
class _Gram(Operator):
    """Aᴴ A / scale²."""

    base: Operator
    scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[1], self.base.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.base._layouts[1], self.base._layouts[1]

    def _apply(self, block: la.Block) -> la.Block:
        return self.base.H._times(self.base._times(block) / self.scale) / self.scale

    def _forms(self, block: la.Block) -> la.Forms:
        half = self.base._times(block) / self.scale
        return la.forms_of(half, half)


def _gram(op: Operator, scale: Array) -> Operator:
    return _Gram(op, scale, structure="psd")


def _tall(op: Operator) -> Operator:
    """A or Aᴴ, whichever has fewer columns."""
    return op.H if op.shape[0] < op.shape[1] and has_adjoint(op) else op


@public
def frobenius_norm(key: Array, A: Any, num_matvecs: int, *, like: Any = None) -> Estimate:
    """Estimate ‖A‖_F, the root of tr Aᴴ A.

    That trace comes from `trace`'s default method. Without an adjoint, or with under 16 products, it is the
    mean of ‖A ω‖² over random probes ω. A budget of the smaller dimension or more gives the exact value.

    Args:
        key: A JAX random key.
        A: A matrix of any shape: anything that `as_operator` takes.
        num_matvecs: The number of products with A and Aᴴ together, never exceeded: at least 2.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a real scalar, with first derivatives.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> print(f"{js.spectral.frobenius_norm(jax.random.key(0), jnp.ones((300, 1200)), 20).value:.0f}")
        600
    """
    key, op = check_key(key), _tall(as_operator(A, like))
    budget = check_count("num_matvecs", num_matvecs, minimum=min(2, max(1, op.shape[1])))
    return _frobenius(key, op, budget, budget >= _FEWEST_TO_DEFLATE and has_adjoint(op))


@compiled("budget", "deflates")
def _frobenius(key: Array, op: Operator, budget: int, deflates: bool) -> Estimate:
    if budget >= op.shape[1]:
        lengths = map_columns(op, lambda products, _: _length(products))
        value = _length(lengths[:, None])[0]
        return exact_estimate(value, op.shape[1], op._coarseness / 4 * value)
    scale_key, trace_key = jax.random.split(key)
    scale = _scale(scale_key, op, 1)
    cost = 2 if deflates else 1
    estimate = trace(trace_key, _gram(op, scale), (budget - 1) // cost, "auto" if deflates else "hutchinson")
    return _root(estimate, 2, scale, 1 + cost * estimate.num_matvecs)


def _length(columns: la.Block) -> Array:
    """The norm of each column, with derivative 0 at 0."""
    scale = la.magnitude(columns, axis=0)
    total = la.squared(columns / scale).sum(axis=0)
    return scale[0] * jnp.where(total == 0, 0, jnp.sqrt(jnp.where(total == 0, 1, total)))


@public
def spectral_norm(
    key: Array, A: Any, num_matvecs: int, *, rtol: float | Array | None = None, like: Any = None
) -> Estimate:
    """Estimate ‖A‖₂, the largest singular value, by Lanczos on Aᴴ A, or on A if it is declared Hermitian.

    The value is a lower bound, up to rounding. Its `stderr` is half the distance within which A is known to
    have a singular value; that this is the largest is likely, but no number of products short of n proves it.

    Args:
        key: A JAX random key.
        A: A matrix of any shape, with an adjoint: anything that `as_operator` takes.
        num_matvecs: The number of products with A and Aᴴ together, never exceeded: at least 7.
        rtol: Stop, and set `converged`, once that distance is this share of the value; as in `eigenpairs`.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a real scalar, with first derivatives.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.diag(-7 / jnp.arange(1, 1001))
        >>> print(f"{js.spectral.spectral_norm(jax.random.key(0), A, 40).value:.4f}")
        7.0000
    """
    key, op = check_key(key), _tall(as_operator(A, like))
    budget = check_count("num_matvecs", num_matvecs, minimum=min(7, max(1, op.shape[1])))
    rtol = check_rtol(rtol, op)
    if fits_densely(op, budget, None):
        return _exact_schatten(op, math.inf)
    steps = (budget - 1) // 2 if op.structure == "general" else budget
    square = op if op.structure != "general" else op.H @ op
    return _spectral(key, op, rtol, plan_search(square, steps, 1, "magnitude", 1, None))


@compiled("search")
def _spectral(key: Array, op: Operator, rtol: Array, search: Search) -> Estimate:
    def find(inputs: Any, _: bool) -> tuple[Array, ...]:
        key, op, rtol = inputs
        if op.structure != "general":
            pairs, _size = find_pairs(search, key, op, rtol)
            return (
                jnp.abs(pairs.values[0]),
                pairs.residuals[0],
                pairs._block,
                pairs.converged,
                pairs.num_matvecs,
            )
        scale_key, search_key = jax.random.split(key)
        scale = _scale(scale_key, op, 1)
        pairs, _size = find_pairs(search, search_key, _gram(op, scale), 2 * rtol)
        root = jnp.sqrt(jnp.maximum(pairs.values[0], 0))
        distance = jnp.sqrt(root**2 + pairs.residuals[0]) - root
        return scale * root, scale * distance, pairs._block, pairs.converged, 1 + 2 * pairs.num_matvecs

    value, distance, vector, converged, spent = la.freeze(find, (key, op, rtol))
    stderr = jnp.hypot(distance / 2, max(4 * la.epsilon(op.dtype), op._coarseness / 4) * value)
    value = la.with_derivative_of(_length(op._times(vector))[0], value)
    return Estimate(value, stderr, spent, converged, jnp.int32(MANY_SAMPLES))


@public
def schatten_norm(key: Array, A: Any, num_matvecs: int, p: float, *, like: Any = None) -> Estimate:
    """Estimate (Σ σᵢᵖ)^(1/p) over the singular values σᵢ of A. For p = 1 this is the nuclear norm.

    The sum comes from `trace_of`, on Aᴴ A or, if A is declared Hermitian, on A; its limits hold here too.
    Through Aᴴ A, singular values below √(8ε)·‖A‖ count as 0: 1e-3 of the largest in float32. The standard
    error holds what they would have added.

    Args:
        key: A JAX random key.
        A: A matrix of any shape, with an adjoint: anything that `as_operator` takes.
        num_matvecs: The number of products with A and Aᴴ together, never exceeded.
        p: Above 0 and at most 64, or infinity. For 2 this is `frobenius_norm`, for infinity `spectral_norm`.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a real scalar, with first derivatives.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.eye(500, 800) * jnp.where(jnp.arange(800) < 3, -2.0, 0.0)
        >>> print(f"{js.spectral.schatten_norm(jax.random.key(0), A, 100, p=1).value:.2f}")
        6.00
    """
    if (
        isinstance(p, bool)
        or not isinstance(p, numbers.Real)
        or not (0 < float(p) <= _LARGEST_P or p == math.inf)
    ):
        raise ValueError(f"p={p!r} must be a Python number above 0 and at most {_LARGEST_P}, or math.inf.")
    if p in (2, math.inf):
        return (frobenius_norm if p == 2 else spectral_norm)(key, A, num_matvecs, like=like)
    key, op, budget = check_key(key), _tall(as_operator(A, like)), check_count("num_matvecs", num_matvecs)
    if fits_densely(op, budget, None):
        return _exact_schatten(op, float(p))
    steps, cost = math.ceil(_STEPS_PER_P * p), 2 if op.structure == "general" else 1
    check_count("num_matvecs", budget, minimum=steps + cost * FEWEST_PRODUCTS)
    square = op if op.structure != "general" else op.H @ op
    return _schatten(
        key, op, float(p), steps, divide(square, (budget - steps) // cost, None, None, None, False)
    )


@compiled("p", "steps", "division")
def _schatten(key: Array, op: Operator, p: float, steps: int, division: Division | None) -> Estimate:
    scale_key, trace_key = jax.random.split(key)
    scale = _scale(scale_key, op, steps)
    square, power, cost = (_gram(op, scale), p / 2, 2) if op.structure == "general" else (op / scale, p, 1)
    f = as_scalar_function(lambda x: jnp.abs(x) ** power, op.dtype)
    estimate = estimate_trace_of(trace_key, f, square, division)
    if op.structure == "general" and p < 2:
        # In Aᴴ A, a singular value below √ε of the largest looks exactly like 0.
        unseen = la.epsilon(op.dtype) ** (max(p, 1) / 2) / 4 * lax.stop_gradient(estimate.value)
        estimate = dataclasses.replace(estimate, stderr=jnp.hypot(estimate.stderr, unseen))
    return _root(estimate, p, scale, steps + cost * estimate.num_matvecs)


@jax.jit(static_argnames="p")
def _exact_schatten(op: Operator, p: float) -> Estimate:
    matrix = op.to_dense()
    if matrix.size == 0:
        return exact_estimate(jnp.zeros((), matrix.real.dtype), op.shape[1])
    scale = la.magnitude(matrix)
    values = jnp.linalg.svd(matrix / scale, compute_uv=False)
    eps = max(la.epsilon(op.dtype), op._coarseness / 8)
    if p == math.inf:
        return exact_estimate(scale * values[0], op.shape[1], 4 * eps * scale * values[0])
    largest = la.magnitude(values)
    is_zero = values <= la.epsilon(op.dtype) * largest
    total = jnp.sum(jnp.where(is_zero, 0, (jnp.where(is_zero, 1, values) / largest) ** p))
    rounding = exact_rounding(
        exact_rule(values / largest, op._coarseness), at_nodes(lambda x: jnp.abs(x) ** p)
    )
    return _root(exact_estimate(total, 0, rounding), p, scale * largest, jnp.int32(op.shape[1]))


def _scale(key: Array, op: Operator, steps: int) -> Array:
    return rough_norm(op, la.draw_probes(key, "sphere", op._rows, 1, op.dtype) / op.shape[1] ** 0.5, steps)


def _root(estimate: Estimate, p: float, scale: Array, num_matvecs: Array) -> Estimate:
    """scale · value^(1/p), with the error carried along the tangent."""
    is_zero = estimate.value <= 0
    total = jnp.where(is_zero, 1, estimate.value)
    value = jnp.where(is_zero, 0, scale * total ** (1 / p))
    stderr = jnp.where(is_zero, scale * estimate.stderr ** (1 / p), value * (estimate.stderr / (p * total)))
    return dataclasses.replace(
        estimate, value=value, stderr=lax.stop_gradient(stderr), num_matvecs=num_matvecs
    )
