"""The control flow of `jax.lax`, in a form that also works within a user's `jax.shard_map`.

There a loop's state must vary over the same mesh axes before and after a step, and so must the results of
all branches. These find the axes, and cast to them.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsketch._internal._varying import Axes, reached, retyped, typed_axes, vary, varying

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    axes = reached(start, lambda: (goes_on(start), step(start)))
    return lax.while_loop(goes_on, lambda state: vary(step(state), axes), vary(start, axes))


def fori_loop(first: Any, end: Any, step: Callable[[Any, T], T], start: T, **options: Any) -> T:
    axes = reached((first, end, start), lambda: step(jnp.asarray(first), start))
    return lax.fori_loop(
        first, end, lambda i, state: vary(step(i, state), axes), vary(start, axes), **options
    )


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, items: Any = None, **options: Any
) -> tuple[T, Any]:
    def from_start() -> T:
        # A scan that drops the state takes any items, even none.
        return lax.scan(lambda _, item: (None, step(start, item)[0]), None, items, **options)[1]

    def typed_step(state: T, item: Any) -> tuple[T, Any]:
        state, output = step(state, item)
        return vary(state, axes), output

    axes = reached(start, from_start)
    return lax.scan(typed_step, vary(start, axes), items, **options)


def cond(flag: Any, if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any) -> T:
    return lax.cond(flag, *typed_branches(flag, (if_true, if_false), operands), *operands)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    return lax.switch(index, typed_branches(index, branches, ()))


def typed_branches(
    choice: Any, branches: Sequence[Callable[..., T]], operands: Any
) -> Sequence[Callable[..., T]]:
    axes = reached(choice, lambda: [branch(*operands) for branch in branches])
    return [lambda *inputs, run=branch: vary(run(*inputs), axes) for branch in branches] if axes else branches


def linear_solve(
    multiply: Callable[[T], T], b: T, solve: Callable[[T], tuple[T, Any]], transposed: Any = None
) -> tuple[T, Any]:
    """`lax.custom_linear_solve` for solvers that also give a report. Without `transposed`, A is symmetric."""
    functions = [multiply, solve] if transposed is None else [multiply, solve, transposed]
    if axes := typed_axes():
        # JAX casts all that these close over to one type, for which they were not traced. So it sees none.
        axes = reached(b, lambda: [function(b) for function in functions])
        b = vary(b, axes)
        functions = [_untyped(function, b) for function in functions]
        b = _all_retyped(b, frozenset())
    backward = None if transposed is None else lambda _, b: functions[2](b)
    solved = lax.custom_linear_solve(
        functions[0], b, lambda _, b: functions[1](b), backward, symmetric=transposed is None, has_aux=True
    )
    return _all_retyped(solved, axes) if axes else solved


def _untyped(function: Callable[[T], Any], example: T) -> Callable[[T], Any]:
    """The function, as one whose argument, closure and result seem to vary over no axis."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    hidden, axes = _all_retyped(traced.consts, frozenset()), varying(example)

    def call(argument: T) -> Any:
        closure = [retyped(array, varying(true)) for array, true in zip(hidden, traced.consts, strict=True)]
        inputs = jax.tree.leaves(_all_retyped(argument, axes))
        outputs = jax.core.eval_jaxpr(getattr(traced, "jaxpr", traced), closure, *inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), _all_retyped(vary(outputs, axes), frozenset()))

    return call


def _all_retyped(tree: T, axes: Axes) -> T:
    return jax.tree.map(lambda leaf: retyped(leaf, axes), tree)
