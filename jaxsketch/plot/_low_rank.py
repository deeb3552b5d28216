"""A low-rank fit beside its residual."""

from typing import Any

import jax
import numpy as np

from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import (
    check_count,
    check_positive,
    is_scipy_sparse,
    is_sparse,
)
from jaxsketch._internal._public import public
from jaxsketch.lowrank import DiscreteFactorization, Factorization
from jaxsketch.operators.matrices._sparse import sparse_entries
from jaxsketch.plot._axes import as_axes, check_concrete, pyplot
from jaxsketch.spectral import SVD

_MISSING = "0.6"
# The colours of an image span this share of its entries, so that a few outliers do not wash out the rest.
_SHOWN = 0.98


@public
def low_rank(
    A: Any,
    fit: Any,
    *,
    ax: Any = None,
    max_side: int = 1024,
    cmap: Any = "viridis",
    limits: tuple[float, float] | None = None,
    residual_limit: float | None = None,
) -> Any:
    """A fit beside its residual A − fit, each as an image with a colour bar. Missing entries are grey.

    The colours of the data and the fit span the middle 98% of the fit's entries, and those of the residual
    98% of its nonzero ones; arrows on a bar show that some lie beyond. For a fit over a finite field or the
    Boolean semiring, the residual marks the wrong entries.

    Args:
        A: A real array, in which NaN marks a missing entry, or a sparse matrix.
        fit: A `Factorization`, the result of `js.svd`, or an array of A's shape.
        ax: Two Axes, for the fit and the residual; or three, with A first; or one, which is divided in two.
        max_side: Of more rows or columns than this, only evenly spaced ones are computed and shown.
        cmap: The colour map of the data and the fit.
        limits: The values at its two ends. Give them, and `residual_limit`, to compare several fits.
        residual_limit: The size of a residual of the strongest colour.

    Returns:
        The Axes as given; by default a new array of two.
    """
    check_concrete(A, fit)
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits={limits!r} must be two numbers, the lower first.")
    if residual_limit is not None:
        check_positive("residual_limit", residual_limit)
    data, fitted, shape = _thinned(A, fit, check_count("max_side", max_side))
    residual = np.where(
        np.isnan(data), np.nan, data != fitted if isinstance(fit, DiscreteFactorization) else data - fitted
    )
    if ax is None:
        ax = pyplot().subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    panels = [as_axes(each) for each in np.ravel(ax)]
    if len(panels) == 1:
        panels[0].set_axis_off()
        panels = [panels[0].inset_axes((left, 0, 0.36, 1)) for left in (0, 0.56)]
    if len(panels) not in (2, 3):
        raise ValueError(f"ax holds {len(panels)} Axes; pass one, two or three.")

    span = _quantiles(fitted, (1 - _SHOWN) / 2, (1 + _SHOWN) / 2) if limits is None else limits
    most = residual_limit or _quantiles(np.abs(residual[residual != 0]), 0, _SHOWN)[1] or 1.0
    images = [
        ("data", data, cmap, span),
        ("fit", fitted, cmap, span),
        ("residual", residual, "RdBu_r", (-most, most)),
    ]
    if isinstance(fit, DiscreteFactorization):
        images[2] = "wrong entries", residual, "Reds", (0, 1)
    for panel, (title, values, colors, (low, high)) in zip(panels, images[-len(panels) :], strict=True):
        image = panel.imshow(
            values,
            cmap=pyplot().get_cmap(colors).with_extremes(bad=_MISSING),
            vmin=low,
            vmax=high,
            aspect="equal" if max(shape) <= 2 * min(shape) else "auto",
            extent=(-0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5),
        )
        extend = ("neither", "min", "max", "both")[int((values < low).any()) + 2 * int((values > high).any())]
        panel.figure.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
        panel.set_title(title)
        panel.locator_params(integer=True, nbins=5)
    return ax


def _thinned(A: Any, fit: Any, max_side: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The same rows and columns of both, and the whole shape."""
    if isinstance(fit, SVD):
        fit_shape: tuple[int, ...] = (*fit.u.shape[:-1], fit.vh.shape[-1])
    elif isinstance(fit, Factorization):
        fit_shape = (*fit.left.shape[:-1], fit.shape[1])
    else:
        fit_shape = (fit := np.asarray(as_numbers("fit", fit))).shape
    A = A if is_sparse(A) else as_numbers("A", A)
    if A.ndim != 2 or 0 in A.shape or A.shape != fit_shape:
        raise ValueError(
            f"A has shape {A.shape} and fit {fit_shape}; pass an array or a sparse matrix, and its fit."
        )
    rows, columns = (
        np.linspace(0, size - 1, min(size, max_side)).round().astype(np.int32) for size in A.shape
    )

    if isinstance(fit, SVD):
        fitted = (np.asarray(fit.u)[rows] * np.asarray(fit.s)) @ np.asarray(fit.vh)[:, columns]
    else:
        fitted = (
            fit.entries(rows[:, None], columns)
            if isinstance(fit, Factorization)
            else fit[np.ix_(rows, columns)]
        )
    data = _as_csr(A)[rows][:, columns].toarray() if is_sparse(A) else A[np.ix_(rows, columns)]
    if np.iscomplexobj(data) or np.iscomplexobj(fitted):
        raise ValueError("A or its fit is complex; pass the real parts, or the sizes, as arrays.")
    return np.ma.filled(np.ma.asarray(data, float), np.nan), np.asarray(fitted, float), A.shape


def _as_csr(A: Any) -> Any:
    from scipy.sparse import csr_array

    if is_scipy_sparse(A):
        return csr_array(A)
    entries = jax.device_get(sparse_entries(A))
    return csr_array((entries.values, (entries.rows, entries.columns)), A.shape)


def _quantiles(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Or the extremes, where nearly all values are the same."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    ends = np.quantile(values, [low, high], method="nearest")
    return (ends[0], ends[1]) if ends[0] < ends[1] else (values.min(), values.max())
