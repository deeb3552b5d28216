"""A robust regression in whitened coordinates, and the linear algebra that its solvers share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._rows import adjoint_product, row_norms, weighted_gram

# The median of the absolute value of a standard normal.
_NORMAL_MEDIAN = 0.6744897501960817


class Problem(NamedTuple):
    """min Σ weights · ρ((b − B z) / scale) + ‖R z‖² / 2, where B is well conditioned but for columns of 0."""

    basis: Operator
    b: Array
    weights: Array
    scale_weights: Array  # those of the residuals from which a scale is estimated
    row_norms: Array  # those of B
    least_noise: Array  # above 0 if most of b is 0, where no relative error makes sense
    penalty: Array | None = None  # R

    def stiffened(self, factor: Array | float) -> "Problem":
        return self if self.penalty is None else self._replace(penalty=factor * self.penalty)

    def stretch(self, z: Array) -> Array:
        """R z, which is empty without a penalty."""
        return z[:0] if self.penalty is None else la.matmul(self.penalty, z)

    def pull(self, values: Array, z: Array) -> Array:
        """Bᵀ values − Rᵀ R z."""
        back = self.back(values)
        return back if self.penalty is None else back - la.inner(self.penalty, self.stretch(z))

    def times(self, z: Array) -> Array:
        return self.basis._matvec(z)

    def back(self, values: Array) -> Array:
        return adjoint_product(self.basis, values[:, None])[:, 0]

    def noise(self, z: Array) -> Array:
        """The rounding error of each residual."""
        return (
            la.epsilon(z.dtype) * (jnp.abs(self.b) + self.row_norms * jnp.max(jnp.abs(z))) + self.least_noise
        )


def make_problem(basis: Operator, b: Array, weights: Array, scale_weights: Array) -> Problem:
    is_mostly_zero = jnp.sum(jnp.where(b == 0, weights, 0)) >= jnp.sum(weights) / 2
    least = jnp.where(is_mostly_zero, la.epsilon(b.dtype) ** 2 * la.magnitude(b), 0)
    return Problem(basis, b, weights, scale_weights, row_norms(basis, is_scaled=True), least)


class Solved(NamedTuple):
    z: Array
    scale: Array
    curvatures: Array  # for each row, the second derivative that holds z in place
    iterations: Array
    converged: Array
    duals: Array | None = None  # of a piecewise linear loss with a penalty, between q − 1 and q


class Inverse(NamedTuple):
    """Of Bᵀ diag(curvatures) B + Rᵀ R, shifted just enough to be positive definite."""

    root: Array
    size: Array

    def __call__(self, vector: Array) -> Array:
        return la.matmul(self.root, la.inner(self.root, vector / self.size))

    def length(self, vector: Array) -> Array:
        return la.norm(la.inner(self.root, vector)) / jnp.sqrt(self.size)


def invert(problem: Problem, curvatures: Array) -> Inverse:
    size = la.magnitude(curvatures)
    gram = weighted_gram(problem.basis, curvatures / size)
    if problem.penalty is not None:
        gram += la.inner(root := problem.penalty / jnp.sqrt(size), root)
    diagonal = jnp.abs(jnp.diagonal(gram))
    lengths = jnp.sqrt(jnp.where(diagonal > 0, diagonal, la.magnitude(diagonal)))
    gram = gram / lengths / lengths[:, None] + jnp.diag(diagonal == 0)
    least = 4 * la.epsilon(gram.dtype)
    root = la.definite_root(gram, jnp.asarray(least, gram.dtype), 16, 1e4 / least)[0]
    return Inverse(la.invert_upper(root) / lengths[:, None], size)


def estimate_scale(problem: Problem, residuals: Array) -> Array:
    """The median absolute residual, made consistent for normal noise."""
    return la.weighted_median(jnp.abs(residuals), problem.scale_weights) / _NORMAL_MEDIAN
