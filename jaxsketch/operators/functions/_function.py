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
from jaxsketch._internal._varying import alike, vary, varying
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout
from jaxsketch.operators.functions._parameters import Constants, split
from jaxsketch.operators.tracing._program import Program, stage

# The bytes of activations of the vectors that go through at once: at most a quarter of the memory budget.
_ACTIVATIONS = la.Blocks(2**27, bytes_each=4)


def from_function(function: Callable[[Any], Any], like: Any) -> "_Function":
    return from_split_function(function, *split(like), may_echo=True)


def from_split_function(
    function: Callable[[Any], Any], like: Any, constants: Constants, may_echo: bool
) -> "_Function":
    """`may_echo` says that an output shaped like the whole input has constants in the same places."""
    domain = Layout.of(like, constants)
    if not domain.shapes:
        raise ValueError(f"like={like!r} holds no array; pass an example input, as in like=jnp.zeros(n).")
    op = _stage_on(function, domain, constants, may_echo, like)
    dtype = jnp.result_type(domain.dtype, op.codomain.dtype)
    wider = tuple(leaf if is_half(leaf) and dtype.kind != "c" else dtype for leaf in domain.dtypes)
    if wider != domain.dtypes and (dtype != domain.dtype or dtype.kind == "c"):
        # A complex or wider matrix, met with a real or narrower example: transposing would drop a part.
        op = _stage_on(function, dataclasses.replace(domain, dtypes=wider), constants, may_echo, like)
    if dtype.kind == "c" and any(leaf.kind != "c" for leaf in op.codomain.dtypes):
        raise ValueError("A returns real output for complex input, so it is not linear; pass a real like=.")
    return op


def _stage_on(
    function: Callable[[Any], Any], domain: Layout, constants: Constants, may_echo: bool, like: Any
) -> "_Function":
    codomains, models = [], jax.tree.leaves(like)

    def on_leaves(*leaves: Array) -> tuple[Array, ...]:
        typed = map(
            lambda leaf, dtype, model: la.sharded_like(leaf.astype(dtype), model),
            leaves,
            domain.dtypes,
            models,
        )
        output = function(constants.joined(domain.tree.unflatten(typed)))
        is_like_input = may_echo and domain.skipped and jax.tree.structure(output) == domain.whole
        is_like_input = is_like_input and domain.leaves_of(output) is not None
        output = constants.without(output) if is_like_input else output
        if not jax.tree.leaves(output):
            raise ValueError(f"A returned {output!r}; it must return the product, as an array or a pytree.")
        codomain = Layout.of(output, constants if is_like_input else None)
        results = [jnp.asarray(leaf) for leaf in jax.tree.leaves(output)]
        if (codomain.tree, codomain.shapes) == (domain.tree, domain.shapes):
            codomain = dataclasses.replace(codomain, share=domain.share, form=domain.form)
            results = list(map(la.sharded_like, results, models))
        codomains.append(codomain)
        return alike(tuple(leaf.astype(jnp.result_type(domain.dtype, codomain.dtype)) for leaf in results))

    program, arrays = stage(
        on_leaves, *domain.examples(domain.dtype), axes=varying(like), inputs=len(domain.shapes)
    )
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
    def _activations(self) -> tuple[float, float]:
        """They are taken to be sharded as finely as the parameters."""
        share, cost = min(side.share for side in self._sides), self.program.cost
        return share * cost.whole, share * cost.memory

    @property
    def _block_size(self) -> int | None:
        return self.block_size

    def _in_blocks(self, size: int) -> Operator:
        return dataclasses.replace(self, block_size=size)

    def _at_once(self, platform: str) -> int:
        # A block of convolutions takes four times as long as one to compile for a TPU.
        if platform == "tpu" and self.program.cost.has_convolution:
            return 1
        return _ACTIVATIONS.size(int(self._activations[1]), platform)

    def _apply(self, block: la.Block) -> la.Block:
        def forward(*leaves: Array) -> tuple[Array, ...]:
            return self.program(self.arrays, *leaves)

        def in_blocks(product: Callable[..., tuple[Array, ...]], block: la.Block) -> la.Block:
            apply = functools.partial(
                la.by_columns, functools.partial(_mapped, product, self._sides[0]), block
            )
            if self.block_size:
                return apply(self.block_size)
            return la.for_platform(lambda platform: min(block.shape[1], self._at_once(platform)), apply)

        if not self.is_adjoint:
            return in_blocks(forward, block)
        # Unlike linear_transpose, vjp also passes through custom derivative rules.
        zeros = [jnp.zeros(shape, self.dtype) for shape in self.domain.shapes]
        zeros, block = vary((zeros, block), varying(block) | self.program.varying(self.arrays))
        _, transpose = jax.vjp(forward, *zeros)
        return in_blocks(lambda *leaves: transpose(leaves), block.conj()).conj()

    def _adjoint(self) -> Operator:
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)._if_transposable()


def _mapped(product: Callable[..., tuple[Array, ...]], codomain: Layout, block: la.Block) -> la.Block:
    """Over the columns. A single one goes through as it would by hand."""
    leaves, axes = jax.tree.leaves(block), (0 if la.is_tree_array(block) else 1, int(codomain.is_vector))
    if block.shape[1] == 1:
        results = [jnp.expand_dims(leaf, axes[1]) for leaf in product(*(x.squeeze(axes[0]) for x in leaves))]
    else:
        results = list(jax.vmap(product, *axes)(*leaves))
    return results[0] if codomain.is_vector else la.TreeArray(tuple(results), codomain.shapes)
