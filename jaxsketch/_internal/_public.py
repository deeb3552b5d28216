"""The boundary of every public call, which keeps the caller's settings and ours apart.

Inside, dtypes and ranks are promoted as JAX does by default, and the `Explicit` axes of a mesh are `Auto`.
The caller's own functions are called back under the caller's settings.
"""

import contextlib
import contextvars
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, ValuesView
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from jaxsketch._internal._faults import guarded
from jaxsketch._internal._meshes import (
    Form,
    automatic,
    is_explicit,
    on_mesh,
    sharding_of,
    spec_like,
    specs_by_form,
    to_auto,
)
from jaxsketch._internal._programs import make_room

P = ParamSpec("P")
T = TypeVar("T")

_PLAIN = frozenset({bool, int, float, str, np.ndarray})


class RefusedOnHost(ValueError):
    """A mistake that only a callback can see. JAX passes on just its text, which the boundary raises anew."""


@dataclasses.dataclass
class _Caller:
    ranks: str
    dtypes: str
    # That of the context or of any array met so far, if it has explicit axes.
    mesh: AbstractMesh | None
    # By the identity of each array that was made automatic: that array, to keep it alive, and the original.
    converted: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    # The shapes and the explicit sharding of the leaves of each kind of vector that the call works with.
    forms: dict[Form, None] = dataclasses.field(default_factory=dict)

    def original(self, leaf: Any) -> Any:
        return self.converted.get(id(leaf), (leaf, leaf))[1]

    def take(self, tree: T) -> T:
        return jax.tree.map(self._take_leaf, tree, is_leaf=_is_opaque) if _has_explicit(tree) else tree

    def _take_leaf(self, leaf: Any) -> Any:
        if (inside := to_auto(leaf)) is not leaf:
            self.mesh = jax.typeof(leaf).sharding.mesh
            self.converted[id(inside)] = inside, leaf
        return inside

    def give_back(self, result: T) -> T:
        if (mesh := self.mesh) is None:
            return result
        arguments = [original for _, original in self.converted.values()]

        def placed(leaf: Any, spec: PartitionSpec | None) -> Any:
            if id(leaf) in self.converted or sharding_of(leaf) is None:
                return self.original(leaf)
            return on_mesh(mesh, leaf, spec_like(leaf.shape, arguments) if spec is None else spec)

        leaves, tree = jax.tree.flatten(result, _is_opaque)
        return jax.tree.unflatten(tree, map(placed, leaves, specs_by_form(leaves, self.forms)))


def _has_explicit(tree: Any) -> bool:
    """What JAX cannot flatten, such as a dict whose keys have no order, counts as having no array."""
    try:
        leaves = jax.tree.leaves(tree, _is_opaque)
    except ValueError:
        return False
    return any(map(is_explicit, leaves))


def _is_opaque(node: Any) -> bool:
    """A stream, which JAX warns of, or a list of numbers or of strings, which may be long."""
    if type(node) in (list, tuple):
        return _PLAIN.issuperset(map(type, node))
    return isinstance(node, Iterator | ValuesView)


_caller: contextvars.ContextVar[_Caller | None] = contextvars.ContextVar("caller", default=None)


def _settings(caller: _Caller | None, ranks: str, dtypes: str, mesh: AbstractMesh) -> contextlib.ExitStack:
    """Entered already. Only what differs is set, since every small call pays for this."""
    stack = contextlib.ExitStack()
    if mesh != get_abstract_mesh():
        stack.enter_context(use_abstract_mesh(mesh))
    for setting, value in ((jax.numpy_rank_promotion, ranks), (jax.numpy_dtype_promotion, dtypes)):
        if setting.value != value:
            stack.enter_context(setting(value))
    stack.enter_context(guarded())
    stack.callback(_caller.reset, _caller.set(caller))
    return stack


def public(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator for a public function or method, and for a rule that JAX calls after that has returned.

    On a mesh with explicit axes, a result is sharded as `expect` or else `spec_like` says.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        if _caller.get() is not None:
            return function(*arguments, **named)
        make_room()
        context = get_abstract_mesh()
        settings = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
        caller = _Caller(*settings, context if context.explicit_axes else None)
        inputs: Any = [caller.take(argument) for argument in arguments]
        options: Any = {name: caller.take(option) for name, option in named.items()}
        inside = context if caller.mesh is None else automatic(caller.mesh)
        try:
            with _settings(caller, "allow", "standard", inside):
                result = function(*inputs, **options)
        except jax.errors.JaxRuntimeError as error:
            if refusal := re.search(rf"{RefusedOnHost.__name__}: (.*)", str(error)):
                raise ValueError(refusal[1]) from None
            raise
        return caller.give_back(result)

    return call


def taken_in(tree: T) -> T:
    """Arrays that came by another way than the arguments, such as a closure, treated as those are."""
    caller = _caller.get()
    return jax.tree.map(to_auto, tree) if caller is None else caller.take(tree)


def callers_mesh() -> AbstractMesh | None:
    """That of the caller's context or of any array met so far, if it has explicit axes."""
    caller = _caller.get()
    return None if caller is None else caller.mesh


def callers_sharding(leaf: Any) -> Any:
    """How an argument was sharded over explicit axes, if there were any."""
    caller = _caller.get()
    leaf = leaf if caller is None else caller.original(leaf)
    return sharding_of(leaf) if is_explicit(leaf) else None


def form_of(tree: Any) -> Form:
    """That of an argument. It is empty unless all leaves lie on explicit axes."""
    leaves = jax.tree.leaves(tree)
    shardings = list(map(callers_sharding, leaves))
    pairs = zip(leaves, shardings, strict=True)
    return () if None in shardings else tuple((leaf.shape, sharding.spec) for leaf, sharding in pairs)


def expect(form: Form) -> None:
    """Results with these leaves are to be sharded so. A shape alone would not tell two layers apart."""
    if form and (caller := _caller.get()) is not None:
        caller.forms[form] = None


def as_caller(function: Callable[..., T], *examples: Any) -> Callable[..., T]:
    """The caller's function, run under the caller's settings, on arguments sharded as the examples were.

    One of our own stays as it is.
    """
    caller = _caller.get()
    module = getattr(getattr(function, "func", function), "__module__", None)
    if caller is None or str(module).startswith("jaxsketch."):
        return function

    def call(*arguments: Any) -> T:
        if (mesh := caller.mesh) is not None:
            leaves, tree = jax.tree.flatten(arguments)
            shardings = list(map(callers_sharding, jax.tree.leaves(examples))) or [None] * len(leaves)
            specs = [None if sharding is None else sharding.spec for sharding in shardings]
            arguments = jax.tree.unflatten(tree, map(functools.partial(on_mesh, mesh), leaves, specs))
        with _settings(None, caller.ranks, caller.dtypes, get_abstract_mesh() if mesh is None else mesh):
            result = function(*arguments)
        return jax.tree.map(to_auto, result) if _has_explicit(result) else result

    return call
