"""The result of a randomized estimator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._internal._checks import check_level
from jaxsketch._internal._public import expect, form_of, public

# Degrees of freedom at which Student's t is the normal distribution.
MANY_SAMPLES = 2**31 - 2
_TABLED = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A value with its uncertainty. It is a pytree, so it passes through jit and vmap.

    Attributes:
        value: The estimate: a scalar, an array or a pytree of arrays. Only this field has a derivative.
        stderr: The estimated root-mean-square error of each entry of `value`, from sampling and rounding.
            It is infinite after a single sample, and 0 only for sums of entries that lose no digits.
        num_matvecs: The products spent.
        converged: Whether the value is finite and the tolerance, if one was given, was met.
        degrees_of_freedom: Those of the Student's t distribution behind `interval`.
    """

    value: Any
    stderr: Any
    num_matvecs: Array
    converged: Array
    degrees_of_freedom: Array

    @public
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval (low, high) for each entry of the value.

        Its coverage is approximate, as for any t interval. For a complex value, `low` and `high` are
        opposite corners of a square: they bound the real and the imaginary part.
        """
        expect(form_of(self.value))
        return _interval(self, check_level(level))


def exact_estimate(value: Array, num_matvecs: int, rounding: Array | float = 0.0) -> Estimate:
    """For a value from the whole matrix, whose only error is rounding."""
    stderr = lax.stop_gradient(jnp.where(jnp.isfinite(value), rounding, jnp.nan)).astype(value.real.dtype)
    converged = jnp.all(jnp.isfinite(stderr))
    return Estimate(value, stderr, jnp.int32(num_matvecs), converged, jnp.int32(MANY_SAMPLES))


@jax.jit(static_argnames="level")
def _interval(estimate: Estimate, level: float) -> tuple[Any, Any]:
    quantile = student_quantile(level, estimate.degrees_of_freedom)

    def half_width(value: Array, stderr: Array) -> Array:
        # Axes that vmap added come first.
        width = jnp.expand_dims(quantile, range(quantile.ndim, stderr.ndim)).astype(stderr.dtype) * stderr
        return jax.lax.complex(width, width) if jnp.iscomplexobj(value) else width

    widths = jax.tree.map(half_width, estimate.value, estimate.stderr)
    return jax.tree.map(jnp.subtract, estimate.value, widths), jax.tree.map(jnp.add, estimate.value, widths)


def student_quantile(level: float, degrees_of_freedom: Array) -> Array:
    """The t with P(|T| ≤ t) = level. JAX has no such function, and the degrees of freedom are traced."""
    from scipy.special import stdtrit

    # Past the table the quantile is a parabola in 1/dof, through its values at 1, 1/2 and 0 of these units.
    table = stdtrit(np.append(np.arange(1, _TABLED + 1), [2 * _TABLED, MANY_SAMPLES]), (1 + level) / 2)
    parabola = np.polyfit([1, 0.5, 0], table[-3:], 2)
    dof = jnp.maximum(degrees_of_freedom, 1)
    x = _TABLED / dof
    beyond = (parabola[0].item() * x + parabola[1].item()) * x + parabola[2].item()
    return jnp.where(dof > _TABLED, beyond, jnp.asarray(table)[jnp.minimum(dof, _TABLED) - 1])
