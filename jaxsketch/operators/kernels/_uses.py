"""What a kernel function does with its two points.

This reads JAX's own form of a program. Where that fails, the answer is the cautious one.
"""

from collections.abc import Callable
from typing import Any

import jax

DIFFERENCES = frozenset({"sub", "neg"})
SUMS = frozenset({"add", "reduce_sum", "cumsum"})
PRODUCTS = frozenset({"mul", "square", "integer_pow", "pow", "dot_general", "reduce_prod", "cumprod"})
ARITHMETIC = DIFFERENCES | SUMS | PRODUCTS
TO_FLOAT = "to float"


def traced(k: Callable[..., Any], points: list[tuple[Any, Any]]) -> Any:
    """For one or two arrays of points, each with a dtype to give it. None if k does not take those."""
    examples = [
        jax.ShapeDtypeStruct(p.shape[1:], jax.dtypes.canonicalize_dtype(dtype.newbyteorder("=")))
        for p, dtype in (points[0], points[-1])
    ]
    try:
        found = jax.make_jaxpr(lambda a, b: k(a, b))(*examples)
    except (TypeError, ValueError, IndexError, OverflowError):
        return None
    return getattr(found, "jaxpr", found)


def integer_steps(jaxpr: Any) -> frozenset[str]:
    """The arithmetic on the points, or on what is made of them, while they are integers; and `TO_FLOAT`."""
    steps: set[str] = set()

    def follow(jaxpr: Any, marks: list[bool]) -> list[bool]:
        marked = {id(var) for var, mark in zip(jaxpr.invars, marks, strict=True) if mark}
        for eqn in jaxpr.eqns:
            given = [id(var) in marked for var in eqn.invars]
            if not any(given):
                continue
            made = [True] * len(eqn.outvars)
            for inner in within(eqn):
                is_call = eqn.primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call")
                found = follow(inner, given if is_call else [_is_integer(var, "iu") for var in inner.invars])
                made = found if is_call else made
            if eqn.primitive.name in ARITHMETIC and _is_integer(eqn.outvars[0], "biu"):
                steps.add(eqn.primitive.name)
            if eqn.primitive.name == "convert_element_type" and not _is_integer(eqn.outvars[0], "biu"):
                steps.add(TO_FLOAT)
            marked |= {
                id(v) for v, mark in zip(eqn.outvars, made, strict=True) if mark and _is_integer(v, "iu")
            }
        return [id(var) in marked for var in jaxpr.outvars]

    try:
        follow(jaxpr, [_is_integer(var, "biu") for var in jaxpr.invars])
    except (AttributeError, TypeError, ValueError):
        return ARITHMETIC
    return frozenset(steps)


def is_stationary(jaxpr: Any) -> bool:
    """Whether nothing is done with the points but to subtract one from the other."""

    def follow(jaxpr: Any, points: set[int]) -> bool:
        for eqn in jaxpr.eqns:
            used = [id(var) in points for var in eqn.invars]
            if not any(used) or (eqn.primitive.name == "sub" and all(used)):
                continue
            if eqn.primitive.name != "jit":
                return False
            (inner,) = within(eqn)
            if not follow(
                inner, {id(var) for var, is_used in zip(inner.invars, used, strict=True) if is_used}
            ):
                return False
        return not any(id(var) in points for var in jaxpr.outvars)

    try:
        return follow(jaxpr, set(map(id, jaxpr.invars)))
    except (AttributeError, TypeError, ValueError):
        return False


def within(eqn: Any) -> list[Any]:
    parts = [part for value in eqn.params.values() for part in (value if type(value) is tuple else [value])]
    return [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]


def _is_integer(var: Any, kinds: str) -> bool:
    return getattr(var.aval.dtype, "kind", "V") in kinds
