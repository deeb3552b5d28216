"""Lanczos's recurrence A Qⱼ = Qⱼ₋₁ βⱼᴴ + Qⱼ αⱼ + Qⱼ₊₁ βⱼ₊₁ for Hermitian A, one block product a step.

The columns of the block are kept apart or joined:

- In a `LanczosState` each column has its own tridiagonal matrix. Nothing is orthogonalised again, which
  delays functions of A but does not spoil them, and no basis need be stored. A column that breaks down is
  exact, and stops.
- In a `Krylov` space they share one orthonormal basis. A direction that breaks down is replaced at random.

Nothing here has a derivative.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch.linalg._chunks import row, with_row
from jaxsketch.linalg._data_products import coarseness
from jaxsketch.linalg._dense import adjoint, bare_eigh, column_dots, epsilon, norm
from jaxsketch.linalg._loops import fori_loop, switch, while_loop
from jaxsketch.linalg._orthonormal import orthonormalize
from jaxsketch.linalg._platforms import for_platform
from jaxsketch.linalg._products import inner, matmul
from jaxsketch.linalg._seeds import branch
from jaxsketch.linalg._tree_array import (
    Block,
    TreeArray,
    columns_at,
    pad_columns,
    rows_of,
    where,
    with_columns,
    zeros,
    zeros_like,
)

Multiply = Callable[[Block], Block]

# A residual of this many rounding errors is noise.
_BREAKDOWN = 4
_SMALLEST_EIGENPROBLEM, _LARGEST_QUICK = 12, 64


def _recur(
    product: Block, current: Block, previous: Block, beta: Array, squares: Array | int = 1
) -> tuple[Array, Block]:
    """αⱼ and the residual Qⱼ₊₁ βⱼ₊₁. A vector `beta` stands for a diagonal matrix."""
    dot, times = (column_dots, operator.mul) if beta.ndim == 1 else (inner, matmul)
    residual = product - times(previous, adjoint(beta))
    alpha = dot(current, residual) / squares
    return alpha, residual - times(current, alpha)


class LanczosState(NamedTuple):
    previous: Block
    current: Block
    alphas: Array  # (capacity, columns)
    betas: Array  # (capacity + 1, columns); row j joins vector j to the one before, and is 0 past a breakdown
    basis: Block  # (capacity, n, columns), or empty
    depth: Array
    size: Array  # the largest ‖A q‖ of each column
    skew: Array  # about the largest ‖(A − Aᴴ) q‖ of each column
    # ‖q‖² as rounded. A probe's entries all round alike, and its α stands for up to n eigenvalues.
    squares: Array

    @property
    def has_ended(self) -> Array:
        return jnp.all(row(self.betas, self.depth) == 0) & (self.depth > 0)

    def is_short_of(self, depth: Array) -> Array:
        return (self.depth < depth) & ~self.has_ended

    def is_skew(self, noise: Array | float = 0.0) -> Array:
        """Whether each column shows that A is not Hermitian, allowing for this error in a product."""
        tolerance = max(epsilon(self.skew.dtype) ** 0.25, 2 * coarseness(self.skew.dtype) ** 0.5)
        return self.skew > tolerance * self.size + 16 * noise


def start_lanczos(block: Block, capacity: int, keep_basis: bool) -> LanczosState:
    """From the directions of the columns, with room for `capacity` steps."""
    lengths = norm(block, axis=0)
    empty = jnp.zeros((capacity + 1, len(lengths)), lengths.dtype)
    basis = zeros(rows_of(block), len(lengths), block.dtype, (capacity if keep_basis else 0,))
    first = block / jnp.where(lengths == 0, 1, lengths)
    squares = jnp.where(lengths == 0, 1, column_dots(first, first).real)
    return LanczosState(
        zeros_like(block), first, empty[1:], empty, basis, jnp.int32(0), empty[0], empty[0], squares
    )


def lanczos_step(multiply: Multiply, project: Multiply, c: LanczosState) -> LanczosState:
    """`project` confines the columns to a subspace."""
    product, beta = multiply(c.current), row(c.betas, c.depth)
    alpha, residual = _recur(product, c.current, c.previous, beta, c.squares)
    residual = project(residual)
    length = norm(residual, axis=0)
    size = jnp.maximum(c.size, jnp.abs(alpha) + beta + length)
    is_broken = length <= _BREAKDOWN * epsilon(size.dtype) * size
    # The entry above the diagonal should mirror β. Rounding moves it by ε‖A‖²/β.
    mismatch = jnp.sqrt(jnp.abs(column_dots(c.previous, product) - beta)) * jnp.sqrt(beta)
    return LanczosState(
        previous=c.current,
        current=where(is_broken, 0, residual / jnp.where(is_broken, 1, length)),
        alphas=with_row(c.alphas, c.depth, alpha.real),
        betas=with_row(c.betas, c.depth + 1, jnp.where(is_broken, 0, length)),
        basis=with_row(c.basis, c.depth, c.current) if len(c.basis) else c.basis,
        depth=c.depth + 1,
        size=size,
        skew=jnp.maximum(c.skew, jnp.maximum(mismatch, jnp.abs(alpha.imag))),
        squares=jnp.ones_like(c.squares),
    )


def extend_lanczos(lanczos: LanczosState, multiply: Multiply, depth: Array) -> LanczosState:
    """Go on to this depth, or until all columns break down."""
    step = partial(lanczos_step, multiply, lambda block: block)
    return while_loop(lambda c: c.is_short_of(depth), step, lanczos)


def lanczos_sum(
    multiply: Multiply, project: Multiply, c: LanczosState, first: Block, weights: Array
) -> Block:
    """Σⱼ weights[j] qⱼ for each column, or a stack of such sums if the weights have a middle axis.

    Without a stored basis, the recurrence is run again from its `first` vectors.
    """
    if len(c.basis) and weights.ndim == 2:
        return (c.basis * weights[:, None]).sum(axis=0)
    if len(c.basis):
        axes = "dc...,dfc->fc..." if isinstance(c.basis, TreeArray) else "dnc,dfc->fnc"
        return jax.tree.map(lambda q: jnp.einsum(axes, q, weights, precision=lax.Precision.HIGHEST), c.basis)

    # New αs and βs would round differently, and once a Ritz value has converged give other vectors.
    def add(j: Array, state: tuple[Block, Block, Block]) -> tuple[Block, Block, Block]:
        (previous, current, total), beta = state, row(c.betas, j + 1)
        residual = project(multiply(current) - row(c.betas, j) * previous - row(c.alphas, j) * current)
        following = where(beta == 0, 0, residual / jnp.where(beta == 0, 1, beta))
        return current, following, total + row(weights, j + 1)[..., None, :] * following

    state = zeros_like(first), first, weights[0][..., None, :] * first
    return fori_loop(jnp.int32(0), c.depth - 1, add, state)[2]


class Ritz(NamedTuple):
    """The eigenpairs of each tridiagonal matrix, ascending. Places past its end repeat the first value."""

    values: Array  # (columns, capacity)
    vectors: Array  # (columns, capacity, capacity), with zero columns past the end
    is_used: Array


def ritz_pairs(lanczos: LanczosState) -> Ritz:
    capacity = len(lanczos.alphas)
    places = jnp.arange(capacity, dtype=jnp.int32)
    is_used = (places == 0) | ((places < lanczos.depth) & (lanczos.betas[:-1].T != 0))
    scale = jnp.where(lanczos.size == 0, 1, lanczos.size)[:, None]
    # Padding lies above the spectrum, and so is sorted last.
    diagonal = jnp.where(is_used, lanczos.alphas.T / scale, 2)
    below = jnp.where(is_used, lanczos.betas[:-1].T / scale, 0)

    def solve(size: int) -> tuple[Array, Array]:
        offsets = places[:size, None] - places[:size]
        lower = jnp.where(offsets == 0, diagonal[:, :size, None], below[:, :size, None] * (offsets == 1))
        vectors, values = bare_eigh(lower, symmetrize_input=False)
        rest = (0, capacity - size)
        return jnp.pad(values, ((0, 0), rest)), jnp.pad(vectors, ((0, 0), rest, rest))

    # The depth is known only at run time, and a short run should not pay for the whole capacity.
    sizes = [capacity]
    while sizes[0] // 3 >= _SMALLEST_EIGENPROBLEM:
        sizes.insert(0, sizes[0] // 3)
    which = jnp.sum(lanczos.depth > jnp.array(sizes[:-1], jnp.int32), dtype=jnp.int32)
    values, vectors = for_platform(
        # A TPU is slow to compile each size, and a GPU solves small problems in about the time of a branch.
        lambda platform: platform == "tpu" or (platform == "gpu" and capacity <= _LARGEST_QUICK),
        lambda is_whole: solve(capacity) if is_whole else switch(which, [partial(solve, s) for s in sizes]),
    )
    return Ritz(scale * jnp.where(is_used, values, values[:, :1]), vectors * is_used[:, None], is_used)


def weight_at_zero(lanczos: LanczosState, ritz: Ritz) -> Array:
    """A bound on each column's weight on eigenvalues ≤ 0, if its nodes are all above: 1 / pₖ(0)².

    The orthonormal polynomial pₖ grows from there on. Its value is the product of the nodes over the βs. This
    is also the squared residual of conjugate gradients.
    """
    ratios = jnp.where(ritz.is_used, lanczos.betas[1:].T / jnp.abs(ritz.values), 1)
    return jnp.exp(2 * jnp.sum(jnp.log(ratios), axis=1))


def check_depths(limit: Array | int, capacity: int) -> Array:
    """Depths at which to look for convergence: from 1 up to `limit`, each √2 times the last, rounded."""
    count = max(5, (capacity * capacity).bit_length())
    shares = np.float32(2 ** (np.arange(1 - count, 1) / 2))
    return jnp.maximum(jnp.round(limit * shares).astype(jnp.int32), 1)


class Krylov(NamedTuple):
    """A @ basis[:, :size] = basis @ matrix[:, :size]. The block after `size` is multiplied next."""

    basis: Block  # (n, capacity + width), zero where not yet filled
    matrix: Array  # (capacity + width, capacity)
    size: Array

    @property
    def width(self) -> int:
        return self.matrix.shape[0] - self.matrix.shape[1]


def start_krylov(key: Array, block: Block, capacity: int) -> Krylov:
    """The span of a random block, with room for `capacity` products, which is at most n less its width."""
    width = block.shape[1]
    first = orthonormalize(key, block).q if width > 1 else block * lax.rsqrt(column_dots(block, block).real)
    basis = pad_columns(first, 0, capacity)
    return Krylov(basis, jnp.zeros((capacity + width, capacity), block.dtype), jnp.int32(0))


def extend_krylov(
    key: Array,
    space: Krylov,
    multiply: Multiply,
    is_wanted: Callable[[Krylov], Array | bool] = lambda _: True,
) -> Krylov:
    """Fill the space, for as long as `is_wanted` holds."""
    width, zero = space.width, jnp.int32(0)

    def step(space: Krylov) -> Krylov:
        basis, matrix, at = space
        before = jnp.maximum(at - width, 0)
        previous, current = (columns_at(basis, start, width) for start in (before, at))
        beta = lax.dynamic_slice(matrix, (at, before), (width, width))
        alpha, residual = _recur(multiply(current), current, previous, beta)
        new = orthonormalize(branch(key, at), residual, basis)
        column = jnp.zeros_like(new.overlap)
        for top, entries in ((before, adjoint(beta)), (at, alpha), (at + width, new.r * new.scales)):
            column = lax.dynamic_update_slice(column, entries, (top, zero))
        return Krylov(
            with_columns(basis, at + width, new.q),
            lax.dynamic_update_slice(matrix, column + new.overlap * new.scales, (zero, at)),
            at + width,
        )

    def goes_on(space: Krylov) -> Array:
        return (space.size + width <= space.matrix.shape[1]) & is_wanted(space)

    return while_loop(goes_on, step, space)
