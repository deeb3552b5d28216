"""Running one call on many problems, and judging it."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxsketch as js
from benchmarks.calibration import samples, spectra, tables
from benchmarks.calibration.draws import Draw

CHECKS = spectra.CHECKS | tables.CHECKS | samples.CHECKS
# A result is wrong if its error is so many times the tolerance.
WRONG = 10
MOST_WRONG, LEAST_COVERAGE, LEAST_CONVERGED = 0.01, 0.9, 0.9


class Summary(NamedTuple):
    count: int
    converged: float
    easy_converged: float
    coverage: float  # of the converged results; NaN for a call without intervals
    wrong: list[str]  # the converged ones
    uncovered: list[str]
    flagged: list[str]  # the well-conditioned ones

    @property
    def is_met(self) -> bool:
        is_right = len(self.wrong) <= MOST_WRONG * self.count and not self.coverage < LEAST_COVERAGE
        return is_right and self.easy_converged >= LEAST_CONVERGED


def sweep(name: str, numbers: range, is_quick: bool = False) -> Summary:
    """A `PrecisionWarning` counts as not converged."""
    found = []
    for draw in (Draw(number, is_quick) for number in numbers):
        with jax.enable_x64(draw.is_double), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcome = CHECKS[name](draw)
        is_warned = any(warning.category is js.PrecisionWarning for warning in caught)
        found.append((draw, outcome._replace(converged=outcome.converged and not is_warned)))
    trusted = [(draw, outcome) for draw, outcome in found if outcome.converged]
    shares = [outcome.covered for _, outcome in trusted if outcome.covered is not None]
    easy = [(draw, outcome) for draw, outcome in found if draw.is_easy]
    return Summary(
        len(found),
        len(trusted) / len(found),
        float(np.mean([outcome.converged for _, outcome in easy])),
        float(np.mean(shares)) if shares else np.nan,
        [f"{draw}: {outcome.excess:.2g} tolerances" for draw, outcome in trusted if outcome.excess > WRONG],
        [
            f"{draw}: {o.covered:.0%}, {o.excess:.2g} tolerances"
            for draw, o in trusted
            if o.covered is not None and o.covered < 0.8
        ],
        [str(draw) for draw, outcome in easy if not outcome.converged],
    )
