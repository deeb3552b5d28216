"""Axes to draw on. matplotlib is imported only when a figure is asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsketch._internal._checks import (
    module_for,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND_ALPHA = 0.18


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "js.plot needs matplotlib; install it, or jaxsketch with its plot extra."
        ) from error
    return pyplot


def as_axes(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    if ax is None:
        return pyplot().subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, pyplot().Axes):
        raise ValueError(f"ax is of type {type(ax).__name__}; pass one matplotlib Axes, or None.")
    return ax


def check_concrete(*inputs: Any) -> None:
    if module_for(inputs) is not np:
        raise ValueError("A figure is drawn on the host; call this outside jax.jit, jax.vmap and jax.grad.")
