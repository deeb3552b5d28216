"""Learn about a large matrix from small random views of it, inside jit, vmap and grad."""

from jaxsketch import operators
from jaxsketch.operators import Operator, as_operator

__version__ = "0.1.0"

__all__ = ["Operator", "as_operator", "operators"]
