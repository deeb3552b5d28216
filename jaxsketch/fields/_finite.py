"""GF(q) in 32-bit arithmetic."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_array, is_traced, module_for
from jaxsketch._internal._public import public
from jaxsketch.fields._conway import conway_polynomial, factorize, power_tables
from jaxsketch.fields._field import Field, check_exponent

_MOST_TABULATED = 2**16
# float32 holds every whole number up to here.
_EXACT_SUM = 2**24
_MOST_INNER = 2048
_MOST_SUMMED = 2**23


@dataclasses.dataclass(frozen=True, repr=False)
class FiniteField(Field):
    """The field of `order` = `characteristic` ** `degree` elements. Make one with `GF`."""

    characteristic: int
    degree: int

    @property
    def order(self) -> int:
        return self.characteristic**self.degree

    @property
    def modulus(self) -> tuple[int, ...]:
        """The coefficients of its Conway polynomial, from the highest power down."""
        return conway_polynomial(self.characteristic, self.degree)

    def __repr__(self) -> str:
        return f"GF({self.order})"

    @public
    def power(self, a: Any, exponent: Any) -> Array:
        exponent, units = check_exponent(exponent), self.order - 1
        sign = 1 * (exponent > 0) - 1 * (exponent < 0)
        lib = module_for(exponent)
        return _power(self, self._checked("a", a), lib.asarray(exponent % units, np.int32), sign)

    def _raised(self, a: Array, exponent: Any) -> Array:
        length = self.order.bit_length()

        def step(done: Array, result: Array) -> Array:
            result = self._multiply(result, result)
            bit = jnp.asarray(exponent, jnp.int32) >> (length - 1 - done).astype(jnp.int32) & 1
            return self._multiply(result, jnp.where(bit == 1, a, 1))

        return la.fori_loop(
            0, length, step, jnp.ones(np.broadcast_shapes(a.shape, np.shape(exponent)), a.dtype)
        )

    def _divide(self, a: Array, b: Array) -> Array:
        if self.order > _MOST_TABULATED:
            return self._multiply(a, self._raised(b, self.order - 2))
        return self._multiply(a, look_up(_reciprocals(self.characteristic, self.degree), b))

    # An element is Σ digit · place, where a place is an element and a digit a whole number below 256. Sums
    # of digits are plain sums, so products and scatters run on the hardware's own.

    @property
    def _radix(self) -> int:
        return min(self.characteristic, 256)

    @property
    def _places(self) -> np.ndarray:
        return np.array([self._radix**i for i in range(16) if self._radix**i < self.order], np.int32)

    def _digits(self, a: Array) -> Array:
        """Along a new first axis."""
        if len(self._places) == 1:
            return a[None]
        return jnp.stack([remainder(lax.div(a, place), self._radix) for place in self._places])

    def _from_sums(self, sums: Array) -> Array:
        """The element for sums of digits, along the first axis."""
        sums = remainder(sums, self.characteristic)
        if len(sums) == 1:
            return sums[0]
        places = jnp.expand_dims(self._places, range(1, sums.ndim))
        if self.degree > 1:
            return (sums * places).sum(0, dtype=jnp.int32)
        return functools.reduce(self._add, self._multiply(sums, places))

    def _sum(self, a: Array, axes: tuple[int, ...]) -> Array:
        # `lax.reduce` with this field's sum would be shorter, but can crash the compiler of jaxlib 0.10.
        length = math.prod(a.shape[axis] for axis in axes)
        a = jnp.moveaxis(a, axes, range(len(axes)))
        a = a.reshape(length, *a.shape[len(axes) :])
        if length > _MOST_SUMMED:
            a = jnp.pad(a, [(0, -length % _MOST_SUMMED)] + [(0, 0)] * (a.ndim - 1))
            a = self._sum(a.reshape(-1, _MOST_SUMMED, *a.shape[1:]), (1,))
        return self._from_sums(self._digits(a).sum(1, dtype=jnp.int32))

    def _product(self, A: Array, B: Array) -> Array:
        (n, k), d, m = A.shape, B.shape[1], len(self._places)

        def part(A: Array, B: Array) -> Array:
            shifted = self._multiply(jnp.asarray(self._places[:, None, None]), B) if m > 1 else B[None]
            left = self._digits(A).transpose(1, 0, 2).reshape(n, -1).astype(jnp.float32)
            right = self._digits(shifted).reshape(m, -1, d).astype(jnp.float32)
            return self._from_sums(la.matmul(left, right).astype(jnp.int32))

        most = min(_EXACT_SUM // (self._radix - 1) ** 2, _MOST_INNER) // m
        if k <= most:
            return part(A, B)

        def add(total: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            return self._add(total, part(pair[0].T, pair[1])), None

        return la.scan(add, jnp.zeros((n, d), jnp.int32), la.in_chunks(most, A.T, B))[0]


@jax.tree_util.register_static
class PrimeField(FiniteField):
    def _add(self, a: Array, b: Array) -> Array:
        # Subtracting p first keeps the sum within 32 bits.
        return a ^ b if self.order == 2 else self._subtract(a, self.order - b)

    def _subtract(self, a: Array, b: Array) -> Array:
        return a ^ b if self.order == 2 else jnp.where(a < b, a - b + self.order, a - b)

    def _multiply(self, a: Any, b: Any) -> Array:
        p = self.order
        if p == 2:
            return a & b
        a, b = (jnp.asarray(x).astype(jnp.uint32) for x in (a, b))
        low = remainder(a * b, p).astype(jnp.int32)
        if p < 2**16:
            return low
        # The high word counts 2³² mod p times. Shoup's method estimates that product's quotient to within 1.
        high, weight = la.high_word(a, b), 2**32 % p
        quotient = la.high_word(high, jnp.uint32(weight * 2**32 // p))
        rest = high * jnp.uint32(weight) - quotient * jnp.uint32(p)
        return self._add(low, jnp.where(rest >= p, rest - p, rest).astype(jnp.int32))


@jax.tree_util.register_static
class ExtensionField(FiniteField):
    def _add(self, a: Array, b: Array) -> Array:
        return a ^ b if self.characteristic == 2 else self._digitwise(a, b, 1)

    def _subtract(self, a: Array, b: Array) -> Array:
        return a ^ b if self.characteristic == 2 else self._digitwise(a, b, -1)

    def _digitwise(self, a: Array, b: Array, sign: int) -> Array:
        p, total = self.characteristic, jnp.zeros((), jnp.int32)
        for place in self._places:
            # The higher digits are multiples of p, and the order keeps the difference above 0.
            total += remainder(lax.div(a, place) + sign * lax.div(b, place) + self.order, p) * place
        return total

    def _multiply(self, a: Any, b: Any) -> Array:
        powers, logarithms = power_tables(self.characteristic, self.degree)
        return look_up(powers, look_up(logarithms, a) + look_up(logarithms, b))

    def _product(self, A: Array, B: Array) -> Array:
        # By digits a term costs degree² operations, which is then more than a look-up and an exclusive or.
        if self.characteristic == 2 and self.degree > 4:
            return self._dot(A.T[:, :, None], B[:, None])
        return super()._product(A, B)


def GF(order: int) -> FiniteField:
    """The finite field with `order` elements: any prime below 2³¹, or a prime power up to 2¹⁶.

    In GF(p^m) an element's digits in base p are the coefficients of a polynomial, which is multiplied modulo
    the Conway polynomial. That is the numbering of the `galois` package.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.fields.GF(4).multiply(2, 2), js.fields.GF(2).rank([[1, 1, 0], [0, 1, 1], [1, 0, 1]]))
        3 2
    """
    if is_array(order) and np.ndim(order) == 0 and not is_traced(order):
        order = np.asarray(order).item()
    if not isinstance(order, numbers.Integral) or not 2 <= order < 2**31:
        raise ValueError(f"order={order!r} must be a prime below 2**31, or a prime power up to 2**16.")
    return _field_of(int(order))


@functools.cache
def _field_of(order: int) -> FiniteField:
    factors = factorize(order)
    spelled = " * ".join(f"{p}**{m}" if m > 1 else str(p) for p, m in factors.items())
    if len(factors) > 1:
        raise ValueError(f"order={order} is {spelled}; the order of a finite field is a power of one prime.")
    ((p, m),) = factors.items()
    if m > 1 and order > _MOST_TABULATED:
        raise ValueError(f"order={order} is {spelled}; choose a prime, or a prime power up to 2**16.")
    return (ExtensionField if m > 1 else PrimeField)(p, m)


def check_finite(field: Any, name: str = "field") -> FiniteField:
    if not isinstance(field, FiniteField):
        raise ValueError(f"{name}={field!r} is not a finite field; pass js.fields.GF(q).")
    return field


def remainder(a: Array, modulus: int) -> Array:
    """Of numbers that are not negative, which spares `%` its correction of the sign."""
    return lax.rem(a, np.asarray(modulus, a.dtype))


def look_up(table: np.ndarray, index: Any) -> Array:
    return jnp.take(table, index, mode="clip")


@functools.cache
def _reciprocals(p: int, m: int) -> np.ndarray:
    powers, logarithms = power_tables(p, m)
    return np.append([0], powers[p**m - 1 - logarithms[1:]]).astype(np.int32)


@jax.jit
def _power(field: FiniteField, a: Array, exponent: Array, sign: Array) -> Array:
    result = jnp.where(a == 0, sign == 0, field._raised(a, exponent))
    return field._only_if((a > 0) | ((a == 0) & (sign >= 0)), result)
