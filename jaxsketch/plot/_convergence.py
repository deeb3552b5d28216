"""The error of an estimator against its products."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsketch._internal._checks import (
    check_level,
    is_array,
)
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.plot._axes import BAND_ALPHA, as_axes, check_concrete

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
def convergence(
    estimates: Sequence[Estimate],
    truth: Any = None,
    *,
    ax: "Axes | None" = None,
    relative: bool = True,
    level: float = 0.95,
    show_claimed: bool = True,
    **style: Any,
) -> "Axes":
    """Error against products, on logarithmic axes. Call it again with the same Axes to compare methods.

    The solid line is the root-mean-square error over runs. The band is a confidence interval for that, from
    the scatter of the runs; it is too narrow if rare errors dominate. The dotted line is the median
    half-width of the estimates' own intervals, about twice the error if they are right. A triangle on the
    lower edge marks an error of 0, and a cross on the upper edge one that is not finite.

    Args:
        estimates: An `Estimate` of a scalar for each budget. Each may hold many runs, from `jax.vmap`.
        truth: The exact value, or one for each run. Without it, only the half-widths are drawn.
        ax: Where to draw.
        relative: Divide by the size of the truth, or of the estimate if there is none.
        level: Of the band and of the intervals.
        show_claimed: Whether to draw the dotted line.
        **style: For the line, such as `label` and `color`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A, key = jnp.ones((100, 100)), jax.random.key(0)
        >>> ax = js.plot.convergence([js.trace(key, A, m, "hutchinson") for m in (4, 16)], 100)
        >>> ax.get_xlabel()
        'matrix-vector products'
    """
    estimates, level = list([estimates] if isinstance(estimates, Estimate) else estimates), check_level(level)
    if not estimates or not all(isinstance(each, Estimate) for each in estimates):
        raise ValueError("estimates must be a list of Estimate, with one for each budget.")
    check_concrete(estimates, truth)
    rows = np.array([_errors(each, truth, relative, level) for each in estimates])
    products, errors, widening, claimed = rows[np.argsort(rows[:, 0], kind="stable")].T

    ax, shown = as_axes(ax), claimed if truth is None else errors
    ax.set(xscale="log", yscale="log", xlabel="matrix-vector products")
    ax.set_ylabel("relative " * relative + ("half-width of the interval" if truth is None else "error"))
    style.setdefault("marker", ".")
    (line,) = ax.plot(products, _positive(shown), **style)
    if truth is not None:
        low, high = _positive(errors) / widening, _positive(errors) * widening
        ax.fill_between(products, low, high, color=line.get_color(), alpha=BAND_ALPHA, linewidth=0)
        if show_claimed:
            ax.plot(products, _positive(claimed), ":", color=line.get_color())
    for is_marked, height, marker in ((shown == 0, 0.02, "v"), (~np.isfinite(shown), 0.98, "x")):
        if is_marked.any():
            at = products[is_marked]
            ax.plot(
                at,
                np.full(len(at), height),
                marker,
                color=line.get_color(),
                transform=ax.get_xaxis_transform(),
            )
    if "label" in style:
        ax.legend()
    return ax


def _errors(estimate: Estimate, truth: Any, relative: bool, level: float) -> tuple[Any, ...]:
    """The mean products, the error, the factor of its uncertainty, and the claimed half-width."""
    from scipy.special import stdtrit

    if not is_array(estimate.value) or estimate.value.shape != np.shape(estimate.num_matvecs):
        raise ValueError("estimates holds an Estimate of an array; pass estimates of a scalar.")
    values = np.asarray(estimate.value, np.complex128)
    exact = values if truth is None else np.asarray(truth, np.complex128)
    if exact.shape not in ((), values.shape):
        raise ValueError(
            f"truth has shape {exact.shape}; pass one number, or one for each run: {values.shape}."
        )
    if relative and truth is not None and not exact.all():
        raise ValueError("truth is 0, so an error cannot be relative to it; pass relative=False.")
    # The interval of a value of 0 is its half-width, with nothing lost to rounding.
    half_widths = np.asarray(
        dataclasses.replace(estimate, value=np.zeros_like(estimate.stderr)).interval(level)[1]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.abs(exact) if relative else 1
        squares = np.abs((values - exact) / scale).ravel() ** 2
        mean, runs = squares.mean(), len(squares)
        spread = squares.std() / mean / np.sqrt(runs - 1) * stdtrit(runs - 1, (1 + level) / 2)
        return (
            np.mean(estimate.num_matvecs),
            np.sqrt(mean),
            np.exp(spread / 2),
            np.median(half_widths / scale),
        )


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
