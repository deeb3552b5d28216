"""A sum over the batches of a loader on the host, as a step of a compiled program.

The loop runs on the device, and calls back only to fetch a batch. The derivative or the transpose of such a
sum is another sum, so each is one pass in the loader's own order, which may differ from the last.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch._internal._arrays import as_numbers, check_fit
from jaxsketch._internal._public import RefusedOnHost, public
from jaxsketch._internal._varying import alike, retyped, varying
from jaxsketch.operators.tracing._content import Same

# Of the number of a batch's kind, its leaves, and the arguments of the sum.
Term = Callable[[int, list[Array], list[Array]], list[Array]]

_numbers = itertools.count(1)
# Those under way: the batches to come, and the leaves of the current one.
_passes: dict[int, tuple[Iterator[Any], list[np.ndarray]]] = {}


class Kind(NamedTuple):
    """What batches must share to run one program."""

    tree: Any
    types: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, batch: Any, x64: bool) -> tuple["Kind", list[Any]]:
        """And the leaves, in those types. A callback's thread may not share the caller's x64 setting."""
        leaves, tree = jax.tree.flatten(batch)
        with jax.enable_x64(x64):
            leaves = [_canonical(as_numbers("A batch", leaf)) for leaf in leaves]
        return cls(tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)), leaves


def _canonical(leaf: Any) -> Any:
    if isinstance(leaf, Array):
        return leaf
    leaf = check_fit("A batch", leaf) if leaf.dtype.kind in "iu" else leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("=")))


def batches_of(source: Any) -> Iterator[Any]:
    return iter(source() if callable(source) and not hasattr(source, "__iter__") else source)


@dataclasses.dataclass(frozen=True)
class Loader:
    source: Same
    kinds: tuple[Kind, ...]
    count: int
    x64: bool

    def advance(self, number: Any, step: Any) -> tuple[np.int32, np.int32]:
        """The number of the pass, which is new at step 0, and the kind of its next batch."""
        number, step = int(number) if step else next(_numbers) % 2**31, int(step)
        batches = _passes.pop(number)[0] if step else batches_of(self.source.value)
        batch = next(batches, None)
        if batch is None or (step == self.count - 1 and next(batches, None) is not None):
            raise RefusedOnHost(
                f"The loader gave {self.count} batches at first, but {step if batch is None else 'more'} on "
                "a later pass; it must give the same examples each time."
            )
        kind, leaves = Kind.of(batch, self.x64)
        if kind not in self.kinds:
            raise RefusedOnHost(
                f"The loader gave a batch of the shapes {[leaf.shape for leaf in leaves]}, which its first "
                "pass did not; pad the batches, or keep their order."
            )
        _passes[number] = batches, leaves
        return np.int32(number), np.int32(self.kinds.index(kind))

    def take(self, number: Any, step: Any) -> list[np.ndarray]:
        leaves = (_passes.pop(int(number)) if int(step) == self.count - 1 else _passes[int(number)])[1]
        return [_as_words(leaf) for leaf in leaves]

    def summed(self, term: Term, arguments: list[Array]) -> list[Array]:
        """Within `jax.shard_map`, each device makes its own pass."""
        axes = varying(arguments)
        arguments = [retyped(argument, frozenset()) for argument in alike(arguments)]
        results = jax.eval_shape(lambda *inputs: term(0, *inputs), list(self.kinds[0].types), arguments)
        types = tuple(jax.core.ShapedArray(result.shape, result.dtype) for result in results)
        return [retyped(total, axes) for total in _sum.bind(*arguments, term=term, loader=self, types=types)]


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _as_words(leaf: Any) -> np.ndarray:
    """JAX would round 64-bit values that a thread without x64 returns."""
    leaf = np.asarray(leaf)
    return np.ascontiguousarray(leaf.ravel()).view(np.uint32) if _is_wide(leaf.dtype) else leaf


def _fetched(loader: Loader, kind: Kind, number: Array, step: Array) -> list[Array]:
    sent = [
        jax.ShapeDtypeStruct((t.size * t.dtype.itemsize // 4,), np.uint32) if _is_wide(t.dtype) else t
        for t in kind.types
    ]
    leaves = jax.pure_callback(loader.take, sent, number, step)
    return [
        leaf.view(t.dtype).reshape(t.shape) if _is_wide(t.dtype) else leaf
        for leaf, t in zip(leaves, kind.types, strict=True)
    ]


@public
def _run(*arguments: Array, term: Term, loader: Loader, types: Any) -> list[Array]:
    def branch(index: int) -> Callable[[Array, Array], list[Array]]:
        return lambda *at: term(index, _fetched(loader, loader.kinds[index], *at), list(arguments))

    def add(step: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        number, index = jax.pure_callback(
            loader.advance, (jax.ShapeDtypeStruct((), np.int32),) * 2, state[0], step
        )
        terms = lax.switch(index, [branch(i) for i in range(len(loader.kinds))], number, step)
        return number, jax.tree.map(jnp.add, state[1], terms)

    # Were the loop of one turn unrolled, the compiler could share a pass between two sums.
    count = lax.optimization_barrier(jnp.int32(loader.count))
    start = jnp.int32(0), [jnp.zeros(kind.shape, kind.dtype) for kind in types]
    return lax.fori_loop(jnp.int32(0), count, add, start)[1]


def _of_some(function: Callable[[list[Any]], Any], values: list[Any], at: list[int]) -> Callable[..., Any]:
    """As a function of the values in these places."""
    return lambda *some: function(list((dict(enumerate(values)) | dict(zip(at, some, strict=True))).values()))


@public
def _jvp(primals: Any, tangents: Any, *, term: Term, loader: Loader, types: Any) -> tuple[Any, Any]:
    at, size = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero], len(primals)

    def change(index: int, batch: list[Array], both: list[Array]) -> list[Array]:
        moved = _of_some(lambda arguments: term(index, batch, arguments), both[:size], at)
        return jax.jvp(moved, [both[i] for i in at], both[size:])[1]

    return loader.summed(term, list(primals)), loader.summed(change, [*primals, *(tangents[i] for i in at)])


@public
def _transpose(cotangents: Any, *arguments: Any, term: Term, loader: Loader, types: Any) -> list[Any]:
    at = [i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    known = [jnp.zeros(a.aval.shape, a.aval.dtype) if i in at else a for i, a in enumerate(arguments)]
    size = len(known)

    def pulled(index: int, batch: list[Array], both: list[Array]) -> list[Array]:
        linear = _of_some(lambda arguments: term(index, batch, arguments), both[:size], at)
        return list(jax.vjp(linear, *(both[i] for i in at))[1](both[size:]))

    totals = loader.summed(pulled, [*known, *map(ad.instantiate_zeros, cotangents)])
    return [totals[at.index(i)] if i in at else None for i in range(size)]


@public
def _batch(arguments: Any, axes: Any, *, term: Term, loader: Loader, types: Any) -> tuple[Any, Any]:
    def each(index: int, batch: list[Array], arguments: list[Array]) -> list[Array]:
        return jax.vmap(lambda *one: term(index, batch, list(one)), tuple(axes))(*arguments)

    return loader.summed(each, list(arguments)), [0] * len(types)


_sum = Primitive("jaxsketch_sum_over_loader")
_sum.multiple_results = True
_sum.def_impl(_run)
_sum.def_abstract_eval(lambda *arguments, term, loader, types: list(types))
mlir.register_lowering(_sum, mlir.lower_fun(_run))
ad.primitive_jvps[_sum] = _jvp
ad.primitive_transposes[_sum] = _transpose
batching.primitive_batchers[_sum] = _batch
