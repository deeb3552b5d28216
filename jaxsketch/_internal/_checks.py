"""Argument checks whose messages name the argument, its value and the remedy."""

import math
import numbers
import sys
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The default limit on an array that a call forms: 1 GiB in float32.
MAX_ENTRIES = 2**28


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_sharded(value: Any) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value) and not value.is_fully_replicated


def readable(values: Any) -> Any:
    """Values to check: as a NumPy array, unless that would gather shards.

    Shards are checked by JAX, so do it under `jax.ensure_compile_time_eval`.
    """
    return values if is_sharded(values) else np.asarray(values)


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray)


def is_instance(value: Any, module: str, *names: str) -> bool:
    # Nothing can be an instance of a class that was never imported, and importing these is slow.
    return module in sys.modules and isinstance(value, tuple(getattr(sys.modules[module], n) for n in names))


def is_scipy_sparse(A: Any) -> bool:
    return is_instance(A, "scipy.sparse", "sparray", "spmatrix")


def is_sparse(A: Any) -> bool:
    return is_scipy_sparse(A) or is_instance(A, "jax.experimental.sparse", "BCOO", "BCSR")


def is_backed_sparse(A: Any) -> bool:
    """Whether it is a sparse matrix in a file, as AnnData has them."""
    return hasattr(A, "to_memory") and getattr(A, "format", None) in ("csr", "csc")


def module_for(*arrays: Any) -> Any:
    """NumPy, which needs no compilation and keeps 64 bits, unless something in these pytrees is traced."""
    return jnp if any(map(is_traced, jax.tree.leaves(arrays))) else np


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known; choose one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, minimum: int = 1, *, bits: int = 31) -> int:
    """Return `value` as a Python integer below 2^bits."""
    if is_traced(value):
        raise ValueError(f"{name} is traced, but it sets array shapes; mark it as static in jax.jit.")
    if is_array(value) and value.shape == ():
        value = value.item()
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not minimum <= int(value) < 2**bits
    ):
        raise ValueError(f"{name}={value!r} must be an integer of at least {minimum}, below 2**{bits}.")
    return int(value)


def check_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape={shape!r} must be a pair (n, d).")
    return check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1])


def check_rank(rank: Any, shape: tuple[int, ...]) -> int:
    rank = check_count("rank", rank)
    if rank > min(shape):
        raise ValueError(f"rank={rank} is more than A's shape {shape} allows; give at most {min(shape)}.")
    return rank


def check_between(name: str, value: Any, low: float, high: float, *, may_equal: bool = False) -> float:
    """A Python number between two others."""
    if is_traced(value):
        raise ValueError(f"{name} is traced; pass a Python number, and mark it as static in jax.jit.")
    number: Any = np.asarray(value).item() if np.shape(value) == () else None
    if not isinstance(number, int | float) or not (
        low < number < high or (may_equal and number in (low, high))
    ):
        ends = f"{low:g} and {'infinity' if high == math.inf else f'{high:g}'}"
        raise ValueError(
            f"{name}={value!r} must lie {'between' if may_equal else 'strictly between'} {ends}."
        )
    return float(number)


def check_level(level: Any, name: str = "level") -> float:
    return check_between(name, level, 0, 1)


def check_entries(rows: int, columns: int, limit: int, remedy: str = "raise max_entries") -> None:
    if rows * columns > limit:
        raise ValueError(
            f"This needs an array of shape ({rows}, {columns}), but the limit is {limit:,} entries; {remedy}."
        )


def check_real(name: str, value: Any, minimum: float = -math.inf) -> Any:
    """Return a finite real scalar as a Python number; a traced one passes as it is."""
    is_scalar = isinstance(value, numbers.Real) or (
        is_array(value) and value.ndim == 0 and not jnp.iscomplexobj(value)
    )
    if is_scalar and is_traced(value):
        return value
    if not is_scalar or not math.isfinite(value) or value < minimum:
        bound = f", {minimum:g} or more" if math.isfinite(minimum) else ""
        raise ValueError(f"{name}={value!r} must be a finite number{bound}, such as 0.01.")
    return float(value)


def check_positive(name: str, value: Any) -> Any:
    """As `check_real`, for a number above 0."""
    value = check_real(name, value)
    if not is_traced(value) and value <= 0:
        raise ValueError(f"{name}={value!r} must be above 0.")
    return value


def check_key(key: Any) -> jax.Array:
    """Return one typed key, given a typed or a raw one."""
    if is_array(key):
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
    found = f"an array of shape {key.shape} and dtype {key.dtype}" if is_array(key) else repr(key)
    raise ValueError(f"key is {found}; pass one key, such as jax.random.key(0), and jax.vmap over several.")


def is_half(dtype: Any) -> bool:
    """Whether it is a float of under 32 bits."""
    return bool(jnp.issubdtype(dtype, jnp.floating)) and np.dtype(dtype).itemsize < 4


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype to compute in: integers become JAX's default float, and half precision float32."""
    if jnp.issubdtype(dtype, jnp.inexact):
        if jnp.finfo(dtype).bits < 32:
            return np.dtype(np.float32)
        if jnp.finfo(dtype).bits > 64:
            dtype = complex if jnp.issubdtype(dtype, jnp.complexfloating) else float
    elif jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_):
        dtype = float
    else:
        raise ValueError(f"dtype {dtype} is not numeric; pass real or complex numbers.")
    return np.dtype(jax.dtypes.canonicalize_dtype(np.dtype(dtype).newbyteorder("=")))


def check_dtype(dtype: Any, remark: str = "") -> np.dtype:
    """The real dtype that a sampler is asked for, as far as JAX allows it."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype={dtype!r} must be float32 or float64{remark}.")
    return working_dtype(dtype)
