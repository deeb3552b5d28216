"""Matrices, graphs and reads from files. They are read on the host, into NumPy and SciPy arrays."""

from jaxsketch.io._errors import FileFormatError, FileWarning
from jaxsketch.io._read import read_graph, read_matrix
from jaxsketch.io.graphs._graph import Graph
from jaxsketch.io.reads._sequences import read_clusters, read_pairs, read_sequences

__all__ = [
    "FileFormatError",
    "FileWarning",
    "Graph",
    "read_clusters",
    "read_graph",
    "read_matrix",
    "read_pairs",
    "read_sequences",
]
