"""A traced function, split into its arrays and a program that compares by content.

`jax.jit` recognises a function by identity, so each new closure compiles again, with its arrays baked in.
Here the arrays become leaves, and closures that do the same work share one compilation.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxsketch import linalg as la
from jaxsketch._internal._meshes import on_mesh
from jaxsketch._internal._public import callers_mesh, taken_in
from jaxsketch._internal._varying import Axes, retyped, vary, varying
from jaxsketch.operators.tracing._content import Same, content
from jaxsketch.operators.tracing._convolution import with_fast_convolutions
from jaxsketch.operators.tracing._cost import cost_of
from jaxsketch.operators.tracing._rewrite import has_step

Rewrite = Callable[[Any], Any]


class Program:
    """Hashable code that gives an array or a tuple of them; call it with its arrays and its arguments.

    Attributes:
        result: The type of the first result.
        cost: That of its last `inputs` arguments.
    """

    def __init__(self, traced: Any, rewrites: Sequence[Rewrite], inputs: int, is_tuple: bool) -> None:
        jaxpr = getattr(traced, "jaxpr", traced)
        self._types = [*map(jax.typeof, traced.consts), *traced.in_avals]
        self.result, self.cost, self._is_tuple = traced.out_avals[0], cost_of(jaxpr, inputs), is_tuple
        self._result_axes, self._axes = varying(traced.out_avals), varying(self._types, traced.out_avals)
        self._jaxpr, self._num_constants = jaxpr, len(traced.consts)
        self._content: Hashable = Same(jaxpr)
        # These steps only save time. A release of JAX whose programs have other fields goes without them.
        for rewrite in (*rewrites, with_fast_convolutions):
            with contextlib.suppress(AttributeError):
                self._jaxpr = rewrite(self._jaxpr)
        with contextlib.suppress(AttributeError):
            # Without its arrays, which the caches of jit would keep alive.
            bare = self._jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
            self._content, self._jaxpr, self._num_constants = content(bare), bare, 0
        self._hash = hash(self._content)

    @property
    def can_run(self) -> bool:
        """Forward mode through a `jax.custom_vjp` can be traced, and fails only later."""
        return not has_step(self._jaxpr, "custom_lin")

    def __call__(self, arrays: Sequence[Array], *arguments: Array) -> Any:
        # What a derivative stores must not have the types of another mesh, so it is computed again.
        run = (
            self._run
            if _other_mesh(self.result) is None
            else jax.checkpoint(lambda *inputs: self._run(*inputs))
        )
        return run(arrays, *arguments)

    def _run(self, arrays: Sequence[Array], *arguments: Array) -> Any:
        further = varying(arrays, arguments) - self._axes
        inputs = [_as_traced(*pair, further) for pair in zip((*arrays, *arguments), self._types, strict=True)]
        split = self._num_constants
        results = jax.core.eval_jaxpr(self._jaxpr, inputs[:split], *inputs[split:])
        axes = self.varying(arrays, *arguments)
        results = [retyped(result, axes, _other_mesh(jax.typeof(result))) for result in results]
        return tuple(results) if self._is_tuple else results[0]

    def varying(self, arrays: Sequence[Array], *arguments: Array) -> Axes:
        """The mesh axes over which the result of this call varies, within `jax.shard_map`."""
        return self._result_axes | (varying(arrays, arguments) - self._axes)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._content == other._content)


def _as_traced(array: Array, kind: Any, further: Axes) -> Array:
    """Over the `further` axes, of which the program knows nothing, each device runs it alone."""
    is_elsewhere = _other_mesh(kind) is not None
    if kind.sharding.mesh.explicit_axes and not is_elsewhere:
        array = on_mesh(kind.sharding.mesh, array, kind.sharding.spec)
    if clashing := varying(array) - further - varying(kind):
        raise ValueError(
            f"The function combines devices along the mesh axes {set(clashing)}, but its input differs "
            "between them; use the same key and the same vectors on all those devices."
        )
    array = vary(array, further | varying(kind))
    return retyped(array, varying(kind), kind.sharding.mesh if is_elsewhere else None)


def _other_mesh(kind: Any) -> AbstractMesh | None:
    """That of a `jax.shard_map` which we are in now, but were not in when this type was traced."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.manual_axes != kind.sharding.mesh.manual_axes else None


def stage(
    function: Callable[..., Any],
    *examples: jax.ShapeDtypeStruct,
    axes: Axes = frozenset(),
    rewrites: Sequence[Rewrite] = (),
    inputs: int = 1,
) -> tuple[Program, tuple[Array, ...]]:
    """Trace `function` afresh, with matrix products at the user's precision, or else at the highest.

    Within `jax.shard_map` the arguments vary over `axes`, and as the result does, since it may be fed back.
    """
    if axes:
        place = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        manual = jax.sharding.ManualAxisType(varying=axes)
        examples = tuple(example.update(sharding=place, manual_axis_type=manual) for example in examples)
    with la.users_precision():
        traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    mesh, arrays = callers_mesh(), taken_in(tuple(map(jnp.asarray, traced.consts)))
    # The closure may be the first sign of a mesh, and JAX transposes only what it has traced within that.
    if (reached := axes | varying(traced.out_avals)) != axes or callers_mesh() != mesh:
        return stage(function, *examples, axes=reached, rewrites=rewrites, inputs=inputs)
    return Program(traced, rewrites, inputs, isinstance(shapes, tuple)), arrays
