"""Learn about a large matrix from small random views of it, inside jit, vmap and grad."""

from jaxsketch import (
    devices,
    fields,
    io,
    local,
    losses,
    lowerbounds,
    lowrank,
    operators,
    plot,
    regression,
    search,
    sensing,
    sketches,
    spectral,
    strings,
)
from jaxsketch._estimate import Estimate
from jaxsketch._precision import PrecisionWarning
from jaxsketch._solution import Solution
from jaxsketch.operators import Operator, as_operator
from jaxsketch.regression import lstsq
from jaxsketch.spectral import diagonal, logdet, svd, trace, trace_of

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Operator",
    "PrecisionWarning",
    "Solution",
    "as_operator",
    "devices",
    "diagonal",
    "fields",
    "io",
    "local",
    "logdet",
    "losses",
    "lowerbounds",
    "lowrank",
    "lstsq",
    "operators",
    "plot",
    "regression",
    "search",
    "sensing",
    "sketches",
    "spectral",
    "strings",
    "svd",
    "trace",
    "trace_of",
]
