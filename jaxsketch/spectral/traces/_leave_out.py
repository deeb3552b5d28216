"""Leaving one or two probes out of a basis, and the error that leave-one-out samples share.

If Y = Q R, then the columns of Y other than the i-th span all of Q but the direction Q sᵢ, where sᵢ is
column i of R⁻ᴴ. Leaving out column j as well removes sⱼ too.

Let tᵢ be the estimate that tests with probe i and deflates with the others, and dᵢⱼ its change when probe j
is left out too. The tᵢ are correlated, so their scatter understates the error of their mean. Since tᵢ is
unbiased given the other probes, Cov(tᵢ, tⱼ) = E[dᵢⱼ d̄ⱼᵢ], and Var(mean) = E[s²]/k + Cov(tᵢ, tⱼ) for the
sample variance s² of the k estimates. Both terms can be estimated without another product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.spectral.traces._running_mean import count_of, only


def removed_directions(r: Array) -> Array:
    """The unit vectors sᵢ, as columns."""
    return unit_columns(la.adjoint(la.invert_upper(r)))[0]


def unit_columns(square: Array) -> tuple[Array, Array]:
    """Also their lengths. Here and below, the diagonal of a product is one kernel, where sums are three."""
    lengths = jnp.sqrt(la.diagonal(la.inner(square, square)).real)
    return square / lengths, lengths


class Pairs:
    """Projections on span(sᵢ, sⱼ) for all pairs at once; entry [i, j] of each result belongs to that pair."""

    def __init__(self, directions: Array) -> None:
        self._directions = directions
        self._cosines = la.inner(directions, directions)
        # The floor serves i = j, which is never used, and directions that are parallel to rounding error.
        self._sines_squared = jnp.maximum(1 - la.squared(self._cosines), 64 * la.epsilon(directions.dtype))

    def coordinates(self, vectors: Array) -> tuple[Array, Array]:
        """x and y such that x sᵢ + y sⱼ is the projection of column i of `vectors`."""
        first, second = self.dots(vectors)
        y = (second - self._cosines.conj() * first) / self._sines_squared
        return first - self._cosines * y, y

    def dots(self, vectors: Array) -> tuple[Array, Array]:
        """sᵢᴴ v and sⱼᴴ v, where v is column i of `vectors`."""
        dots = la.inner(self._directions, vectors)
        return la.diagonal(dots)[:, None], dots.T

    def compress(self, matrix: Array) -> Array:
        """All sᵢᴴ M sⱼ."""
        return la.inner(self._directions, la.matmul(matrix, self._directions))

    def trace(self, compressed: Array) -> Array:
        """The trace of a compressed matrix on the span."""
        own = la.diagonal(compressed)
        cross = self._cosines.conj() * compressed + self._cosines * compressed.T
        return (own[:, None] + own - cross) / self._sines_squared

    def projected_squared(self, dots: Array) -> Array:
        """The squared length of the projection of vector i, given dots[j, i] = sⱼᴴ vᵢ."""
        first = la.diagonal(dots)[:, None]
        return la.squared(first) + la.squared(dots.T - self._cosines.conj() * first) / self._sines_squared


def quadratic_form(compressed: Array, x: Array, y: Array) -> Array:
    """vᴴ M v for v = x sᵢ + y sⱼ."""
    own = la.diagonal(compressed)
    cross = x.conj() * y
    return (
        la.squared(x) * own[:, None] + la.squared(y) * own + cross * compressed + cross.conj() * compressed.T
    )


class LeftOut(NamedTuple):
    """A quantity for each probe i: with that probe left out, and at [i, j] with probe j left out too."""

    singly: Array
    paired: Array


class Remainder(NamedTuple):
    """The probes, projected off the basis of the others. Column or entry i belongs to probe i.

    A projected probe is p + Q v: p is orthogonal to all of Q, and v lies along the directions left out.
    """

    directions: Array
    core: Array  # Qᴴ A Q
    along: Array  # Qᴴ ω
    forward: Array  # Qᴴ A p
    backward: Array  # Qᴴ Aᴴ p
    outside: Array  # pᴴ A p
    outside_length: Array  # pᴴ p
    dimension: Array | float | None  # that of the space of p, if probes are rescaled

    def forms(self) -> LeftOut:
        """(p + Q v)ᴴ A (p + Q v)."""
        pairs = Pairs(self.directions)
        compressed = pairs.compress(self.core)
        (forward_i, forward_j), (backward_i, backward_j) = pairs.dots(self.forward), pairs.dots(self.backward)
        x = pairs.dots(self.along)[0]
        singly = (x.conj() * forward_i + x * backward_i.conj())[:, 0] + la.squared(x[:, 0]) * la.diagonal(
            compressed
        )
        x, y = pairs.coordinates(self.along)
        mixed = x.conj() * forward_i + y.conj() * forward_j + x * backward_i.conj() + y * backward_j.conj()
        return LeftOut(
            self.outside + singly, self.outside[:, None] + mixed + quadratic_form(compressed, x, y)
        )

    def rescale(self, forms: LeftOut) -> LeftOut:
        """The forms for probes of the expected length, which is unbiased if they are rotation-invariant."""
        if self.dimension is None:
            return forms
        dots = la.inner(self.directions, self.along)
        singly = self.outside_length + la.squared(la.diagonal(dots))
        paired = self.outside_length[:, None] + Pairs(self.directions).projected_squared(dots)
        return LeftOut(
            forms.singly * ((self.dimension + 1) / singly), forms.paired * ((self.dimension + 2) / paired)
        )


def shared_error(samples: Array, paired: Array, is_used: Array | None = None) -> Array:
    """√Cov(tᵢ, tⱼ) at unit scale, from the tᵢ and the estimates that leave out probe j too, at [i, j]."""
    is_pair, k = ~jnp.eye(len(samples), dtype=bool), count_of(samples, is_used)
    if is_used is not None:
        is_pair &= is_used & is_used[:, None]
    changes = jnp.where(is_pair, samples[:, None] - paired, 0)
    covariance = jnp.sum(la.diagonal(la.matmul(changes, changes.conj()))).real / (k * (k - 1))
    return bounded_shared_error(covariance, samples, is_used)


def bounded_shared_error(covariance: la.Block, samples: la.Block, is_used: Array | None = None) -> la.Block:
    """Its root, but at most the standard deviation of the samples.

    When the rank is just k − 1, leaving two out loses a direction that leaving one out does not. The dᵢⱼ are
    then huge, and the mean of their products is noise.
    """
    return la.each(
        lambda c, most: jnp.sqrt(jnp.fmin(jnp.maximum(c, 0), most)), covariance, variance(samples, is_used)
    )


def variance(samples: la.Block, is_used: Array | None = None) -> la.Block:
    """Along the last axis, at unit scale."""
    count = count_of(samples, is_used)
    mean = only(is_used, samples).sum(axis=-1, keepdims=True) / count
    return la.squared(only(is_used, samples - mean)).sum(axis=-1) / (count - 1)
