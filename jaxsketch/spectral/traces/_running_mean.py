"""A running mean of unbiased samples, with all that its error bar needs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator

# Rounding is the same in every sample, so their scatter does not show it. In units of ε times the size of the
# summed terms it is about 4 in short sums, and grows as a random walk in long ones: 20 at two million rows.
_ROUNDING = 4
_ROWS_PER_ROUNDING = 4096

_hypot, _maximum = (functools.partial(la.each, function) for function in (jnp.hypot, jnp.maximum))


class Tally(NamedTuple):
    """Errors are kept as roots, not squares, so that any scale of A that fits its dtype is safe."""

    mean: la.Block
    num_samples: Array
    scatter: la.Block  # √Σ |sample − mean|²
    shared: la.Block  # the error common to all samples, as an RMS
    rounding: la.Block
    num_matvecs: Array

    @property
    def sampling_error(self) -> la.Block:
        count = self.num_samples.astype(self.scatter.dtype)
        return la.where(count > 1, _hypot(self.scatter / jnp.sqrt(count * (count - 1)), self.shared), jnp.inf)

    @property
    def stderr(self) -> la.Block:
        return _hypot(self.sampling_error, self.rounding)

    def merge(self, other: "Tally") -> "Tally":
        """Pool with samples that are unbiased whatever these turned out to be."""
        count = self.num_samples + other.num_samples
        weight = other.num_samples.astype(self.scatter.dtype) / count
        gap = other.mean - self.mean
        between = abs(lax.stop_gradient(gap)) * jnp.sqrt(self.num_samples * weight)
        return Tally(
            mean=self.mean + weight * gap,
            num_samples=count,
            scatter=_hypot(_hypot(self.scatter, other.scatter), between),
            shared=_hypot((1 - weight) * self.shared, weight * other.shared),
            rounding=_maximum(self.rounding, other.rounding),
            num_matvecs=self.num_matvecs + other.num_matvecs,
        )

    def estimate(self) -> Estimate:
        is_finite = la.each(jnp.isfinite, self.mean)
        stderr = la.where(is_finite, self.stderr, jnp.nan)
        return Estimate(self.mean, stderr, self.num_matvecs, is_finite.all(), self.num_samples - 1)


def probe(key: Array, op: Operator, kind: str, count: int) -> la.Block:
    if op._layouts[1] is not None:
        return la.draw_probes(key, kind, op._rows, count, op.dtype)
    n, devices = op.shape[0], [mesh.size for mesh in map(la.mesh_of, jax.tree.leaves(op)) if mesh]
    # XLA divides the unpacking of signs only into shares of whole words. The first n rows stay the same.
    spare = -n % (32 * devices[0]) if devices and kind == "rademacher" else 0
    return la.draw_probes(key, kind, n + spare, count, op.dtype)[:n]


@pytree
class Sampler:
    """`draw(op, probes, *arrays)` gives a sample for each probe of this kind."""

    draw: Callable[..., Tally] = static()
    kind: str = static()
    arrays: tuple[Any, ...] = ()

    def __call__(self, key: Array, op: Operator, count: int) -> Tally:
        return self.draw(op, probe(key, op, self.kind, count), *self.arrays)


@pytree
class Stage:
    """A method's stored products, the estimate from them, and a way to go on without storing more."""

    stored: Any
    tally: Tally
    sampler: Sampler
    num_matvecs: int = static()


def as_result(op: Operator, values: la.Block) -> la.Block:
    """Drop the imaginary part where the structure says that it is only noise."""
    return values if op.structure == "general" else values.real


def used_columns(probes: la.Block, has_room: bool) -> Array | None:
    """Stored products may begin with columns of zeros, which are room to grow. None stands for all."""
    return la.squared(probes).sum(axis=0) > 0 if has_room else None


def only(is_used: Array | None, values: la.Block, otherwise: float = 0) -> la.Block:
    return values if is_used is None else jnp.where(is_used, values, otherwise)


def count_of(samples: la.Block, is_used: Array | None) -> Any:
    return samples.shape[-1] if is_used is None else jnp.sum(is_used, dtype=samples.real.dtype)


def tally_of(
    op: Operator,
    samples: la.Block,
    num_matvecs: Array | int,
    size: la.Block,
    shared: la.Block | float = 0.0,
    is_used: Array | None = None,
) -> Tally:
    """Summarise samples along their last axis, of which the last is always used.

    `size` is that of terms that may have cancelled in them.
    """
    samples = as_result(op, samples)
    count = count_of(samples, is_used)
    # Averaging the differences keeps a common value exact.
    last = lax.stop_gradient(samples[..., -1:])
    mean = last[..., 0] + only(is_used, samples - last).sum(axis=-1) / count
    frozen_mean, samples, size, shared = lax.stop_gradient((mean, samples, size, shared))
    scatter = la.norm(only(is_used, samples - frozen_mean[..., None]), axis=-1)
    units = (_ROUNDING**2 + op.shape[0] / _ROWS_PER_ROUNDING) ** 0.5
    rounding = max(units * la.epsilon(mean.dtype), op._coarseness / 4) * _maximum(abs(frozen_mean), size)
    shared = (la.zeros_like(scatter) + shared).astype(scatter.dtype)
    return Tally(mean, jnp.int32(count), scatter, shared, rounding, jnp.int32(num_matvecs))


def empty_tally(op: Operator, rows: la.Rows | None = None) -> Tally:
    """For a scalar, or for a vector of this form."""
    mean = as_result(op, jnp.zeros((), op.dtype) if rows is None else la.zeros(rows, 1, op.dtype)[:, 0])
    zero = abs(mean)
    return Tally(mean, jnp.int32(0), zero, zero, zero, jnp.int32(0))


def exact_tally(op: Operator, value: Array, num_matvecs: Array | int) -> Tally:
    return empty_tally(op, len(value) if value.ndim else None)._replace(
        mean=as_result(op, value),
        rounding=op._coarseness / 4 * abs(lax.stop_gradient(value)),
        num_samples=jnp.int32(np.iinfo(np.int32).max),
        num_matvecs=jnp.asarray(num_matvecs, jnp.int32),
    )
