"""What matrix-vector products can tell about a matrix."""

from jaxsketch.spectral._diagonal import diagonal
from jaxsketch.spectral._trace import trace

__all__ = ["diagonal", "trace"]
