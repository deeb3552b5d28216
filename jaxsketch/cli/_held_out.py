"""The error of `complete` on known cells that are hidden from it, beside that of the plain mean.

The hidden cells stand for those that are to be filled, which may be harder to predict than the usual one.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Tenths of the known cells are hidden in turn, until so many have been.
_FOLDS, _ENOUGH = 10, 1000


class Errors(NamedTuple):
    of_fit: np.ndarray
    of_mean: np.ndarray
    weights: np.ndarray


NO_ERRORS = Errors(*np.zeros((3, 0)))


def typical_error(errors: np.ndarray, is_robust: bool, weights: np.ndarray | None = None) -> float:
    """Outliers among the hidden cells would make up all of a mean square."""
    if is_robust:
        return float(
            np.quantile(
                np.abs(errors), 0.5, weights=weights, method="linear" if weights is None else "inverted_cdf"
            )
        )
    shares = np.full(errors.size, 1 / errors.size) if weights is None else weights / weights.sum()
    return float(np.hypot.reduce(errors * np.sqrt(shares)))


def table_errors(
    values: np.ndarray, predict: Callable[[np.ndarray, Any], np.ndarray], units: np.ndarray, seed: int
) -> Errors:
    """Of `predict(rest, places)`, in each column's unit. A column counts as many times as it has gaps."""
    rng, is_known = np.random.default_rng(seed), ~np.isnan(values)
    known = is_known.sum(axis=0)
    gaps = np.where(known > 1, known if is_known.all() else len(values) - known, 0)
    if not gaps.any():
        return NO_ERRORS
    folds = min(_FOLDS, -(-_FOLDS * _ENOUGH // known[gaps > 0].sum()))
    quotas = np.minimum(-(-_ENOUGH * gaps // gaps.sum()), -(-folds * known // _FOLDS))
    chosen = rng.permutation(np.flatnonzero(quotas))[:_ENOUGH]
    columns = np.repeat(chosen, quotas[chosen])
    rows = np.hstack([rng.choice(np.flatnonzero(is_known[:, j]), quotas[j], replace=False) for j in chosen])
    chances, at = _chances_to_stay(is_known, chosen), np.repeat(np.arange(len(chosen)), quotas[chosen])
    parts = []
    for fold in (slice(first, None, folds) for first in range(min(folds, len(rows)))):
        places, rest = (rows[fold], columns[fold]), values.copy()
        hidden, others = np.nonzero(rng.random((len(places[0]), len(known))) >= chances[at[fold]])
        rest[places[0][hidden], others] = rest[places] = np.nan
        if np.isnan(rest).all():
            continue
        with warnings.catch_warnings(action="ignore"):
            found = np.stack([predict(rest, places), np.nanmean(rest, axis=0)[places[1]]])
        errors = (found - values[places]) / units[places[1]]
        parts.append(np.vstack([errors, (gaps / np.maximum(quotas, 1))[places[1]]])[:, ~np.isnan(found[1])])
    return Errors(*np.hstack([NO_ERRORS, *parts]))


def level_errors(values: np.ndarray, first: int, predict: Callable[..., Any], seed: int) -> dict[str, float]:
    """The shares of wrong levels among a tenth of the cells of the columns from `first` on."""
    known, rest = np.random.default_rng(seed).permutation(np.argwhere(values[:, first:] >= 0)), values.copy()
    rest[places := tuple((known[: 1 + len(known) // _FOLDS] + np.array([0, first])).T)] = np.nan
    with warnings.catch_warnings(action="ignore"):
        # Levels are numbered from the most frequent on.
        ours, theirs = (float(np.mean(values[places] != found)) for found in (predict(rest, places), 0))
    return {"wrong_levels": ours, "wrong_levels_of_mode": theirs}


def _chances_to_stay(is_known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For a hidden cell in each of these columns, that of every other cell in its row.

    Columns that go missing together are hidden together: each is left as often as it is known beside a gap.
    """
    known, own = is_known.astype(np.float32), is_known[:, columns].T.astype(np.float32)
    gaps, both = (1 - own).sum(axis=1, keepdims=True), own @ known
    usual = both / own.sum(axis=1, keepdims=True)
    expected, found = usual * gaps, known.sum(axis=0) - both
    is_chance = found >= expected - 3 * np.sqrt(expected * (1 - usual) + 0.25)
    return np.where(is_chance, 1, found / np.maximum(expected, 1))


def list_errors(
    values: np.ndarray, predict: Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray]], seed: int
) -> tuple[Errors, np.ndarray]:
    """Of `predict(rest, places)`, which also gives standard errors; and those."""
    known = np.random.default_rng(seed).permutation(np.flatnonzero(~np.isnan(values)))
    parts = [np.zeros((4, 0))]
    for fold in np.array_split(known, min(_FOLDS, len(known))) if len(known) > 1 else ():
        if sum(part.shape[1] for part in parts) >= _ENOUGH:
            break
        rest = values.copy()
        rest[fold] = np.nan
        found, stderr = predict(rest, fold)
        parts.append(
            np.stack([found - values[fold], np.nanmean(rest) - values[fold], np.ones(len(fold)), stderr])
        )
    *errors, stderr = np.hstack(parts)
    return Errors(*errors), stderr
