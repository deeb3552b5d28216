"""Eigenpairs at an end of the spectrum in bounded memory: Lanczos with restarts, with or without a basis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxsketch.linalg._chunks import row
from jaxsketch.linalg._dense import epsilon, norm
from jaxsketch.linalg._lanczos import (
    Krylov,
    LanczosState,
    Multiply,
    extend_krylov,
    lanczos_step,
    lanczos_sum,
    ritz_pairs,
    start_krylov,
    start_lanczos,
)
from jaxsketch.linalg._loops import while_loop
from jaxsketch.linalg._products import matmul
from jaxsketch.linalg._seeds import branch
from jaxsketch.linalg._tree_array import Block, pad_columns

# Each step of a run without a basis solves its tridiagonal eigenproblem.
_LONGEST_RUN = 108


class Restarted(NamedTuple):
    """After a restart the space begins with the Ritz vectors that were kept, in the order of `values`."""

    space: Krylov
    values: Array
    residuals: Array  # ‖A v − λ v‖, from the recurrence
    size: Array  # the largest |λ| so far
    num_matvecs: Array


def thick_restart_lanczos(
    key: Array,
    multiply: Multiply,
    block: Block,
    capacity: int,
    kept: int,
    ordered_eigh: Callable[[Array], tuple[Array, Array]],
    goes_on: Callable[[Restarted], Array],
) -> Restarted:
    """Fill a Krylov space from the block, shrink it to the first `kept` Ritz vectors, and fill it again.

    See Wu and Simon, "Thick-restart Lanczos method for large symmetric eigenvalue problems".
    """

    def cycle(state: Restarted) -> Restarted:
        basis, matrix, _ = extend_krylov(branch(key, state.num_matvecs + 1), state.space, multiply)
        values, vectors = ordered_eigh(matrix[:capacity])
        size = jnp.maximum(state.size, jnp.max(jnp.abs(values)))
        values, vectors, room = values[:kept], vectors[:, :kept], (0, capacity - kept)
        coupling = matmul(matrix[capacity:], vectors)
        # One product with the whole basis gives the Ritz vectors and the next block, with no copy.
        rotation = block_diag(vectors, jnp.eye(state.space.width, dtype=vectors.dtype))
        matrix = jnp.vstack([jnp.diag(values), coupling])
        space = Krylov(
            pad_columns(matmul(basis, rotation), *room), jnp.pad(matrix, (room, room)), jnp.int32(kept)
        )
        spent = state.num_matvecs + capacity - state.space.size
        return Restarted(space, values, norm(coupling, axis=0), size, spent)

    empty = jnp.zeros(kept, block.real.dtype)
    start = Restarted(start_krylov(branch(key, 0), block, capacity), empty, empty, empty[0], jnp.int32(0))
    return while_loop(lambda state: (state.num_matvecs == 0) | goes_on(state), cycle, start)


def two_pass_lanczos(
    multiply: Multiply,
    column: Block,
    budget: int,
    order: Callable[[Array], Array],
    is_rough: Callable[[Restarted], Array],
) -> Restarted:
    """The Ritz pair that is lowest in `order`, with no stored basis: a second run forms its vector.

    A run ends before rounding can make a second copy of that value. The next starts from the vector.
    """

    def first_two(lanczos: LanczosState, state: Restarted) -> tuple[Restarted, Array]:
        """Also the coefficients of the first one's vector."""
        values, vectors, is_used = (part[0] for part in ritz_pairs(lanczos))
        best = jnp.argsort(jnp.where(is_used, order(values), jnp.inf))[:2]
        residuals = row(lanczos.betas, lanczos.depth) * jnp.abs(vectors[lanczos.depth - 1, best])
        size = jnp.maximum(state.size, jnp.max(jnp.abs(values)))
        return state._replace(values=values[best], residuals=residuals, size=size), vectors[:, best[:1]]

    def cycle(state: Restarted) -> Restarted:
        most = jnp.minimum((budget - state.num_matvecs + 1) // 2, capacity)

        def goes_on(lanczos: LanczosState) -> Array:
            found = first_two(lanczos, state)[0]
            is_open = is_rough(found) & (found.residuals[0] > epsilon(found.size.dtype) * found.size)
            return lanczos.is_short_of(most) & ((lanczos.depth < 2) | is_open)

        start = start_lanczos(state.space.basis, capacity, keep_basis=False)
        lanczos = while_loop(goes_on, lambda c: lanczos_step(multiply, lambda x: x, c), start)
        found, weights = first_two(lanczos, state)
        vector = lanczos_sum(multiply, lambda x: x, lanczos, start.current, weights)
        spent = state.num_matvecs + 2 * lanczos.depth - 1
        return found._replace(space=state.space._replace(basis=vector), num_matvecs=spent)

    def has_work(state: Restarted) -> Array:
        return (state.num_matvecs == 0) | (is_rough(state) & (state.num_matvecs + 3 <= budget))

    capacity, empty, zero = (
        max(2, min(budget, _LONGEST_RUN)),
        jnp.zeros(2, jnp.finfo(column.dtype).dtype),
        jnp.int32(0),
    )
    return while_loop(has_work, cycle, Restarted(Krylov(column, empty, zero), empty, empty, empty[0], zero))
