"""Roots in a kernel function, with a finite derivative where two points meet.

A distance has no derivative at 0, and JAX gives ∞ · 0 there. But it stays 0 when a length scale changes, or
both points move, so 0 is right. A second derivative that moves the points apart stays NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch._internal._public import public
from jaxsketch._internal._varying import alike
from jaxsketch.operators.tracing._rewrite import bind, interpreted


def with_safe_roots(k: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """k(a, b), where the roots are guarded that are made of the points."""

    def step(eqn: Any, *operands: Any) -> Any:
        if eqn.primitive.name not in ("sqrt", "cbrt", "pow") or eqn.invars[0].aval != eqn.outvars[0].aval:
            return bind(eqn, *operands)
        x, *exponent = operands
        is_singular = x == 0
        if exponent:
            is_singular &= (exponent[0] > 0) & (exponent[0] < 2) & (exponent[0] != 1)
        root = bind(eqn, jnp.where(is_singular, 1, x), *exponent)
        points = [p.ravel().astype(root.dtype) for p in (a, b) if p.dtype.kind not in "biuc"]
        if not points:
            return jnp.where(is_singular, 0, root)
        apart = points[0] - points[1] if len(points) == 2 and a.shape == b.shape else jnp.hstack(points)
        apart = jnp.where(jnp.expand_dims(is_singular, -1), apart, 0)
        zero = _flat.bind(*alike((apart, jnp.expand_dims(x, -1) + jnp.zeros_like(apart))), order=0)
        return jnp.where(is_singular, jnp.sum(zero, axis=-1), root)

    return interpreted(k, step, a, b)


def _entrywise(name: str, value: Callable[..., Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(value)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    return primitive


@public
def _flat_jvp(primals: Any, tangents: Any, *, order: int) -> tuple[Array, Any]:
    value = _flat.bind(*primals, order=order)
    if any(type(tangent) is ad.Zero for tangent in tangents):
        return value, ad.Zero(jax.typeof(value))
    return value, _undefined.bind(tangents[0]) if order else _flat.bind(*primals, order=1) * tangents[0]


# The stand-in for a root of x = 0: its value at order 0 and its slope at order 1, which are both 0. The
# slope's change is undefined if x moves, and the points move apart.
_flat = _entrywise("jaxsketch_flat", lambda apart, x, *, order: jnp.zeros_like(apart))
ad.primitive_jvps[_flat] = _flat_jvp
batching.defbroadcasting(_flat)

_undefined = _entrywise("jaxsketch_undefined", lambda move: jnp.where(move == 0, move, jnp.nan))
ad.deflinear2(_undefined, lambda cotangent, _: [ad.instantiate_zeros(cotangent) * jnp.nan])
batching.defvectorized(_undefined)
