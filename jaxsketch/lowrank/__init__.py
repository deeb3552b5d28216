"""Low-rank approximation where the SVD fails: outliers, weights, gaps, nonnegativity and finite fields."""

from jaxsketch.lowrank._discrete import discrete
from jaxsketch.lowrank._discrete_exact import discrete_exact
from jaxsketch.lowrank._discrete_guess import discrete_guess_sketch
from jaxsketch.lowrank._discrete_result import DiscreteFactorization
from jaxsketch.lowrank._factorization import Factorization
from jaxsketch.lowrank._guess_sketch import bicriteria, guess_sketch
from jaxsketch.lowrank._input import Observed, observed
from jaxsketch.lowrank._lp import lp
from jaxsketch.lowrank._nonnegative import nonnegative
from jaxsketch.lowrank._nonnegative_rank import NonnegativeRank, nonnegative_rank
from jaxsketch.lowrank._weighted import weighted

__all__ = [
    "DiscreteFactorization",
    "Factorization",
    "NonnegativeRank",
    "Observed",
    "bicriteria",
    "discrete",
    "discrete_exact",
    "discrete_guess_sketch",
    "guess_sketch",
    "lp",
    "nonnegative",
    "nonnegative_rank",
    "observed",
    "weighted",
]
