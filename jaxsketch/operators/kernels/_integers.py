"""Integer points of a kernel. Wherever JAX's own arithmetic on them does not wrap, its value stands."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import check_fit, fits_jax
from jaxsketch._internal._checks import is_half, is_traced, working_dtype
from jaxsketch._internal._precision import warn
from jaxsketch.operators.kernels._uses import (
    ARITHMETIC,
    BITWISE,
    LONG,
    PRODUCTS,
    REAL,
    SUMS,
    TO_FLOAT,
    integer_steps,
    is_stationary,
    traced,
)
from jaxsketch.operators.tracing._rewrite import bind, interpreted

Kernel = Callable[[Array, Array], Any]

# float32 holds every integer up to here.
_EXACT = 2**24


def on_floats(k: Kernel, given: dict[str, Any]) -> Any:
    return traced(k, [(p, p.dtype if is_half(p.dtype) else working_dtype(p.dtype)) for p in given.values()])


def integer_dtypes(k: Kernel, given: dict[str, Any], are_real: bool) -> tuple[dict[str, Any], bool]:
    """For the points that stay integers; and whether k needs `unwrapped`.

    If they `are_real`, points between them may follow. They then become floats if k adds or multiplies them.
    """
    integers = {name: points for name, points in given.items() if points.dtype.kind in "biu"}
    if not integers:
        return {}, False
    jaxpr = traced(k, [(p, p.dtype) for p in given.values()])
    steps = ARITHMETIC if jaxpr is None else integer_steps(jaxpr)
    low, high = ends(list(integers.values()))
    is_narrow = all(p.itemsize < 4 for p in integers.values()) and LONG not in steps
    takes_floats = on_floats(k, given) is not None
    is_real = takes_floats and steps <= REAL and bool(steps & ARITHMETIC)
    # As floats, points that k only converts are checked for their rounding.
    is_rounded = steps - {"jit"} == {TO_FLOAT} and max(high, -low) > _EXACT
    cannot_stay = jaxpr is None or not all(map(fits_jax, integers.values()))
    if (takes_floats and (cannot_stay or is_rounded)) or (
        is_real and (is_narrow or (are_real and steps & (SUMS | PRODUCTS)))
    ):
        return {}, False
    for name, points in integers.items():
        check_fit(name, points)
    own = {name: jax.dtypes.canonicalize_dtype(p.dtype.newbyteorder("=")) for name, p in integers.items()}
    if is_real or not steps & ARITHMETIC or steps & BITWISE:
        return own, is_real
    wide = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64))
    # A signed type of the same size gives differences their sign, but holds only half as large a result.
    reach, subtracts = max(high, -low) ** (2 if steps & PRODUCTS else 1), steps & {"sub", "neg"}
    may_be_signed = subtracts and reach <= (_EXACT if steps & (SUMS | PRODUCTS) else wide.max)
    fits = {
        name: dtype.itemsize < wide.dtype.itemsize or (may_be_signed and not is_traced(given[name]))
        for name, dtype in own.items()
    }
    if steps & PRODUCTS and reach > wide.max:
        cause = f"k needs integer points and multiplies them, but products of {high} wrap in {wide.dtype}"
        warn(cause, "convert them to floats within k before multiplying", working_dtype(float))
    elif subtracts and any(own[name].kind == "u" and not fits[name] for name in own):
        warn("k subtracts integer points that have no sign", "pass signed ones", working_dtype(float))
    return {name: wide.dtype if fits[name] else dtype for name, dtype in own.items()}, False


def ends(integers: list[Any]) -> tuple[int, int]:
    """Of their values and 0. Traced ones count as small."""
    known = [points for points in integers if not is_traced(points)]
    with jax.ensure_compile_time_eval():
        found = [int(end(initial=0)) for points in known for end in (points.min, points.max)]
    return min(found, default=0), max(found, default=0)


def difference(points: Any, first: Any, dtype: Any) -> Array:
    """In floats, with the digits that the two have. The high and the low halves of an integer are exact."""

    def halves(values: Any) -> list[Array]:
        low = values % 2**16 if values.dtype.kind in "iu" and values.itemsize > 2 else 0 * values
        high = (values - low).astype(dtype)
        return [high, (values - high if isinstance(high, np.ndarray | np.generic) else low).astype(dtype)]

    (high, low), (first_high, first_low) = halves(points), halves(first)
    return lax.optimization_barrier(high - first_high) + (low - first_low)


def unwrapped(k: Kernel, a: Array, b: Array) -> Array:
    """k(a, b), unless some step of that wraps; and then k of the points as floats."""
    dtype, wraps = working_dtype(float), [jnp.bool_(False)]

    def step(eqn: Any, *operands: Any) -> Any:
        result = bind(eqn, *operands)
        if eqn.primitive.name in ARITHMETIC and result.dtype.kind in "iu":
            params = {
                name: None if isinstance(value, np.dtype) else value for name, value in eqn.params.items()
            }
            true = bind(eqn.replace(params=params), *(jnp.asarray(x).astype(dtype) for x in operands))
            wraps.append(jnp.any(jnp.abs(true - result.astype(dtype)) > jnp.iinfo(result.dtype).max / 2))
        return result

    kind = interpreted(k, step, a, b).dtype

    def in_floats() -> Array:
        if is_stationary(on_floats(k, {"x": a[None], "y": b[None]})) and a.shape == b.shape:
            return k(difference(a, b, dtype), jnp.zeros(b.shape, dtype)).astype(kind)
        return k(*(p.astype(jnp.result_type(p, dtype)) for p in (a, b))).astype(kind)

    return la.cond(jnp.any(jnp.stack(wraps)), in_floats, lambda: k(a, b))
