"""Changing steps of a traced program, within its calls and loops too."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def rewritten(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """With `change(step)` for each step. What has no changed step stays the same object."""

    def inside(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(inside, value))
            return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
        return rewritten(value, change) if hasattr(value, "eqns") else value

    def step(eqn: Any) -> Any:
        changed = {name: new for name, old in eqn.params.items() if (new := inside(old)) is not old}
        return change(eqn.replace(params=eqn.params | changed) if changed else eqn)

    if (bare := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
        return jaxpr if (new := rewritten(bare, change)) is bare else jaxpr.replace(jaxpr=new)
    steps = list(map(step, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(steps, jaxpr.eqns, strict=True))
    return jaxpr if is_same else jaxpr.replace(eqns=steps)


def as_step(function: Callable[..., Any], inputs: list[Any], eqn: Any) -> Any:
    """A call of `function` on these variables, which takes the place of `eqn`."""
    with eqn.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(function))(*(var.aval for var in inputs)).eqns
    return call.replace(invars=inputs, outvars=eqn.outvars)


def within(eqn: Any) -> list[Any]:
    """The programs that a step calls."""
    parts = [part for value in eqn.params.values() for part in (value if type(value) is tuple else [value])]
    return [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]


def has_step(jaxpr: Any, name: str) -> bool:
    return any(
        e.primitive.name == name or any(has_step(part, name) for part in within(e)) for e in jaxpr.eqns
    )


def bind(eqn: Any, *operands: Any) -> Any:
    with eqn.ctx.manager:
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))


def interpreted(function: Callable[..., Array], step: Callable[..., Any], *arguments: Array) -> Array:
    """`function(*arguments)`, with `step(eqn, *operands)` for `bind` on all that is made of the arguments.

    It enters functions under `jax.jit`, but no loop, branch or custom rule.
    """

    def run(traced: Any, inputs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        jaxpr = getattr(traced, "jaxpr", traced)
        constants = [(value, False) for value in traced.consts]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

        def read(variables: list[Any]) -> list[tuple[Any, bool]]:
            return [(var.val, False) if hasattr(var, "val") else known[var] for var in variables]

        for eqn in jaxpr.eqns:
            operands = read(eqn.invars)
            is_marked = any(mark for _, mark in operands)
            if is_marked and eqn.primitive.name == "jit":
                results = run(eqn.params["jaxpr"], operands)
            else:
                made = (step if is_marked else bind)(eqn, *(value for value, _ in operands))
                results = [
                    (value, is_marked) for value in (made if eqn.primitive.multiple_results else [made])
                ]
            known.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    return run(traced, [(argument, True) for argument in arguments])[0][0]
