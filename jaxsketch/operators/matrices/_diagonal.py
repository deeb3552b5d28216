"""Diagonal matrices, and the identity."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, is_array_like
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout, restore
from jaxsketch.operators.functions._parameters import split


@public
def identity(like: Any) -> Operator:
    """The identity matrix, so that a damped matrix is `A + 0.1 * identity(A)`.

    Args:
        like: Its size; or an operator, whose input it takes; or an example input, as in `as_operator`.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> H = js.operators.hessian(lambda p: jnp.sum(p["w"] ** 2), {"w": jnp.zeros(2)})
        >>> print(((H + 0.5 * js.operators.identity(H)) @ {"w": jnp.ones(2)})["w"])
        [2.5 2.5]
    """
    if isinstance(like, Operator):
        size, dtype, layout = like.shape[1], like.dtype, like._layouts[1]
    elif isinstance(like, numbers.Number):
        size, dtype, layout = check_count("like", like, 0, bits=44), np.dtype(np.float32), None
    else:
        found = _layout_of("like", like)[1]
        size, dtype, layout = found.size, found.dtype, None if found.is_vector else found
    return _Diagonal(jnp.asarray(np.ones(1, dtype)), size, layout, structure="psd")


@public
def diagonal(entries: Any, *, like: Any = None) -> Operator:
    """The matrix with these entries on its diagonal. To estimate the diagonal of a matrix, use `js.diagonal`.

    Args:
        entries: A vector, or a pytree shaped like the parameters. A leaf may be one scalar for all its
            entries, such as a layer's prior precision, if there is a `like`, or in a sum with an operator.
        like: As in `identity`.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> v = {"b": jnp.ones(1), "w": jnp.ones(2)}
        >>> print((js.operators.diagonal({"b": jnp.array([5.0]), "w": jnp.array([1.0, 2.0])}) @ v)["w"])
        [1. 2.]
        >>> print((js.operators.diagonal({"b": 5.0, "w": 3.0}, like=v) @ v)["w"])
        [3. 3.]
    """
    if like is not None:
        return diagonal_for("entries", entries, identity(like))
    is_numbers = isinstance(entries, list | tuple) and all(isinstance(e, numbers.Number) for e in entries)
    if is_numbers or (is_array_like(entries) and not isinstance(entries, list | tuple)):
        entries = as_float_array("entries", entries)
    entries, layout = _layout_of("entries", entries)
    return _of_leaves("entries", jax.tree.leaves(entries), layout.size, None if layout.is_vector else layout)


def diagonal_for(name: str, entries: Any, op: Operator) -> "_Diagonal":
    """On the input of `op`, from a scalar or an array for each of its leaves, or else from all n entries."""
    n, layout = op.shape[1], op._layouts[1]
    if layout is not None and (leaves := layout.matched(entries)) is not None:
        pairs = zip(leaves, layout.shapes, strict=True)
        if all(np.shape(leaf) in ((), shape) for leaf, shape in pairs):
            return _of_leaves(name, leaves, n, layout)
    values = jnp.concatenate([as_float_array(name, leaf).ravel() for leaf in jax.tree.leaves(entries)])
    if values.size != n:
        raise ValueError(f"{name} has {values.size} entries; A of shape {op.shape} needs {n}.")
    return _of_leaves(
        name, [values] if layout is None else la.in_form(values, layout.shapes).leaves, n, layout
    )


def _of_leaves(name: str, leaves: Any, size: int, layout: Layout | None) -> "_Diagonal":
    leaves = [as_float_array(name, leaf) for leaf in leaves]
    dtype = jnp.result_type(*leaves)
    entries = leaves[0] if layout is None else tuple(leaf.astype(dtype) for leaf in leaves)
    return _Diagonal(entries, size, layout, structure="general" if dtype.kind == "c" else "hermitian")


def _layout_of(name: str, example: Any) -> tuple[Any, Layout]:
    parameters, constants = split(example)
    if not jax.tree.leaves(parameters):
        raise ValueError(f"{name}={example!r} holds no numbers; pass a vector, or a pytree of arrays.")
    return parameters, Layout.of(parameters, constants)


@pytree
class _Diagonal(Operator):
    entries: Any  # a vector, or just one for all; or a tuple, with an array or a scalar for each leaf
    size: int = static()
    layout: Layout | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.entries)[0].dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.layout, self.layout

    @property
    def _work(self) -> float:
        return self.size

    @property
    def vector(self) -> la.Block:
        """The diagonal. It has one entry if that stands for all."""
        if not isinstance(self.entries, tuple):
            return self.entries
        shapes: Any = self._rows
        return la.TreeArray(tuple(map(jnp.broadcast_to, self.entries, shapes)), shapes, has_columns=False)

    def _times(self, block: la.Block) -> la.Block:
        return self.vector[:, None] * block

    def _adjoint(self) -> Operator:
        return _Diagonal(jax.tree.map(jnp.conj, self.entries), self.size, self.layout)

    def _fitted_to(self, other: Operator) -> Operator:
        """Scalars stand for whole leaves of the other."""
        layout = other._layouts[1]
        if layout is None or self.layout is None or self.size >= layout.size or any(self.layout.shapes):
            return self
        if (leaves := layout.matched(restore(self.layout, self.vector))) is None:
            return self
        return dataclasses.replace(self, entries=tuple(leaves), size=layout.size, layout=layout)
