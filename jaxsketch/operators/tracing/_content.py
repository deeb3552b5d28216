"""What a traced program computes, as a hashable value. Whatever cannot be read compares by identity."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import is_traced
from jaxsketch.operators.tracing._rewrite import bind

# A custom rule is new on each trace, so it is compared by the derivatives that it gives, up to this order.
_ORDERS = 2
_MOST_COMPARED = 4096
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class Same:
    """Compares by the identity of an object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def content(jaxpr: Any, orders: int = _ORDERS) -> Hashable:
    """Of a jaxpr, with the constants that it holds. That of a function under `jax.jit` is read only once."""
    known = _known.setdefault(jaxpr, {})
    if orders not in known:
        code = _code(getattr(jaxpr, "jaxpr", jaxpr), orders)
        known[orders] = code, tuple(map(_constant, getattr(jaxpr, "consts", ())))
    return known[orders]


def _code(jaxpr: Any, orders: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def variable(var: Any) -> Hashable:
        return var.aval, _constant(var.val) if hasattr(var, "val") else numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        operands = tuple(map(variable, [*eqn.invars, *eqn.outvars]))
        derive = _DERIVATIVES.get(eqn.primitive.name)
        if derive is None:
            return eqn.primitive, eqn.ctx, operands, _parameter(list(eqn.params.items()), orders)
        rule = _rule(eqn, derive, orders - 1) if orders else None
        return eqn.primitive, eqn.ctx, operands, content(eqn.params["call_jaxpr"], 0), rule

    inputs = tuple(map(variable, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _constant(value: Any) -> Hashable:
    if isinstance(value, np.ndarray) and value.ndim:
        return object()  # its owner may fill it again, before or after it is compiled
    is_key = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.extended)
    if is_traced(value) or is_key or np.size(value) > _MOST_COMPARED:
        return Same(value)
    return np.asarray(value).tobytes()


def _parameter(value: Any, orders: int) -> Hashable:
    if hasattr(value, "eqns"):
        return content(value, orders)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, orders) for item in value)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value


# Copies serve as tangents and cotangents: they have the right types, and are variables of their own.
def _forward(function: Callable[..., Any], *point: Any) -> Any:
    return jax.jvp(function, point, tuple(map(jnp.copy, point)))


def _reverse(function: Callable[..., Any], *point: Any) -> Any:
    outputs, pull_back = jax.vjp(function, *point)
    return outputs, pull_back(jax.tree.map(jnp.copy, outputs))


_DERIVATIVES = {"custom_jvp_call": _forward, "custom_vjp_call": _reverse}


def _rule(eqn: Any, derive: Callable[..., Any], orders: int) -> Hashable:
    types = [var.aval for var in eqn.invars]
    places = [i for i, kind in enumerate(types) if i >= eqn.params["num_consts"] and _is_inexact(kind)]

    def traced(transform: Callable[..., Any]) -> Any:
        def transformed(*inputs: Any) -> Any:
            def call(*point: Any) -> list[Any]:
                operands = (dict(enumerate(inputs)) | dict(zip(places, point, strict=True))).values()
                return list(filter(_is_inexact, bind(eqn, *operands)))

            return transform(call, *(inputs[i] for i in places))

        with eqn.ctx.manager:
            return jax.make_jaxpr(transformed)(*types)

    try:
        derivative = traced(derive)
    except Exception as error:
        # If the call alone can be traced, it is the rule that refuses, as it would in any program.
        traced(lambda call, *point: call(*point))
        return repr(error)
    return content(derivative, orders)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)
