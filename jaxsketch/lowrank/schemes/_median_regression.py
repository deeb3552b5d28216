"""Regression that minimises the median absolute residual, exactly, for a few rows and unknowns."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la


def least_squares(designs: Array, b: Array) -> Array:
    """For (k, m, count) designs and (m, count) targets."""
    grams = la.from_pairs(jnp.sum(la.outer_pairs(designs), axis=1), len(designs))
    return la.solve_grams(grams, jnp.sum(designs * b, axis=1))


def num_subsets(m: int, k: int) -> int:
    return math.comb(m, k + 1)


def median_regression(designs: Array, b: Array) -> Array:
    """For each problem, the x that minimises the (⌊m/2⌋ + 1)-th smallest of |b − xᵀ design|.

    That x is the minimax fit to the best half of the rows, and so to some k + 1 of them. Their least-squares
    residual e gives it: the minimax residuals have e's signs, and the size ‖e‖² / ‖e‖₁. See Stromberg,
    "Computing the exact least median of squares estimate and stability diagnostics in multiple linear
    regression".
    """
    k, m, _ = designs.shape

    def residuals(designs: Array, b: Array, x: Array) -> Array:
        return b - sum(designs[a] * x[a] for a in range(k))

    def try_subset(best: tuple[Array, Array], subset: Array) -> tuple[tuple[Array, Array], None]:
        few, targets = designs[:, subset], b[subset]
        e = residuals(few, targets, least_squares(few, targets))
        level = jnp.sum(e * e, axis=0) / jnp.maximum(jnp.sum(jnp.abs(e), axis=0), jnp.finfo(b.dtype).tiny)
        x = least_squares(few, targets - level * jnp.sign(e))
        sizes = jnp.abs(residuals(designs, b, x))
        # For so few rows, counting is far faster than sorting.
        ranks = sum((sizes[i] <= sizes).astype(jnp.int32) for i in range(m))
        median = jnp.min(jnp.where(ranks > m // 2, sizes, jnp.inf), axis=0)
        return la.select(median < best[1], (x, median), best), None

    subsets = jnp.asarray(np.array(list(itertools.combinations(range(m), k + 1)), np.int32))
    return la.scan(try_subset, (jnp.zeros_like(designs[:, 0]), jnp.full_like(b[0], jnp.inf)), subsets)[0][0]
