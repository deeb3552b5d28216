"""Operators given by a linear JAX function of an array or a pytree."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_half
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._varying import Axes, vary, varying
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout, flatten
from jaxsketch.operators.functions._parameters import Constants, split
from jaxsketch.operators.tracing._program import Program, stage

# The bytes of activations of the vectors that go through at once.
_ACTIVATIONS = la.Blocks(2**27, bytes_each=1)


def from_function(function: Callable[[Any], Any], like: Any) -> Operator:
    return from_split_function(function, *split(like), may_echo=True)


def from_split_function(
    function: Callable[[Any], Any], like: Any, constants: Constants, may_echo: bool
) -> Operator:
    """`may_echo` says that an output shaped like the whole input has constants in the same places."""
    domain, axes = Layout.of(like, constants), varying(like)
    if not domain.shapes:
        raise ValueError(f"like={like!r} holds no array; pass an example input, as in like=jnp.zeros(n).")
    op = _stage_on(function, domain, constants, may_echo, axes)
    dtype = jnp.result_type(domain.dtype, op.codomain.dtype)
    wider = tuple(leaf if is_half(leaf) and dtype.kind != "c" else dtype for leaf in domain.dtypes)
    if wider != domain.dtypes and (dtype != domain.dtype or dtype.kind == "c"):
        # A complex or wider matrix, met with a real or narrower example: transposing would drop a part.
        op = _stage_on(function, dataclasses.replace(domain, dtypes=wider), constants, may_echo, axes)
    if dtype.kind == "c" and any(leaf.kind != "c" for leaf in op.codomain.dtypes):
        raise ValueError("A returns real output for complex input, so it is not linear; pass a real like=.")
    return op


def _stage_on(
    function: Callable[[Any], Any], domain: Layout, constants: Constants, may_echo: bool, axes: Axes
) -> "_Function":
    codomains = []

    def on_vector(vector: Array) -> Array:
        output = function(constants.joined(domain.unflatten_typed(vector)))
        is_like_input = may_echo and domain.skipped and jax.tree.structure(output) == domain.whole
        is_like_input = is_like_input and domain.leaves_of(output) is not None
        output = constants.without(output) if is_like_input else output
        if not jax.tree.leaves(output):
            raise ValueError(f"A returned {output!r}; it must return the product, as an array or a pytree.")
        codomains.append(Layout.of(output, constants if is_like_input else None))
        dtype = jnp.result_type(vector.dtype, codomains[0].dtype)
        return flatten([jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(output)])

    program, arrays = stage(on_vector, jax.ShapeDtypeStruct((domain.size,), domain.dtype), axes=axes)
    return _Function(arrays, program, codomains[0], domain, coarseness=la.coarseness(domain.dtype))


@pytree
class _Function(Operator):
    arrays: tuple[Array, ...]
    program: Program = static()
    codomain: Layout = static()
    domain: Layout = static()
    is_adjoint: bool = static(default=False)
    block_size: int | None = static(default=None)
    coarseness: float = static(default=0.0)

    @property
    def _sides(self) -> tuple[Layout, Layout]:
        return (self.domain, self.codomain) if self.is_adjoint else (self.codomain, self.domain)

    @property
    def shape(self) -> tuple[int, int]:
        return self._sides[0].size, self._sides[1].size

    @property
    def dtype(self) -> np.dtype:
        return self.domain.dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        outputs, inputs = (None if side.is_vector else side for side in self._sides)
        return outputs, inputs

    @property
    def _coarseness(self) -> float:
        halves = filter(is_half, self.domain.dtypes + self.codomain.dtypes)
        return max([self.coarseness, *map(la.epsilon, halves)])

    @property
    def _work(self) -> float:
        return self.program.cost.work

    @property
    def _block_size(self) -> int | None:
        return self.block_size

    def _in_blocks(self, size: int) -> Operator:
        return dataclasses.replace(self, block_size=size)

    def _at_once(self, platform: str) -> int:
        # A block of convolutions takes four times as long as one to compile for a TPU.
        if platform == "tpu" and self.program.cost.has_convolution:
            return 1
        return _ACTIVATIONS.size(self.program.cost.memory, platform)

    def _apply(self, block: Array) -> Array:
        def forward(vector: Array) -> Array:
            return self.program(self.arrays, vector)

        def in_blocks(product: Callable[[Array], Array], block: Array) -> Array:
            apply = functools.partial(la.by_columns, jax.vmap(product, 1, 1), block)
            if self.block_size:
                return apply(self.block_size)
            return la.for_platform(lambda platform: min(block.shape[1], self._at_once(platform)), apply)

        if not self.is_adjoint:
            return in_blocks(forward, block)
        # Unlike linear_transpose, vjp also passes through custom derivative rules.
        zeros = jnp.zeros(self.domain.size, self.dtype)
        zeros, block = vary((zeros, block), varying(block) | self.program.varying(self.arrays))
        _, transpose = jax.vjp(forward, zeros)
        return in_blocks(lambda vector: transpose(vector)[0], block.conj()).conj()

    def _adjoint(self) -> Operator:
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)._if_transposable()
