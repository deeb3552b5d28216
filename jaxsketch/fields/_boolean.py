"""The Boolean semiring."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.fields._algebra import Algebra


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Boolean(Algebra):
    """0 and 1, with "or" as the sum and "and" as the product. It has no subtraction, so no elimination."""

    order = 2

    def __repr__(self) -> str:
        return "BOOLEAN"

    def _add(self, a: Array, b: Array) -> Array:
        return a | b

    def _multiply(self, a: Array, b: Array) -> Array:
        return a & b

    def _sum(self, a: Array, axes: tuple[int, ...]) -> Array:
        return a.max(axes, initial=0)

    def _product(self, A: Array, B: Array) -> Array:
        return (la.matmul(A.astype(jnp.float32), B.astype(jnp.float32)) > 0).astype(jnp.int32)


BOOLEAN: Algebra = Boolean()
