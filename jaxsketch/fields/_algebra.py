"""Elementwise arithmetic and products. Public methods check and compile; private ones are for kernels."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_tuple

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._public import public
from jaxsketch.fields._elements import UNDEFINED, as_elements


class Algebra:
    """A set with a sum and a product: `GF(q)`, `BOOLEAN` or `REALS`. Do not subclass it.

    It is hashable and a pytree without leaves, so it passes through jit either way. Elements are plain
    arrays: int32 from 0 to `order` − 1, or floats for the reals, whose `order` is infinite. Any other value
    is refused with its position. Where no error can be raised, as under jit or for one matrix of a stack, a
    result that does not exist is −1, or NaN for the reals, and so is all that is computed from it.
    """

    order: Any

    @public
    def asarray(self, values: Any) -> Array:
        """The values, checked, as an array of elements."""
        return self._checked("values", values)

    @public
    def random(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Uniform elements; for the reals, standard normal ones."""
        sizes = tuple(check_count("shape", size, 0) for size in np.ravel(np.array(shape, object)))
        return self._random(check_key(key), sizes)

    @public
    def add(self, a: Any, b: Any) -> Array:
        """a + b. The arguments of all elementwise methods broadcast."""
        return self._elementwise("_add", a=a, b=b)

    @public
    def multiply(self, a: Any, b: Any) -> Array:
        """a · b."""
        return self._elementwise("_multiply", a=a, b=b)

    @public
    def equal(self, a: Any, b: Any) -> Array:
        """Whether a = b; for the reals, to within `rtol` times the larger."""
        return _equal(self, self._checked("a", a), self._checked("b", b))

    @public
    def sum(self, a: Any, axis: int | tuple[int, ...] | None = None) -> Array:
        """The sum along some axes, or of all."""
        a = self._checked("a", a)
        return _sum(self, a, normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim))

    @public
    def matmul(self, A: Any, B: Any) -> Array:
        """A @ B, for vectors, matrices and stacks of them, as in NumPy."""
        A, B = self._checked("A", A), self._checked("B", B)
        if 0 in (A.ndim, B.ndim) or A.shape[-1] != B.shape[-min(2, B.ndim)]:
            raise ValueError(f"Cannot multiply shapes {A.shape} and {B.shape}: the inner sizes differ.")
        return _matmul(self, A, B)

    def _elementwise(self, method: str, **operands: Any) -> Array:
        arrays = [self._checked(name, values) for name, values in operands.items()]
        np.broadcast_shapes(*(array.shape for array in arrays))
        return elementwise(self, method, *arrays)

    @property
    def _is_exact(self) -> bool:
        return self.order != math.inf

    def _checked(self, name: str, values: Any) -> Array:
        return as_elements(name, values, self)

    def _is_defined(self, a: Array) -> Array:
        return a >= 0

    def _only_if(self, is_defined: Array, a: Array) -> Array:
        return jnp.where(is_defined, a, UNDEFINED)

    def _random(self, key: Array, shape: tuple[int, ...]) -> Array:
        return la.uniform_below(key, shape, self.order)

    def _add(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def _multiply(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def _is_near(self, a: Array, b: Array, scale: Any = 0) -> Array:
        """Equality. For the reals the tolerance is relative to `scale` as well."""
        return a == b

    def _sum(self, a: Array, axes: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _product(self, A: Array, B: Array) -> Array:
        """Of two matrices with an inner size above 0."""
        raise NotImplementedError

    def _dot(self, a: Array, b: Array) -> Array:
        """Σ a[k] · b[k], broadcast, and summed in order. It suits a short first axis."""

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return self._add(total, self._multiply(*pair)), None

        zeros = jnp.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), jnp.result_type(a, b))
        return la.scan(add, zeros, (a, b))[0]


class Arithmetic(Algebra):
    """The elementwise part of a `Field`."""

    @public
    def negative(self, a: Any) -> Array:
        """−a."""
        return self._elementwise("_negative", a=a)

    @public
    def subtract(self, a: Any, b: Any) -> Array:
        """a − b."""
        return self._elementwise("_subtract", a=a, b=b)

    @public
    def reciprocal(self, a: Any) -> Array:
        """1 / a, which does not exist for 0."""
        return self.divide(1, a)

    @public
    def divide(self, a: Any, b: Any) -> Array:
        """a / b, which does not exist for b = 0."""
        return self._elementwise("_quotient", a=a, b=b)

    def power(self, a: Any, exponent: Any) -> Array:
        """a to an integer power, which may be negative or an array. 0⁰ is 1."""
        raise NotImplementedError

    def _negative(self, a: Array) -> Array:
        return self._subtract(jnp.zeros_like(a), a)

    def _subtract(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def _divide(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def _quotient(self, a: Array, b: Array) -> Array:
        return self._only_if(b != 0, self._divide(a, jnp.where(b == 0, 1, b)))

    def _size(self, a: Array) -> Array:
        """How good each is as a pivot."""
        return jnp.minimum(a, 1)

    def _tolerance(self, scale: Any) -> Any:
        """The largest size that counts as 0 beside entries of this size."""
        return 0


@jax.jit(static_argnums=1)
def elementwise(algebra: Algebra, method: str, *operands: Array) -> Array:
    """A private method of the algebra, on operands that have been checked."""
    is_defined = functools.reduce(jnp.logical_and, map(algebra._is_defined, operands))
    return algebra._only_if(is_defined, getattr(algebra, method)(*operands))


@jax.jit
def _equal(algebra: Algebra, a: Array, b: Array) -> Array:
    return algebra._is_near(a, b) & algebra._is_defined(a) & algebra._is_defined(b)


@jax.jit(static_argnums=2)
def _sum(algebra: Algebra, a: Array, axes: tuple[int, ...]) -> Array:
    return algebra._only_if(algebra._is_defined(a).all(axes), algebra._sum(a, axes))


@jax.jit
def _matmul(algebra: Algebra, A: Array, B: Array) -> Array:
    def single(A: Array, B: Array) -> Array:
        if not A.size or not B.size:
            return jnp.zeros((len(A), B.shape[1]), jnp.result_type(A, B))
        is_defined = algebra._is_defined(A).all(1)[:, None] & algebra._is_defined(B).all(0)
        return algebra._only_if(is_defined, algebra._product(A, B))

    product = jnp.vectorize(single, signature="(n,k),(k,d)->(n,d)")(
        A[None] if A.ndim == 1 else A, B[:, None] if B.ndim == 1 else B
    )
    return product.squeeze((-2,) * (A.ndim == 1) + (-1,) * (B.ndim == 1))
