"""Low-rank approximation with outliers, weights, missing entries, nonnegativity or finite fields."""

from jaxsketch.lowrank._factorization import Factorization
from jaxsketch.lowrank._gaps import GapWarning
from jaxsketch.lowrank._groups import Grouped, grouped
from jaxsketch.lowrank._input import Observed, observed
from jaxsketch.lowrank.completion._complete import complete
from jaxsketch.lowrank.completion._completion import Completion
from jaxsketch.lowrank.completion._mixed import MixedCompletion
from jaxsketch.lowrank.continuous._lp import lp
from jaxsketch.lowrank.continuous._weighted import weighted
from jaxsketch.lowrank.finite._discrete import discrete
from jaxsketch.lowrank.finite._exact import discrete_exact
from jaxsketch.lowrank.finite._result import DiscreteFactorization
from jaxsketch.lowrank.nmf._nonnegative import nonnegative
from jaxsketch.lowrank.nmf._rank import NonnegativeRank, nonnegative_rank
from jaxsketch.lowrank.schemes._bracket import Bracket, weighted_optimum
from jaxsketch.lowrank.schemes._discrete_guess import discrete_guess_sketch
from jaxsketch.lowrank.schemes._guess_sketch import bicriteria, guess_sketch

__all__ = [
    "Bracket",
    "Completion",
    "DiscreteFactorization",
    "Factorization",
    "GapWarning",
    "Grouped",
    "MixedCompletion",
    "NonnegativeRank",
    "Observed",
    "bicriteria",
    "complete",
    "discrete",
    "discrete_exact",
    "discrete_guess_sketch",
    "grouped",
    "guess_sketch",
    "lp",
    "nonnegative",
    "nonnegative_rank",
    "observed",
    "weighted",
    "weighted_optimum",
]
