"""The real numbers as a field, in which numbers within a tolerance are equal."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data, as_float_array
from jaxsketch._internal._checks import check_real, is_traced
from jaxsketch._internal._public import public
from jaxsketch.fields._elements import as_dense
from jaxsketch.fields._field import Field, check_exponent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Reals(Field):
    """Floating-point numbers, for the algorithms that work over any field. `REALS` has the default tolerance.

    Elimination pivots on the largest entry, and takes what is left for 0 once it is below `rtol` times the
    largest entry of the matrix. For large real systems, `jax.numpy.linalg` is far faster.

    Attributes:
        rtol: By default 1e-4 in float32, and 1e-10 in float64.
    """

    rtol: float | None = None
    order = math.inf

    def __post_init__(self) -> None:
        if self.rtol is not None:
            if is_traced(self.rtol) or check_real("rtol", self.rtol, 0) >= 1:
                raise ValueError(f"rtol={self.rtol!r} must be a Python number below 1, such as 1e-4.")
            object.__setattr__(self, "rtol", float(self.rtol))

    def __repr__(self) -> str:
        return "REALS" if self.rtol is None else f"Reals(rtol={self.rtol:g})"

    @public
    def power(self, a: Any, exponent: Any) -> Array:
        a, exponent = self._checked("a", a), check_exponent(exponent)
        return self._only_if((a != 0) | (exponent >= 0), a**exponent)

    def _checked(self, name: str, values: Any) -> Array:
        values = as_dense(name, values)
        # A plain number takes the precision of what it meets.
        if _is_number(values):
            return jnp.asarray(float(values))
        return (as_data if values.ndim == 2 else as_float_array)(name, values)

    def _is_defined(self, a: Array) -> Array:
        return jnp.isfinite(a)

    def _only_if(self, is_defined: Array, a: Array) -> Array:
        return jnp.where(is_defined, a, jnp.nan)

    def _random(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape)

    def _add(self, a: Array, b: Array) -> Array:
        return a + b

    def _subtract(self, a: Array, b: Array) -> Array:
        return a - b

    def _multiply(self, a: Array, b: Array) -> Array:
        return a * b

    def _divide(self, a: Array, b: Array) -> Array:
        return a / b

    def _sum(self, a: Array, axes: tuple[int, ...]) -> Array:
        return a.sum(axes)

    def _product(self, A: Array, B: Array) -> Array:
        return la.matmul(A, B)

    def _is_near(self, a: Array, b: Array, scale: Any = 0) -> Array:
        sizes = jnp.maximum(jnp.maximum(self._size(a), self._size(b)), scale)
        return (self._size(a - b) <= self._tolerance(sizes)) & jnp.isfinite(sizes)

    def _size(self, a: Array) -> Array:
        return jnp.abs(lax.stop_gradient(a))

    def _tolerance(self, scale: Any) -> Any:
        default = 1e-10 if jnp.finfo(scale.dtype).bits > 32 else 1e-4
        return (default if self.rtol is None else self.rtol) * scale


def _is_number(values: Any) -> bool:
    return not isinstance(values, jax.Array) and values.ndim == 0 and values.dtype.itemsize == 8


REALS = Reals()
