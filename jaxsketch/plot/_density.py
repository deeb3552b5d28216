"""A spectral density with its interval."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsketch._internal._checks import (
    check_positive,
)
from jaxsketch._internal._public import public
from jaxsketch.plot._axes import BAND_ALPHA, as_axes, check_concrete
from jaxsketch.spectral import SpectralDensity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A peak of so many times the mean density leaves the rest within a few pixels of the axis.
_PEAKED = 20


@public
def density(
    spectrum: SpectralDensity,
    points: Any = None,
    *,
    ax: "Axes | None" = None,
    bandwidth: float | None = None,
    level: float = 0.95,
    log: bool | None = None,
    **style: Any,
) -> "Axes":
    """The density of the eigenvalues, with its pointwise confidence interval as a band.

    Args:
        spectrum: From `js.spectral.density`.
        points: Where to evaluate it. By default across the spectrum, at most half a bandwidth apart, as far
            as 4,096 points allow.
        ax: Where to draw.
        bandwidth: As for `SpectralDensity.pdf`.
        level: Of the band.
        log: Whether the density's axis is logarithmic, which shows single outlying eigenvalues. By default it
            is, if the peak is so high that they would not be seen otherwise.
        **style: For the line, such as `label` and `color`.
    """
    if not isinstance(spectrum, SpectralDensity) or np.ndim(spectrum.resolution):
        raise ValueError("spectrum must be one result of js.spectral.density.")
    check_concrete(spectrum, points)
    width = float(spectrum.resolution if bandwidth is None else check_positive("bandwidth", bandwidth))
    low, high = map(float, spectrum.bounds)
    if not np.isfinite(high - low):
        raise ValueError("spectrum is NaN; its matrix was not Hermitian, or not finite.")
    if points is None and bandwidth is None:
        points = np.linspace(float(spectrum._support[0]), float(spectrum._support[1]), 2048)
    elif points is None:
        points = np.linspace(low - 3 * width, high + 3 * width, 512 if high - low < 250 * width else 4096)
    points = np.sort(np.ravel(points))
    estimate = spectrum.pdf(points, bandwidth)
    values, lows, highs = map(np.asarray, (estimate.value, *estimate.interval(level)))

    ax = as_axes(ax)
    (line,) = ax.plot(points, values, **style)
    ax.fill_between(points, lows.clip(0), highs, color=line.get_color(), alpha=BAND_ALPHA, linewidth=0)
    ax.set(xlabel="eigenvalue", ylabel="density")
    if log is None:
        log = bandwidth is None and values.max(initial=0) * (high - low) > _PEAKED
    if log:
        # A single eigenvalue peaks at 0.4 / (size · width).
        ax.set_yscale("log")
        ax.set_ylim(0.01 / (spectrum.size * width), 2 * max(ax.dataLim.y1, 1 / (spectrum.size * width)))
    if "label" in style:
        ax.legend()
    return ax
