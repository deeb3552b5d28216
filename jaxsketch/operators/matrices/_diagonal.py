"""Diagonal matrices, and the identity."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_float_array, is_array_like
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout, flatten
from jaxsketch.operators.functions._parameters import split


@public
def identity(like: Any) -> Operator:
    """The identity matrix, so that a damped matrix is `A + 0.1 * identity(A)`.

    Args:
        like: Its size; or an operator, whose input it takes; or an example input, as in `as_operator`.

    Example:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> H = js.operators.hessian(lambda p: jnp.sum(p["w"] ** 2), {"w": jnp.zeros(2)})
        >>> print(((H + 0.5 * js.operators.identity(H)) @ {"w": jnp.ones(2)})["w"])
        [2.5 2.5]
    """
    if isinstance(like, Operator):
        size, dtype, layout = like.shape[1], like.dtype, like._layouts[1]
    elif isinstance(like, numbers.Number):
        size, dtype, layout = check_count("like", like, 0), np.dtype(np.float32), None
    else:
        found = _layout_of("like", like)[1]
        size, dtype, layout = found.size, found.dtype, None if found.is_vector else found
    return _Diagonal(jnp.asarray(np.ones(1, dtype)), size, layout, structure="psd")


@public
def diagonal(entries: Any) -> Operator:
    """The matrix with these entries on its diagonal: a vector, or a pytree shaped like the parameters.

    To estimate the diagonal of a matrix, use `js.diagonal`.

    Example:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> D = js.operators.diagonal({"w": jnp.array([1.0, 2.0])})
        >>> print((D @ {"w": jnp.array([3.0, 3.0])})["w"])
        [3. 6.]
    """
    is_numbers = isinstance(entries, list | tuple) and all(isinstance(e, numbers.Number) for e in entries)
    if is_numbers or (is_array_like(entries) and not isinstance(entries, list | tuple)):
        entries = as_float_array("entries", entries)
    entries, layout = _layout_of("entries", entries)
    values = flatten([as_float_array("entries", leaf) for leaf in jax.tree.leaves(entries)])
    structure = "general" if jnp.iscomplexobj(values) else "hermitian"
    return _Diagonal(values, layout.size, None if layout.is_vector else layout, structure=structure)


def _layout_of(name: str, example: Any) -> tuple[Any, Layout]:
    parameters, constants = split(example)
    if not jax.tree.leaves(parameters):
        raise ValueError(f"{name}={example!r} holds no numbers; pass a vector, or a pytree of arrays.")
    return parameters, Layout.of(parameters, constants)


@pytree
class _Diagonal(Operator):
    entries: Array  # or just one, for all
    size: int = static()
    layout: Layout | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.layout, self.layout

    @property
    def _work(self) -> float:
        return self.size

    def _apply(self, block: Array) -> Array:
        return self.entries[:, None] * block

    def _adjoint(self) -> Operator:
        return _Diagonal(self.entries.conj(), self.size, self.layout)
