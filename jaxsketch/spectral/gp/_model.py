"""The observations of a Gaussian process and their noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._arrays import as_float_array, as_numbers
from jaxsketch._internal._checks import check_real, is_traced
from jaxsketch.operators import Operator
from jaxsketch.operators._columns import Columns, as_columns


def observations(y: Any, op: Operator) -> Columns:
    columns = as_columns("y", y, op, is_data=True)
    if columns.native.dtype.kind == "c":
        raise ValueError("K or y is complex; model the real and imaginary parts as real outputs.")
    return columns._replace(native=columns.native.astype(op.dtype))


def check_noise(noise: Any, n: int) -> Any:
    """A number, or a vector of n."""
    given = as_numbers("noise", noise)
    if given.shape not in ((), (n,)) or jnp.iscomplexobj(given):
        raise ValueError(f"noise is {given.dtype} of shape {given.shape}; pass a variance, or {n} of them.")
    if not is_traced(given) and not np.all(is_valid := np.isfinite(given) & (np.asarray(given) > 0)):
        name = f"noise[{np.argmin(is_valid)}]" if given.ndim else "noise"
        raise ValueError(
            f"{name}={float(np.ravel(given)[np.argmin(is_valid)])} must be a finite number above 0; for "
            "exact observations add a small jitter, such as 1e-4."
        )
    return as_float_array("noise", given) if given.ndim else check_real("noise", given)
