"""`fenced` after every sum of a user's function, such as that of `u * jnp.sum(u * v)` under vmap."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxsketch.linalg._control import fenced


def fence_sums(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return jaxpr.replace(eqns=[_fenced(eqn) for eqn in jaxpr.eqns])


def _fenced(eqn: Any) -> core.JaxprEqn:
    if eqn.primitive.name != "reduce_sum":
        return eqn.replace(params={name: _within(value) for name, value in eqn.params.items()})
    terms = eqn.invars[0].aval
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        return eqn

    def total(terms: Array) -> Array:
        return fenced(eqn.primitive.bind(terms, **eqn.params))

    example = jax.ShapeDtypeStruct(terms.shape, terms.dtype, weak_type=terms.weak_type)
    (call,) = jax.make_jaxpr(jax.jit(total))(example).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _within(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return core.ClosedJaxpr(fence_sums(value.jaxpr), value.consts)
    return fence_sums(value) if isinstance(value, core.Jaxpr) else value
