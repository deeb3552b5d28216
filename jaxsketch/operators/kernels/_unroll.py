"""Sums over a few coordinates, written out term by term.

Batched over pairs of points, `jnp.sum((a - b) ** 2)` makes XLA store every difference and reduce along a tiny
last axis. On a CPU that takes several times as long as the same sum of scalars, which fuses and vectorises.
"""

import functools
import operator
from typing import Any

from jax import Array

from jaxsketch.operators.tracing._rewrite import as_step

_MOST_TERMS = 24
_ENTRYWISE = {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "convert_element_type"}
_ENTRYWISE |= {"square", "integer_pow", "pow", "sqrt", "exp", "log", "sin", "cos"}


def unroll_short_sums(jaxpr: Any) -> Any:
    """The same function. What the sums no longer need is left for the compiler to drop."""
    makers = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if eqn.primitive.name in _ENTRYWISE}
    return jaxpr.replace(eqns=[_unrolled(eqn, makers) if _is_short_sum(eqn) else eqn for eqn in jaxpr.eqns])


def _is_short_sum(eqn: Any) -> bool:
    if eqn.primitive.name != "reduce_sum":
        return False
    terms, total = eqn.invars[0].aval, eqn.outvars[0].aval
    return terms.ndim == 1 and total.ndim == 0 and 0 < terms.size <= _MOST_TERMS and not total.weak_type


def _unrolled(eqn: Any, makers: dict[Any, Any]) -> Any:
    steps: dict[Any, Any] = {}
    sources: list[Any] = []

    def gather(var: Any) -> None:
        if any(var is seen for seen in (*steps, *sources)):
            return
        if hasattr(var, "val") or var not in makers or var.aval.shape != eqn.invars[0].aval.shape:
            sources.append(var)
            return
        for operand in makers[var].invars:
            gather(operand)
        steps[var] = makers[var]

    def term(arrays: tuple[Array, ...], i: int) -> Array:
        # An operand is a scalar, or has length 1 and is broadcast, or has the length of the sum.
        values = {id(var): a.reshape(-1)[i % a.size] for var, a in zip(sources, arrays, strict=True)}
        for var, step in steps.items():
            values[id(var)] = step.primitive.bind(*(values[id(v)] for v in step.invars), **step.params)
        return values[id(eqn.invars[0])]

    def total(*arrays: Array) -> Array:
        return functools.reduce(operator.add, (term(arrays, i) for i in range(eqn.invars[0].aval.size)))

    gather(eqn.invars[0])
    return as_step(total, sources, eqn)
