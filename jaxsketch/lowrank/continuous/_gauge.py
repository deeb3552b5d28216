"""Choosing among the factors with one product, and bringing a problem to unit scale."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Factors, Table, with_side
from jaxsketch.lowrank.continuous._objective import Objective


@jax.jit
def row_lengths(factor: Array) -> Array:
    """A column of divisors that bring the rows to length 1, unless they are lost in rounding."""
    lengths = la.norm(factor, axis=1)
    # A ridge can drive all rows toward 0, and is divided by their squares.
    least = jnp.maximum(
        la.epsilon(factor.dtype) * la.magnitude(lengths), float(jnp.finfo(factor.dtype).tiny) ** (1 / 3)
    )
    return jnp.maximum(lengths, least)[:, None]


def _root(factor: Array) -> Array:
    """An invertible R with RᵀR near F Fᵀ."""
    lengths, k = row_lengths(factor), len(factor)
    gram = la.matmul(factor / lengths, (factor / lengths).T)
    return (
        la.cholesky(jnp.where(jnp.eye(k, dtype=bool), 1, gram), 16 * k * la.epsilon(gram.dtype)) * lengths.T
    )


@jax.jit
def balancing(factors: Factors) -> Factors:
    """The two matrices that, applied from the left, turn the factors into √s uᵀ and √s vᵀ of their SVD."""
    left, right = map(_root, factors)
    a, s, b = la.dense_svd(la.matmul(left, right.T))
    roots = jnp.sqrt(jnp.maximum(s, la.epsilon(s.dtype) * s[0]))[:, None]
    return la.matmul(b, right) / roots, la.matmul(a.T, left) / roots


def transformed(matrices: Factors, factors: Factors) -> Factors:
    return la.matmul(matrices[0], factors[0]), la.matmul(matrices[1], factors[1])


@jax.jit
def balanced(factors: Factors) -> Factors:
    """With the largest entry of each left vector positive, and 0 for both vectors if one is."""
    left, right = transformed(balancing(factors), factors)
    low, high = jnp.min(left, axis=1), jnp.max(left, axis=1)
    signs = (
        jnp.where(high >= -low, 1, -1) * (jnp.maximum(high, -low) > 0) * (jnp.max(jnp.abs(right), axis=1) > 0)
    )
    return signs[:, None].astype(left.dtype) * left, signs[:, None].astype(left.dtype) * right


@compiled("sides")
def least_norm(table: Table, factors: Factors, sides: tuple[int, ...]) -> Factors:
    """Where a row or column has fewer entries than the rank, the shortest coefficients of its fit."""
    table, shift = lax.stop_gradient(table), la.epsilon(table.dtype) ** (2 / 3)

    def shortest(x: Array, grams: Array) -> Array:
        return la.fori_loop(
            0, 3, lambda _, y: y + la.solve_grams(grams, la.gram_times(grams, x - y), shift), 0 * x
        )

    for side in sides:
        x, grams = factors[side], table.grams(table.is_seen.astype(table.dtype), factors[1 - side], side)
        factors = with_side(factors, side, jnp.where(table.counts(side) < len(x), shortest(x, grams), x))
    return balanced(factors) if len(sides) == 2 else factors


class Scaled(NamedTuple):
    """An equivalent problem of unit scale, whose factors are the original's over `root`."""

    table: Table
    objective: Objective
    root: Array


@jax.jit
def typical(sizes: Array) -> Array:
    """Within a factor of 2 of the median of the sizes above 0, or 0."""
    return la.rough_median(lax.stop_gradient(sizes).ravel(), (sizes > 0).ravel().astype(sizes.dtype))


def scaled(table: Table, sample: Table, objective: Objective) -> Scaled:
    """Divisors are powers of 4, so nothing is rounded. Outliers do not set the scale of a robust loss."""

    def divisor(x: Array) -> Array:
        """2 to half the exponent that `jnp.frexp` gives, in a tenth of its operations."""
        info = jnp.finfo(x.dtype)
        exponent = lax.bitcast_convert_type(x, f"int{info.bits}") >> info.nmant
        return lax.bitcast_convert_type((exponent + info.maxexp) >> 1 << info.nmant, x.dtype)

    size = table.magnitude
    if (objective.p or 1) < 2:
        usual = typical(jnp.abs(sample.filled))
        size = jnp.where(usual > 0, jnp.maximum(usual, size * 1e-30), size)
    root = divisor(size)
    weight = 1.0 if table.weights is None else divisor(la.magnitude(table.weight_range[1])) ** 2
    unit = root * root * weight
    # A power is scaled by that of the unit, a maximum by the unit, and any other loss by its square.
    power = 1 if objective.loss is None else objective.p or 2
    ridge = None if objective.ridge is None else objective.ridge / unit ** (power - 1) / weight
    problem = Scaled(table, dataclasses.replace(objective, ridge=ridge, unit=unit), root)
    return problem._replace(table=rescaled(table, problem))


def rescaled(table: Table, problem: Scaled) -> Table:
    """Entries of the original problem, in the units of the scaled one."""
    size = problem.root * problem.root
    weights = None if table.weights is None else table.weights / (problem.objective.unit / size)
    return table.replace(table.values / size, weights)
