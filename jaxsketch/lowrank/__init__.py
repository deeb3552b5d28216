"""Low-rank approximation where the SVD fails: outliers, weights, missing entries and nonnegativity."""

from jaxsketch.lowrank._factorization import Factorization
from jaxsketch.lowrank._guess_sketch import bicriteria, guess_sketch
from jaxsketch.lowrank._input import Observed, observed
from jaxsketch.lowrank._lp import lp
from jaxsketch.lowrank._nonnegative import nonnegative
from jaxsketch.lowrank._nonnegative_rank import NonnegativeRank, nonnegative_rank
from jaxsketch.lowrank._weighted import weighted

__all__ = [
    "Factorization",
    "NonnegativeRank",
    "Observed",
    "bicriteria",
    "guess_sketch",
    "lp",
    "nonnegative",
    "nonnegative_rank",
    "observed",
    "weighted",
]
