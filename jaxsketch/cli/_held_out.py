"""The error of `complete` on known cells that are hidden from it, beside that of the plain mean."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

# Tenths of the known cells are hidden in turn, until so many have been.
_FOLDS, _ENOUGH = 10, 1000


def typical_error(errors: np.ndarray, is_robust: bool) -> float:
    """Outliers among the hidden cells would make up all of a mean square."""
    return float(np.median(np.abs(errors)) if is_robust else np.hypot.reduce(errors) / np.sqrt(errors.size))


def held_out_errors(
    values: np.ndarray, predict: Callable[[np.ndarray, Any], np.ndarray], units: Any, seed: int
) -> np.ndarray:
    """Those of `predict(rest, places)` and of the mean along the first axis, in these units, as two rows."""
    known = np.random.default_rng(seed).permutation(np.flatnonzero(~np.isnan(values)))
    errors = [np.zeros((2, 0))]
    for fold in np.array_split(known, min(_FOLDS, len(known))) if len(known) > 1 else ():
        if sum(part.shape[1] for part in errors) >= _ENOUGH:
            break
        places, rest = np.unravel_index(fold, values.shape), values.copy()
        rest[places] = np.nan
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = np.broadcast_to(np.nanmean(rest, axis=0), values.shape)[places]
        found = (np.stack([predict(rest, places), means]) - values[places]) / np.broadcast_to(
            units, values.shape
        )[places]
        errors.append(found[:, ~np.isnan(means)])
    return np.hstack(errors)
