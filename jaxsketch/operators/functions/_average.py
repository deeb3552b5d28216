"""The mean of an operator over the batches of a data set."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import is_array_like
from jaxsketch._internal._checks import check_count, is_traced
from jaxsketch._internal._public import as_caller, callers_sharding, public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._varying import varying
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout
from jaxsketch.operators.functions._function import _Function
from jaxsketch.operators.functions._loader import Kind, Loader, batches_of
from jaxsketch.operators.tracing._content import Same
from jaxsketch.operators.tracing._program import Program, stage

# Each is compiled.
_MOST_KINDS = 32
# A list of batches up to this share of the memory budget goes to the device, which spares calls to the host.
_STACKED = 1 / 4


@public
def average(
    make: Callable[[Any], Any],
    batches: Any,
    *,
    batch_size: int | None = None,
    weight: Callable[[Any], Any] | None = None,
) -> Operator:
    """The mean of the matrices `make(batch)`, such as the Hessian of a loss over a whole data set.

    Each product with a block of vectors is one pass over the batches, of which one is at work at a time.
    `make` is traced once for each shape of batch. A batch counts by its examples, so if `make` takes a mean
    over them, the result is the mean over all examples, also with a short last batch.

    Args:
        make: A JAX function from a batch to an operator or a matrix.
        batches: Arrays whose first axis counts the batches: one, or a tuple or dict of them. Or a loader: a
            list of batches, anything else that can be iterated again, or a function that returns an
            iterator. A loader may shuffle, but must give the same examples on each pass.
        batch_size: Says that the first axis of the arrays counts examples, and cuts them into batches.
        weight: A JAX function that says how much a batch counts, such as its number of unmasked tokens. By
            default the length of its arrays.

    Returns:
        An operator with the shape, the structure and the pytrees of `make(batch)`.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> def loss(w, x):
        ...     return jnp.mean((w * x) ** 2) / 2
        >>> loader = [jnp.array([1.0, 1.0, 1.0]), jnp.array([3.0])]
        >>> print(js.operators.average(lambda x: js.operators.hessian(loss, 0.0, x), loader).to_dense())
        [[3.]]
    """
    if not callable(make):
        raise ValueError(f"make is of type {type(make).__name__}; pass a function of a batch.")
    kinds, stacks, loader = _read(batches, batch_size)
    members = [
        _member(make, kind, batches, batch_size is None and not isinstance(batches, list)) for kind in kinds
    ]
    meshes = filter(None, map(la.mesh_of, members[0].arrays))
    if loader is not None and any(mesh.size > jax.local_device_count() for mesh in meshes):
        raise ValueError(
            "A loader is read by one process alone, but the model lies on several; pass a list of batches, "
            "each from jax.make_array_from_process_local_data."
        )
    if len({(member.shape, member.dtype) for member in members}) > 1:
        found = ", ".join(f"{member.shape} of {member.dtype}" for member in members)
        raise ValueError(f"make gives matrices that differ between batches: {found}; they must agree.")
    rules = [lambda _, size=size: size for size in _sizes(kinds)] if weight is None else [weight] * len(kinds)
    programs, arrays = zip(*map(functools.partial(_weigher, members[0].dtype), rules, kinds), strict=True)
    structure = members[0].structure
    return _Average(tuple(members), arrays, stacks, programs, loader, structure=structure)


def _read(batches: Any, batch_size: Any) -> tuple[list[Kind], tuple[list[Array], ...], Loader | None]:
    """The kinds of batch; and the stacked leaves of each kind, or else the loader."""
    if isinstance(batches, Iterator) and not callable(batches):
        raise ValueError(
            f"batches is a {type(batches).__name__}, which can be read only once; pass a list, or a function "
            "that makes the iterator anew."
        )
    x64, leaves = jax.enable_x64.value, jax.tree.leaves(batches)
    is_list = isinstance(batches, list)
    if batch_size is not None or (not is_list and leaves and all(map(is_array_like, leaves))):
        return _cut(*Kind.of(batches, x64), batch_size)
    if not callable(batches) and not hasattr(batches, "__iter__") and not hasattr(batches, "__getitem__"):
        raise ValueError(f"batches is of type {type(batches).__name__}; pass arrays, or a loader of batches.")
    size = sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    is_stacked = is_list and (size <= la.share_of_budget(_STACKED, 1) or any(map(_is_placed, leaves)))
    groups: dict[Kind, list[Any]] = {}
    for batch in batches_of(batches):
        kind, arrays = Kind.of(batch, x64)
        groups.setdefault(kind, []).append(arrays if is_stacked else None)
        if len(groups) > _MOST_KINDS:
            raise ValueError(f"batches has more than {_MOST_KINDS} different shapes; pad them to fewer.")
    if not groups or not all(kind.types for kind in groups):
        raise ValueError("batches is empty, or has a batch without arrays; pass some data.")
    if not is_stacked:
        return list(groups), (), Loader(Same(batches), tuple(groups), sum(map(len, groups.values())), x64)
    stacks = tuple([_stacked(parts) for parts in zip(*group, strict=True)] for group in groups.values())
    return list(groups), stacks, None


def _is_placed(leaf: Any) -> bool:
    """Whether it cannot pass through the host, or would lose its sharding there."""
    return is_traced(leaf) or la.mesh_of(leaf) is not None


def _stacked(parts: tuple[Any, ...]) -> Array:
    is_key = jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key)
    return jnp.asarray((jnp if is_key or any(map(_is_placed, parts)) else np).stack(parts))


def _cut(whole: Kind, leaves: list[Any], batch_size: Any) -> tuple[list[Kind], tuple[list[Array], ...], None]:
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"batches has arrays of the shapes {[leaf.shape for leaf in leaves]}; their first axes must "
            "agree, and not be empty. Pass batches of unequal size in a list."
        )
    stacks = [leaves]
    if batch_size is not None:
        length, size = lengths.pop(), check_count("batch_size", batch_size)
        end = length - length % size
        stacks = [[leaf[:end].reshape(end // size, size, *leaf.shape[1:]) for leaf in leaves]] * (end > 0)
        stacks += [[leaf[None, end:] for leaf in leaves]] * (end < length)
    kinds = [Kind(whole.tree, tuple(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in s)) for s in stacks]
    return kinds, tuple(list(map(jnp.asarray, stack)) for stack in stacks), None


def _sizes(kinds: list[Kind]) -> list[int]:
    """The length of the arrays whose length differs between kinds."""
    lengths = [[kind.shape[0] for kind in types if kind.shape] for _, types in kinds]
    differing = {column for column in zip(*lengths, strict=False) if len(set(column)) > 1}
    if len(differing) > 1 or len({kind.tree for kind in kinds}) > 1:
        raise ValueError(
            f"The batches have arrays of the lengths {lengths}, so their sizes are unclear; pass weight=, a "
            "function that gives a batch's number of examples."
        )
    return list(differing.pop()) if differing else [1] * len(kinds)


def _member(make: Callable[[Any], Any], kind: Kind, batches: Any, is_stack: bool) -> _Function:
    """`make(batch)`, but for the leaves of the batch, which are to follow its arrays."""
    seen: list[tuple[Layout, Layout, Operator]] = []
    count, examples = len(kind.types), _as_sharded(kind, batches, is_stack)

    def made(*leaves: Array) -> Operator:
        op = operator_of("make(batch)", as_caller(make, examples)(kind.tree.unflatten(leaves)))
        codomain, domain = (
            layout or Layout.of(jax.ShapeDtypeStruct((size,), op.dtype))
            for layout, size in zip(op._layouts, op.shape, strict=True)
        )
        seen.append((codomain, domain, op))
        return op

    def product(*inputs: Array) -> tuple[Array, ...]:
        found = made(*inputs[:count])._times(domain.block(list(inputs[count:])))
        return la.in_form(found[:, 0], codomain.shapes).leaves

    try:
        jax.eval_shape(made, *kind.types)
        codomain, domain, op = seen[0]
        vector, axes = domain.examples(op.dtype), varying(jax.tree.leaves(batches))
        program, arrays = stage(product, *kind.types, *vector, axes=axes, inputs=len(vector))
    except Exception as error:
        shapes = kind.tree.unflatten(str(leaf.shape) for leaf in kind.types)
        error.add_note(
            f"average took a batch to have the shapes {shapes}. A list holds batches, and a tuple or a dict "
            "holds arrays whose first axis counts them, or counts examples if there is a batch_size."
        )
        raise
    # A sum's layout is that of one term, which may be narrower.
    if domain.dtype != op.dtype:
        domain = dataclasses.replace(domain, dtypes=(op.dtype,) * len(domain.dtypes))
    member = _Function(
        arrays, program, codomain, domain, block_size=op._block_size, coarseness=op._coarseness
    )
    return dataclasses.replace(member, structure=op.structure)


def _as_sharded(kind: Kind, batches: Any, is_stack: bool) -> list[jax.ShapeDtypeStruct]:
    """A batch on the explicit axes of the first that was given, if it has any and they divide it."""
    examples = []
    for leaf, given in zip(kind.types, jax.tree.leaves(batches), strict=False):
        if (sharding := callers_sharding(given)) is None:
            return []
        sharding = sharding.update(spec=jax.P(*tuple(sharding.spec)[is_stack:]))
        try:
            sharding.shard_shape(leaf.shape)
        except ValueError:
            return []
        examples.append(leaf.update(sharding=sharding))
    return examples if len(examples) == len(kind.types) else []


def _weigher(dtype: np.dtype, rule: Callable[[Any], Any], kind: Kind) -> tuple[Program, tuple[Array, ...]]:
    def weigh(*leaves: Array) -> Array:
        weight = jnp.asarray(as_caller(rule)(kind.tree.unflatten(leaves)))
        if weight.shape:
            raise ValueError(f"weight returns shape {weight.shape} for a batch; it must return a scalar.")
        return weight.astype(jnp.finfo(dtype).dtype)

    return stage(weigh, *kind.types)


@pytree
class _Average(Operator):
    """Each tuple has an entry for each kind of batch."""

    members: tuple[_Function, ...]
    weight_arrays: tuple[tuple[Array, ...], ...]
    stacks: tuple[list[Array], ...]  # empty if there is a loader
    weights: tuple[Program, ...] = static()
    loader: Loader | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.members[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.members[0].dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.members[0]._layouts

    @property
    def _work(self) -> float:
        if self.loader is not None:
            return np.inf
        return sum(member._work * len(s[0]) for member, s in zip(self.members, self.stacks, strict=True))

    def _term(self, index: int, batch: list[Array], block: la.Block) -> list[la.Block]:
        """The weighted product of one batch, and its weight."""
        member, weight = self.members[index], self.weights[index](self.weight_arrays[index], *batch)
        product = dataclasses.replace(member, arrays=(*member.arrays, *batch))._apply(block)
        # The mean over a batch with nothing in it is NaN.
        return [weight * la.where(weight == 0, 0, product), weight]

    def _apply(self, block: la.Block) -> la.Block:
        if self.loader is None:
            parts = zip(*(self._stack_sum(index, block) for index in range(len(self.stacks))), strict=True)
            total, weight = (functools.reduce(operator.add, part) for part in parts)
            return total / weight
        leaves, tree = jax.tree.flatten((self, block))

        def term(index: int, batch: list[Array], arguments: list[Array]) -> list[Array]:
            op, block = jax.tree.unflatten(tree, arguments)
            return jax.tree.leaves(op._term(index, batch, block))

        total, weight = jax.tree.unflatten(
            jax.tree.structure(self._no_sums(block)), self.loader.summed(term, leaves)
        )
        return total / weight

    def _no_sums(self, block: la.Block) -> list[la.Block]:
        rows = self.members[0]._sides[0].rows
        return [la.zeros(rows, block.shape[1], self.dtype), jnp.zeros((), jnp.finfo(self.dtype).dtype)]

    def _stack_sum(self, index: int, block: la.Block) -> list[la.Block]:
        # Reverse mode goes through each batch again, instead of storing the activations of all.
        term = jax.checkpoint(functools.partial(self._term, index), prevent_cse=False)
        return la.scan(
            lambda sums, batch: (jax.tree.map(jnp.add, sums, term(batch, block)), None),
            self._no_sums(block),
            self.stacks[index],
        )[0]

    def _adjoint(self) -> Operator:
        flipped = (dataclasses.replace(member, is_adjoint=not member.is_adjoint) for member in self.members)
        return dataclasses.replace(self, members=tuple(flipped))._if_transposable()
