"""The user's function of an eigenvalue, as a pytree whose leaves are the arrays that it closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import as_caller
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators.tracing._program import Program, stage


@pytree
class ScalarFunction:
    arrays: tuple[Array, ...]
    program: Program = static()

    @compiled()
    def __call__(self, x: Array) -> Array:
        return jax.vmap(lambda entry: self.program(self.arrays, entry))(x.ravel()).reshape(x.shape)

    def finite_derivative(self, x: Array) -> Array:
        """f′. At a cusp, such as that of √x at 0, it counts as 0 so that the rest stays finite."""
        slopes = jax.jvp(self, (x,), (jnp.ones_like(x),))[1]
        return jnp.where(jnp.isfinite(self(x)) & ~jnp.isfinite(slopes), 0, slopes)


def as_scalar_function(f: Callable[[Array], Any], dtype: Any, allow_complex: bool = False) -> ScalarFunction:
    """`f` on the eigenvalues of a Hermitian matrix of this dtype."""
    if not callable(f):
        raise ValueError(
            f"f is of type {type(f).__name__}; pass a JAX function of a number, such as jnp.exp."
        )

    def entry(x: Array) -> Array:
        value = jnp.asarray(as_caller(f)(x))
        if value.shape != ():
            raise ValueError(f"f returns shape {value.shape} for one eigenvalue; it must return a scalar.")
        if not jnp.iscomplexobj(value):
            return value.astype(x.dtype)
        if not allow_complex:
            raise ValueError("f returns complex numbers; take its real and its imaginary part in turn.")
        return value.astype(jnp.result_type(x.dtype, jnp.complex64))

    program, arrays = stage(entry, jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype))
    return ScalarFunction(arrays, program)
