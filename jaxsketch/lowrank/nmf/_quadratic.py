"""The squared loss as a quadratic in one factor, for a table with weights or for any operator."""

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._table import Factors, Table, with_side
from jaxsketch.lowrank.continuous._starts import tempered
from jaxsketch.operators import Operator
from jaxsketch.operators._algebra import _Scaled
from jaxsketch.operators._blocks import map_columns
from jaxsketch.operators._rows import dense_matrix
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._sparse import SparseOperator

# A stored entry of a sparse matrix costs as much as so many of a dense one.
_GATHER_COST = 16


def apply_gram(gram: Array, x: Array) -> Array:
    """For one Gram matrix, or for one in each column."""
    return la.matmul(gram, x) if gram.ndim == 2 else la.gram_times(gram, x)


@pytree
class Weighted:
    table: Table

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape

    def cost(self, rank: int) -> int:
        """Of `quadratic`, in multiplications for each component."""
        return self.table.values.size * (rank + 8)

    def quadratic(self, basis: Array, side: int) -> tuple[Array, Array]:
        """G and b for which the loss is Σ xᵀ G x − 2 bᵀ x over the columns x of a side, plus a constant."""
        squares = self.table.weigh(self.table.weigh(1.0))
        return self.table.grams(squares, basis, side), self.table.times(
            squares * self.table.filled, basis, side
        )

    def curvature(self, x: Array, basis: Array, side: int) -> Array:
        """G x, without the rounding of G."""
        fitted = self.table.fitted(with_side((basis, basis), side, x))
        return self.table.times(self.table.weigh(self.table.weigh(fitted)), basis, side)

    def pulls_along(self, directions: Array, factors: Factors, side: int) -> Array:
        """The products of b − G x with (k, k, columns) directions, without the rounding of b or G."""
        pull = self.table.times(self.table.weigh(self.table.residuals(factors)), factors[1 - side], side)
        return jnp.sum(directions * pull, axis=1)

    def energy(self) -> Array:
        return jnp.sum(self.table.weigh(self.table.values) ** 2)

    def loss(self, factors: Factors) -> Array:
        return jnp.sum(self.table.residuals(factors) ** 2)

    def guide(self) -> Operator:
        """A full matrix from which to take a start."""
        return self.table.operator(tempered(self.table, self.table.filled))


@pytree
class Whole:
    """The matrix `op` / `divisor`, all of whose entries count alike. `squares` is the square of its norm."""

    op: Operator
    divisor: Array
    squares: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.op.shape

    def cost(self, rank: int) -> int:
        return self.size

    def quadratic(self, basis: Array, side: int) -> tuple[Array, Array]:
        return la.matmul(basis, basis.T), (self.op.H if side else self.op)._matmat(basis.T).T / self.divisor

    def curvature(self, x: Array, basis: Array, side: int) -> Array:
        return la.matmul(basis, la.inner(basis, x))

    def pulls_along(self, directions: Array, factors: Factors, side: int) -> Array:
        basis = factors[1 - side]
        images = la.matmul(directions[:, :, 0], basis)
        return self.quadratic(images, side)[1] - la.matmul(la.matmul(images, basis.T), factors[side])

    def energy(self) -> Array:
        return self.squares

    def loss(self, factors: Factors) -> Array:
        matrix = dense_matrix(self.op)
        if matrix is not None:
            return jnp.sum((matrix / self.divisor - la.matmul(factors[0].T, factors[1])) ** 2)
        gram, b = self.quadratic(factors[1], 0)
        return jnp.maximum(self.squares + jnp.sum(factors[0] * (la.matmul(gram, factors[0]) - 2 * b)), 0)

    def guide(self) -> Operator:
        return _Scaled(1 / self.divisor, self.op)


@pytree
class Ridged:
    plain: Weighted | Whole
    ridge: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def cost(self, rank: int) -> int:
        return self.plain.cost(rank)

    def quadratic(self, basis: Array, side: int) -> tuple[Array, Array]:
        gram, b = self.plain.quadratic(basis, side)
        return (gram.T + self.ridge * jnp.eye(len(basis), dtype=gram.dtype)).T, b

    def curvature(self, x: Array, basis: Array, side: int) -> Array:
        return self.plain.curvature(x, basis, side) + self.ridge * x

    def pulls_along(self, directions: Array, factors: Factors, side: int) -> Array:
        penalty = self.ridge * jnp.sum(directions * factors[side], axis=1)
        return self.plain.pulls_along(directions, factors, side) - penalty

    def energy(self) -> Array:
        return self.plain.energy()

    def loss(self, factors: Factors) -> Array:
        return self.plain.loss(factors) + self.ridge * sum(jnp.sum(f * f) for f in factors)

    def guide(self) -> Operator:
        return self.plain.guide()


Model = Weighted | Whole | Ridged


def whole(key: Array, op: Operator) -> Whole:
    """At unit scale."""
    size = _GATHER_COST * op.values.size if isinstance(op, SparseOperator) else op.shape[0] * op.shape[1]
    return Whole(op, *_measured(key, op), size)


def _measured(key: Array, op: Operator) -> tuple[Array, Array]:
    """An operator that stores no entries is read once, for its norm."""
    values = op.merged[0] if isinstance(op, SparseOperator) else dense_matrix(op)
    if values is not None:
        divisor = la.magnitude(values)
        return divisor, jnp.sum((values / divisor) ** 2)
    divisor = la.magnitude(op._matmat(la.draw_probes(key, "gaussian", op.shape[1], 1, op.dtype)))
    squares = map_columns(op, lambda columns, _: jnp.sum((columns / divisor) ** 2, axis=0))
    return divisor, jnp.sum(squares)


def compressed(u: Array, s: Array, vh: Array) -> Whole:
    """From a truncated SVD of unit scale."""
    return Whole(from_dense(u * s) @ from_dense(vh), jnp.ones((), s.dtype), jnp.sum(s * s), u.size + vh.size)
