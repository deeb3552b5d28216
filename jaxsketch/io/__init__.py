"""Matrices and graphs from files. These functions run on the host, and return NumPy and SciPy arrays."""

from jaxsketch.io._errors import FileFormatError, FileWarning
from jaxsketch.io._graph import Graph
from jaxsketch.io._read import read_graph, read_matrix

__all__ = ["FileFormatError", "FileWarning", "Graph", "read_graph", "read_matrix"]
