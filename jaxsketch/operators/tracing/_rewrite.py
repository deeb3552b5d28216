"""Changing steps of a traced program, within its calls and loops too."""

from collections.abc import Callable
from typing import Any

import jax


def rewritten(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """With `change(step)` for each step. What has no changed step stays the same object."""

    def within(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(within, value))
            return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
        return rewritten(value, change) if hasattr(value, "eqns") else value

    def step(eqn: Any) -> Any:
        changed = {name: new for name, old in eqn.params.items() if (new := within(old)) is not old}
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
