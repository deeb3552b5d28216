"""The penalty Σⱼ ridgeⱼ xⱼ² of a regression."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import check_real, is_traced
from jaxsketch._internal._frames import Labels, by_column, matched_row
from jaxsketch.losses import Loss, exponent, is_piecewise_linear


def as_ridge(ridge: Any, labels: Labels) -> Any:
    """A number, one for each column, or None if all are 0. A dict leaves the columns that it omits free."""
    if isinstance(ridge, Mapping):
        if not labels:
            raise ValueError("ridge is a dict, but A's columns have no names; pass a number for each.")
        ridge = by_column("ridge", ridge, labels, len(labels), 0.0)
    if not isinstance(ridge, list | tuple) and not np.ndim(ridge):
        return ridge if is_traced(ridge := check_real("ridge", ridge, 0)) or ridge else None
    ridge = as_numbers("ridge", matched_row("ridge", ridge, labels))
    if ridge.dtype.kind == "c" or not (is_traced(ridge) or np.all(np.isfinite(np.asarray(ridge)))):
        raise ValueError("ridge must hold finite real numbers, 0 or more.")
    if is_traced(ridge):
        return ridge
    check_real("ridge", np.min(ridge := np.asarray(ridge, float), initial=0).item(), 0)
    return ridge if ridge.any() else None


def check_ridge(ridge: Any, d: int) -> None:
    if np.shape(ridge) not in ((), (d,)):
        raise ValueError(f"ridge has shape {np.shape(ridge)}; pass a number, or one for each of {d} columns.")


def degree(loss: Loss) -> float | None:
    """The p with ρ(c r) = cᵖ ρ(r), if there is one. Such a loss can be evaluated at any scale."""
    return 1.0 if is_piecewise_linear(loss) else exponent(loss)


def stiffness(loss: Loss, scale: Array, working: Array) -> Array:
    """The curvature of the penalty for a ridge of 1, as a root, beside that of ρ(r / working) in r / working.

    The two scales may differ only if the loss has a degree.
    """
    return jnp.sqrt(2.0) * working * (scale / working) ** ((degree(loss) or 2) / 2)


def pinball_factor(loss: Loss, scale: Array) -> Array:
    """What makes ρ(r / scale) the pinball loss of r, for a loss that has a kink."""
    return scale if is_piecewise_linear(loss) and exponent(loss) is None else scale / 2
