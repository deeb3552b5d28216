"""One least-squares step on one factor, where a group of rows or columns shares its normal equations."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.lowrank._groups import GroupedTable
from jaxsketch.lowrank._table import Factors, with_side
from jaxsketch.lowrank.continuous._gauge import row_lengths
from jaxsketch.lowrank.continuous._irls_step import Step, step
from jaxsketch.lowrank.continuous._objective import Objective

# Without residuals, rounding moves the fit by the root of the condition times the precision. Alternation
# counts 12 times the precision as standing still.
_MOST_CONDITION = 12**2


def shared_steps(table: GroupedTable, objective: Objective) -> Callable[[Factors, int, Array], Step]:
    """As `step`, in one pass over the entries. It is `step` if some are missing, or rounding would show."""
    targets = table.replace(table.values, 2 * table.weights**2).weigh(table.values)
    eps = la.epsilon(table.dtype)

    def shared_step(factors: Factors, side: int, width: Array) -> Step:
        x, lengths = factors[side], row_lengths(factors[1 - side])
        k, basis = len(x), factors[1 - side] / lengths
        grams, identity = 2 * table.shared_grams(basis, side), jnp.eye(k, dtype=x.dtype)[:, :, None]
        mass = jnp.sum(table.of_members(jnp.trace(grams), side)) * (basis.shape[1] / k)
        if objective.ridge is not None:
            grams += identity * (2 * objective.ridge / lengths**2)
        sizes = jnp.trace(grams)
        is_empty = sizes <= jnp.finfo(x.dtype).tiny
        scales = jnp.where(is_empty, 0, 1 / sizes)
        inverses = la.invert_grams(grams * scales + identity * jnp.where(is_empty, 1, 2 * eps))
        is_accurate = jnp.all(jnp.abs(jnp.trace(inverses)) <= _MOST_CONDITION * k * k)

        def each_times(matrices: Array, vectors: Array) -> Array:
            # As a reduction, XLA would fuse it with the large product, which then takes four times as long.
            return sum((table.of_members(matrices[i], side) * vectors[i] for i in range(k)), 0 * vectors)

        def shared() -> Step:
            b = table.times(targets, basis, side) - each_times(grams, x * lengths)
            change = each_times(inverses * scales, b) / lengths
            descent = b * lengths
            return Step(
                with_side(factors, side, x + change), descent, jnp.sum(descent * change), mass, 0 * width
            )

        return la.cond(
            table.is_whole & is_accurate, shared, lambda: step(table, objective, factors, side, width)
        )

    return shared_step
