"""The type of a table's column: how its values enter the low-rank model, and how predictions leave it.

A category enters as indicators. A skewed column enters twice, as it is and as normal scores, so that linear
relations stay exact and others are followed too. The model's normal law for a missing cell then becomes a law
on the values that the column can hold.
"""

import dataclasses
import math
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

TYPES = "auto", "real", "positive", "integer", "count", "boolean", "category", "ignore"
# So many values, or this share of them, at the lowest or the highest one show the end of a scale.
_AT_END, _SHARE_AT_END = 10, 0.05
# The usual mark of moderate skewness. By chance, n normal values have one of about √(6 / n).
_SKEWED = 0.5
# The most frequent level has no indicator, and the rarest levels share the last.
_MOST_INDICATORS = 24
# The indicators' own means are probabilities too: blunt, but never far off. They take this share, and all of
# it for a level seen less often than this. On nine tables that lowers the log loss by up to a quarter.
_HEDGE, _RARE = 0.1, 10
_NODES = 41


class Prediction(NamedTuple):
    value: Any
    number: Any  # the same, but of a category its level, or NaN if that is no number
    stderr: Any
    low: Any
    high: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A value of a category is the number of its level."""

    kind: str
    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False
    levels: tuple[Any, ...] = ()  # the most frequent first
    counts: Any = None  # of the levels
    knots: Any = None  # for a skewed column, its distinct values and their normal scores

    @property
    def width(self) -> int:
        if self.levels:
            return max(1, min(len(self.levels) - 1, _MOST_INDICATORS))
        return 0 if self.kind == "ignore" else 1 + (self.knots is not None)

    def encoded(self, values: np.ndarray) -> np.ndarray:
        if self.levels:
            slots = np.minimum(values, self.width)[:, None]
            return np.where(np.isnan(slots), np.nan, slots == np.arange(self.width) + 1)
        scores = values if self.knots is None else np.interp(values, *self.knots)
        return np.stack([values, scores], axis=1)[:, : self.width]

    def predicted(self, means: np.ndarray, covariances: np.ndarray, tail: float) -> Prediction:
        """From each row's normal law. The interval leaves out this share at either end."""
        from scipy.special import ndtri

        shares: Any
        if self.levels:
            shares = self.probabilities(means, covariances)
            values = np.array([x if isinstance(x, Number | np.bool_) else np.nan for x in self.levels], float)
            number, order = values[value := shares.argmax(axis=1)], np.argsort(values)
            totals = np.cumsum(shares[:, order], axis=1)
            low, high = (values[order][np.argmax(totals >= share, axis=1)] for share in (tail, 1 - tail))
        else:
            # Equally likely normal scores stand for the law, and two more give the interval.
            nodes = ndtri((np.arange(_NODES) + 0.5) / _NODES)
            scores = np.append(nodes / nodes.std(), ndtri([tail, 1 - tail]))
            means, errors = means.T[:, :, None].copy(), np.sqrt(covariances.diagonal(0, 1, 2).T)[:, :, None]
            # A mean far beyond a bound would make the bound certain.
            means[0] = np.clip(means[0], self.low - errors[0], self.high + errors[0])
            forms = means + errors * scores
            if self.knots is not None:
                forms[1] = np.interp(forms[1], *self.knots[::-1])
            # The two forms of a skewed column count by their precision.
            weights = forms[::-1, :, :_NODES].var(axis=2, keepdims=True) + np.finfo(float).tiny
            found = np.sum(weights / weights.sum(axis=0) * np.clip(forms, self.low, self.high), axis=0)
            values, shares = found[:, :_NODES], 1 / _NODES
            ends = np.clip([values.mean(axis=1), *found[:, _NODES:].T], self.low, self.high)
            value, low, high = ends.round() + 0.0 if self.is_whole else ends
            number = value
        stderr = np.sqrt(np.sum(shares * (values - number[:, None]) ** 2, axis=1))
        return Prediction(value, number, stderr, np.minimum(low, number), np.maximum(high, number))

    def probabilities(self, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """By linear discriminant analysis, from the normal law of each row's indicators.

        That law over the one of a row of which nothing is known is the likelihood of a level.
        """
        from scipy.special import softmax

        if len(self.levels) == 1:
            return np.ones((len(means), 1))
        slots = np.minimum(np.arange(len(self.levels)), size := self.width)
        shares = (counts := np.bincount(slots, self.counts)) / self.counts.sum()
        whitener = np.linalg.inv(np.linalg.cholesky(np.diag(shares[1:]) - np.outer(shares[1:], shares[1:])))
        variances, axes = np.linalg.eigh(whitener @ covariances @ whitener.T)
        offsets = axes.mT @ whitener @ (np.eye(size, size + 1, 1) - means[:, :, None])
        # No row is less certain than an empty one, nor more so than float32 can tell.
        distances = np.sum(offsets**2 / np.clip(variances, 1e-6, 1)[:, :, None], axis=1)
        is_rare = counts < min(_RARE, counts[0])
        found = softmax(np.where(is_rare, -np.inf, (1 / shares - distances) / 2 + np.log(shares)), axis=1)
        linear = np.maximum(np.column_stack([1 - means.sum(axis=1), means]), _HEDGE * shares)
        found += np.where(is_rare, 1, _HEDGE) * (linear / linear.sum(axis=1, keepdims=True) - found)
        return (found / found.sum(axis=1, keepdims=True))[:, slots] * self.counts / counts[slots]


def bounds_of(known: np.ndarray) -> tuple[float, float]:
    """What the values suggest: their sign, the top of shares or percentages, or the ends of a scale."""
    low, high = known.min(), known.max()
    is_end = np.sum(known == [[low], [high]], axis=1) >= min(_AT_END, max(2, _SHARE_AT_END * len(known)))
    # A value that is above 0 stays so.
    below = min(low / 1000, 1) if low >= 0 else -math.inf
    above = max(high / 1000, -1) if high <= 0 else math.inf
    above = next((top for top in (1, 100) if 0 <= low <= high <= top < 2 * np.quantile(known, 0.95)), above)
    return low if is_end[0] else below, high if is_end[1] else above


def quantity(name: str, known: np.ndarray, kind: Any, dtype: str) -> Column:
    """The kind is one of `TYPES`, or a pair of bounds. A narrow dtype of integers is a bound too."""
    from scipy.special import ndtri

    declared = kind if isinstance(kind, tuple) else (0 if kind in ("positive", "count") else -np.inf, np.inf)
    (low, high), has_fraction = bounds_of(known) if kind == "auto" else declared, known != np.round(known)
    if (is_bad := (known < low) | (known > high) | (has_fraction & (kind in ("integer", "count")))).any():
        raise ValueError(f"Column {name} of A holds {known[is_bad][0]:g}, which is not of type {kind!r}.")
    centred, knots = (known - known.mean()) / (np.ptp(known) or 1), None
    skewness = np.mean(centred**3) / (np.mean(centred**2) or 1) ** 1.5
    if abs(skewness) > max(_SKEWED, 3 * math.sqrt(6 / len(known))) and kind != "real":
        values, counts = np.unique(known, return_counts=True)
        scores = ndtri((np.cumsum(counts) - counts / 2) / len(known))
        # Beyond the known values the curve flattens: eight more units of the scores add what the last did.
        far = 2 * values[[0, -1]] - np.interp([scores[0] + 1, scores[-1] - 1], scores, values)
        knots = np.r_[far[0], values, far[1]], np.r_[scores[0] - 8, scores, scores[-1] + 8]
        if kind == "auto":
            low, high = (max(low, far[0]), high) if skewness > 0 else (low, min(high, far[1]))
    if is_integer := dtype.startswith(("int", "uint")):
        low, high = max(low, np.iinfo(dtype).min), min(high, np.iinfo(dtype).max)
    if is_whole := not has_fraction.any() and (is_integer or kind not in ("real", "positive")):
        low, high = np.ceil(float(low)), np.floor(float(high))
    found = [["real", "positive"], ["integer", "count"]][is_whole][bool(low >= 0)]
    return Column(found, low, high, is_whole, knots=knots)
