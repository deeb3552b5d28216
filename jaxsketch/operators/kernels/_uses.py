"""What a kernel function does with its two points."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsketch.operators.tracing._rewrite import within

SUMS = frozenset({"add", "reduce_sum", "cumsum"})
PRODUCTS = frozenset({"mul", "square", "integer_pow", "dot_general", "reduce_prod", "cumprod"})
ARITHMETIC = SUMS | PRODUCTS | {"sub", "neg", "abs"}
TO_FLOAT = "convert_element_type"
# Stands for arithmetic in 32 bits or more, other than a reduction. Its results may be too long for a float.
LONG = "long"
# These mean the same for floats as for integers.
REAL = ARITHMETIC | {
    *(TO_FLOAT, LONG, "jit", "sign", "max", "min", "reduce_max", "reduce_min", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"),
    *("concatenate", "split", "unstack"),
}
# These depend on how many bits an integer has.
BITWISE = frozenset(
    {"not", "shift_left", "shift_right_logical", "population_count", "clz", "bitcast_convert_type"}
)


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
    """The primitives that take the points, or what is made of them, while they are integers."""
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
                found = follow(inner, given if is_call else list(map(_is_integer, inner.invars)))
                made = found if is_call else made
            steps.add(name := eqn.primitive.name)
            if name in ARITHMETIC - {"reduce_sum"} and eqn.outvars[0].aval.dtype.itemsize >= 4:
                steps.add(LONG)
            marked |= {id(v) for v, mark in zip(eqn.outvars, made, strict=True) if mark and _is_integer(v)}
        return [id(var) in marked for var in jaxpr.outvars]

    follow(jaxpr, list(map(_is_integer, jaxpr.invars)))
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

    return jaxpr is not None and follow(jaxpr, set(map(id, jaxpr.invars)))


def _is_integer(var: Any) -> bool:
    return getattr(var.aval.dtype, "kind", "V") in "iu"
