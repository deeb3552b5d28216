"""What one more vector costs a traced function.

This reads JAX's own form of a program. Where that fails, the cost is unknown.
"""

import math
from typing import Any, NamedTuple

from jaxsketch.operators.tracing._rewrite import within


class Cost(NamedTuple):
    memory: int  # the most bytes held at once
    work: float  # arithmetic operations
    has_convolution: bool = False
    whole: int = 0  # the memory with all that the vectors share


UNKNOWN = Cost(0, math.inf)


def cost_of(jaxpr: Any, inputs: int) -> Cost:
    """Of all that depends on the last arguments. The rest is shared by the vectors of a block."""
    try:
        return _follow(jaxpr, jaxpr.invars[-inputs:])._replace(
            whole=_follow(jaxpr, [*jaxpr.constvars, *jaxpr.invars]).memory
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return UNKNOWN


def _follow(jaxpr: Any, inputs: list[Any]) -> Cost:
    last_use = {id(var): step for step, eqn in enumerate(jaxpr.eqns) for var in eqn.invars}
    last_use |= dict.fromkeys(map(id, jaxpr.outvars), len(jaxpr.eqns))
    live = dict.fromkeys(map(id, inputs), 0)
    held, peak, work, has_convolution = 0, 0, 0.0, False
    for step, eqn in enumerate(jaxpr.eqns):
        marks = [id(var) in live for var in eqn.invars]
        if not any(marks):
            continue
        parts = [_follow(inner, _marked(eqn, inner, marks)) for inner in within(eqn)]
        made = {id(var): _size(var) * getattr(var.aval.dtype, "itemsize", 0) for var in eqn.outvars}
        peak = max(peak, held + max([sum(made.values()), *(part.memory for part in parts)]))
        work += sum(part.work for part in parts) * _turns(eqn) if parts else _operations(eqn)
        has_convolution |= eqn.primitive.name == "conv_general_dilated" or any(
            p.has_convolution for p in parts
        )
        live |= made
        held += sum(made.values())
        held -= sum(live.pop(v, 0) for v in (*map(id, eqn.invars), *made) if last_use.get(v, step) == step)
    return Cost(peak, work, has_convolution)


def _marked(eqn: Any, inner: Any, marks: list[bool]) -> list[Any]:
    """In a loop, any of the state may come to depend on the vector."""
    is_call = len(inner.invars) == len(marks) and _turns(eqn) == 1
    return [var for i, var in enumerate(inner.invars) if not is_call or marks[i]]


def _turns(eqn: Any) -> float:
    return math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1)


def _operations(eqn: Any) -> int:
    outputs = sum(map(_size, eqn.outvars))
    if eqn.primitive.name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        return 2 * outputs * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
    if eqn.primitive.name in ("conv_general_dilated", "jaxsketch_convolution"):
        channels = eqn.invars[1].aval.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
        return 2 * outputs * _size(eqn.invars[1]) // max(1, channels)
    return max(outputs, *map(_size, eqn.invars))


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)
