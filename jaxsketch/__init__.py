"""Learn about a large matrix from small random views of it, inside jit, vmap and grad."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxsketch._internal._moved import FormerNames

# Each family loads when it is first used.
if TYPE_CHECKING:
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
    from jaxsketch._internal._estimate import Estimate
    from jaxsketch._internal._precision import PrecisionWarning
    from jaxsketch._internal._solution import Solution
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

sys.meta_path.append(FormerNames)

_HOMES = {"Estimate": "_internal._estimate", "Solution": "_internal._solution"}
_HOMES |= {"PrecisionWarning": "_internal._precision"}
_HOMES |= {"Operator": "operators", "as_operator": "operators", "lstsq": "regression"}
_HOMES |= dict.fromkeys(("diagonal", "logdet", "svd", "trace", "trace_of"), "spectral")


def _load(name: str) -> Any:
    # `import *` must not need an extra.
    if name not in (*__all__, "sklearn"):
        raise AttributeError(f"module 'jaxsketch' has no attribute {name!r}")
    module = importlib.import_module(f"jaxsketch.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
