"""A running mean of unbiased samples, with all that its error bar needs."""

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


class Tally(NamedTuple):
    """Errors are kept as roots, not squares, so that any scale of A that fits its dtype is safe."""

    mean: Array
    num_samples: Array
    scatter: Array  # √Σ |sample − mean|²
    shared: Array  # the error common to all samples, as an RMS
    rounding: Array
    num_matvecs: Array

    @property
    def sampling_error(self) -> Array:
        count = self.num_samples.astype(self.scatter.dtype)
        return jnp.where(
            count > 1, jnp.hypot(self.scatter / jnp.sqrt(count * (count - 1)), self.shared), jnp.inf
        )

    @property
    def stderr(self) -> Array:
        return jnp.hypot(self.sampling_error, self.rounding)

    def merge(self, other: "Tally") -> "Tally":
        """Pool with samples that are unbiased whatever these turned out to be."""
        count = self.num_samples + other.num_samples
        weight = other.num_samples.astype(self.scatter.dtype) / count
        gap = other.mean - self.mean
        between = jnp.abs(lax.stop_gradient(gap)) * jnp.sqrt(self.num_samples * weight)
        return Tally(
            mean=self.mean + weight * gap,
            num_samples=count,
            scatter=jnp.hypot(jnp.hypot(self.scatter, other.scatter), between),
            shared=jnp.hypot((1 - weight) * self.shared, weight * other.shared),
            rounding=jnp.maximum(self.rounding, other.rounding),
            num_matvecs=self.num_matvecs + other.num_matvecs,
        )

    def estimate(self) -> Estimate:
        is_finite = jnp.isfinite(self.mean)
        stderr = jnp.where(is_finite, self.stderr, jnp.nan)
        return Estimate(self.mean, stderr, self.num_matvecs, jnp.all(is_finite), self.num_samples - 1)


def probe(key: Array, op: Operator, kind: str, count: int) -> Array:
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


def as_result(op: Operator, values: Array) -> Array:
    """Drop the imaginary part where the structure says that it is only noise."""
    return values if op.structure == "general" else values.real


def used_columns(probes: Array, has_room: bool) -> Array | None:
    """Stored products may begin with columns of zeros, which are room to grow. None stands for all."""
    return jnp.sum(la.squared(probes), axis=0) > 0 if has_room else None


def only(is_used: Array | None, values: Array, otherwise: float = 0) -> Array:
    return values if is_used is None else jnp.where(is_used, values, otherwise)


def count_of(samples: Array, is_used: Array | None) -> Any:
    return samples.shape[-1] if is_used is None else jnp.sum(is_used, dtype=samples.real.dtype)


def tally_of(
    op: Operator,
    samples: Array,
    num_matvecs: Array | int,
    size: Array,
    shared: Array | float = 0.0,
    is_used: Array | None = None,
) -> Tally:
    """Summarise samples along their last axis, of which the last is always used.

    `size` is that of terms that may have cancelled in them.
    """
    samples = as_result(op, samples)
    count = count_of(samples, is_used)
    # Averaging the differences keeps a common value exact.
    last = lax.stop_gradient(samples[..., -1:])
    mean = last[..., 0] + jnp.sum(only(is_used, samples - last), axis=-1) / count
    frozen_mean, samples, size, shared = lax.stop_gradient((mean, samples, size, shared))
    scatter = la.norm(only(is_used, samples - frozen_mean[..., None]), axis=-1)
    units = (_ROUNDING**2 + op.shape[0] / _ROWS_PER_ROUNDING) ** 0.5
    rounding = max(units * la.epsilon(mean.dtype), op._coarseness / 4) * jnp.maximum(
        jnp.abs(frozen_mean), size
    )
    shared = jnp.broadcast_to(jnp.asarray(shared, scatter.dtype), scatter.shape)
    return Tally(mean, jnp.int32(count), scatter, shared, rounding, jnp.int32(num_matvecs))


def empty_tally(op: Operator, shape: tuple[int, ...]) -> Tally:
    mean = as_result(op, jnp.zeros(shape, op.dtype))
    zero = jnp.abs(mean)
    return Tally(mean, jnp.int32(0), zero, zero, zero, jnp.int32(0))


def exact_tally(op: Operator, value: Array, num_matvecs: Array | int) -> Tally:
    return empty_tally(op, value.shape)._replace(
        mean=as_result(op, value),
        rounding=op._coarseness / 4 * jnp.abs(lax.stop_gradient(value)),
        num_samples=jnp.int32(np.iinfo(np.int32).max),
        num_matvecs=jnp.asarray(num_matvecs, jnp.int32),
    )
