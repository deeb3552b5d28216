"""From one guess of a sketched left factor to factors and their loss: the kernels of `guess_sketch`."""

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._irls_step import step
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.schemes._median_regression import least_squares, median_regression

# Guesses are ranked after so many steps of a regression.
_STEPS = 12


def regress(table: Table, objective: Objective, right: Array) -> Array:
    """The left factor for `right`, roughly, at a fixed cost."""

    def advance(i: Array, factors: Factors) -> Factors:
        return step(table, objective, factors, 0, 2 * 0.4 ** i.astype(table.dtype)).factors

    start = jnp.zeros((len(right), table.shape[0]), table.dtype), right
    return la.fori_loop(jnp.int32(0), jnp.int32(2 if objective.p == 2 else _STEPS), advance, start)[0]


@pytree
class Guesser:
    """What turns a row of the search space into factors, for a problem of unit scale."""

    table: Table
    objective: Objective
    grid: Array
    rank: int = static()

    def right(self, guess: Array) -> Array:
        raise NotImplementedError

    def left(self, right: Array) -> Array:
        return regress(self.table, self.objective, right)

    def factors(self, guess: Array) -> Factors:
        right = self.right(guess)
        right = right / la.magnitude(right, axis=1)
        return self.left(right), right


def score(guess: Array, guesser: Guesser) -> Array:
    return guesser.objective.score(guesser.table, guesser.factors(guess))


@pytree
class Sketched(Guesser):
    """A guess holds S diag(w) U for each column w of a basis of the weights; `mixture` gives the others."""

    targets: Array  # S (W ∘ A), of shape (m, d)
    scales: Array  # for each row of S, the size that the grid's 1 stands for
    mixture: Array  # (basis size, d)

    def right(self, guess: Array) -> Array:
        guessed = self.grid[guess].reshape(self.rank, len(self.targets), -1) * self.scales
        designs = la.matmul(guessed, self.mixture)
        return (least_squares if self.objective.p == 2 else median_regression)(designs, self.targets)


@pytree
class TwoSided(Sketched):
    """The regression for U is not convex, and is sketched from the right instead."""

    sketch: Array  # Tᵀ, of shape (t, d)

    def left(self, right: Array) -> Array:
        designs = la.matmul(right[:, None] * self.sketch, self.table.weigh(1.0).T)
        return median_regression(designs, la.matmul(self.sketch, self.table.weigh(self.table.values).T))


@pytree
class Sampled(Guesser):
    """A guess holds the sampled rows, the factor that S gives each, and their rows of U."""

    row_scales: Array
    size: int = static()

    def right(self, guess: Array) -> Array:
        rows, scales, entries = jnp.split(guess, (self.size, 2 * self.size))
        weights = self.table.weigh(1.0)[rows] * self.row_scales[scales][:, None]
        sampled = Table(self.table.values[rows].T, weights.T)
        return regress(sampled, self.objective, self.grid[entries].reshape(self.rank, self.size))


def sketch_scales(S: Array, basis: Array, values: Array) -> Array:
    """The size of each row of S diag(w) A, which bounds that of a guess. Heavy tails set them far apart."""
    sizes = jnp.max(jnp.abs(la.matmul(S[:, None] * basis.T, values)), axis=(1, 2))
    return jnp.maximum(sizes, la.epsilon(S.dtype) * la.magnitude(sizes))[:, None]
