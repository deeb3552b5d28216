"""Figures, with matplotlib from the `plot` extra.

Each function draws on the Axes that it is given, or on a new figure, and returns them. All run on the host,
and none shows or saves anything.
"""

from jaxsketch.plot._convergence import convergence
from jaxsketch.plot._density import density
from jaxsketch.plot._low_rank import low_rank
from jaxsketch.plot._population import population

__all__ = ["convergence", "density", "low_rank", "population"]
