"""Square roots in a kernel function, with a finite derivative where two points meet.

A distance has no derivative at 0, and JAX gives ∞ · 0 there. But it stays 0 when a length scale changes, or
both points move, so 0 is right.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.operators.tracing._rewrite import as_step, rewritten


def with_safe_roots(jaxpr: Any) -> Any:
    """Those of what is made of the two points, which are the arguments."""
    marked = set(map(id, jaxpr.invars[-2:]))
    steps: list[Any] = []
    for eqn in jaxpr.eqns:
        is_marked = any(id(var) in marked for var in eqn.invars)
        marked.update(map(id, eqn.outvars) if is_marked else ())
        steps += rewritten(jaxpr.replace(eqns=[eqn]), _guarded).eqns if is_marked else [eqn]
    return jaxpr.replace(eqns=steps)


def _guarded(eqn: Any) -> Any:
    if eqn.primitive.name not in ("sqrt", "cbrt", "pow") or eqn.invars[0].aval != eqn.outvars[0].aval:
        return eqn
    return as_step(partial(_root, eqn), list(eqn.invars), eqn)


def _root(eqn: Any, x: Array, *exponent: Array) -> Array:
    def root(x: Array) -> Array:
        return eqn.primitive.bind(x, *exponent, **eqn.params)

    is_singular = x == 0
    if exponent:
        is_singular &= (exponent[0] > 0) & (exponent[0] % 1 != 0)
    return jnp.where(is_singular, 0, root(jnp.where(is_singular, 1, x)))
