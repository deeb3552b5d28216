"""Adjacency matrices from lists of edges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._limits import check_sparse, dimensions


class Graph(NamedTuple):
    """A graph whose nodes are numbered from 0.

    Attributes:
        adjacency: A `scipy.sparse.csr_array`. Entry [i, j] is 1, or the weight, if an edge leads from i to j.
        nodes: The file's id or name for each row, in increasing order. Isolated nodes that the file counts
            but gives no way to name come last, as −1 or "". A bipartite KONECT file gives those of its first
            side and then those of its second. For a file that holds a matrix, the ids are 0, 1, 2, ...
    """

    adjacency: Any
    nodes: np.ndarray


class Edges(NamedTuple):
    """Edges between positions in `nodes`, and a way to find the line that an edge came from."""

    nodes: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    line: Callable[[int], int | None]


def edges_of_matrix(matrix: Any, weighted: bool, max_bytes: int) -> Edges:
    """An edge for each entry that is not zero."""
    from scipy.sparse import coo_array

    if matrix.shape[0] != matrix.shape[1]:
        raise FileFormatError(f"an adjacency matrix must be square, but this is {dimensions(matrix.shape)}")
    dtype = np.result_type(matrix.dtype, np.float32)
    if isinstance(matrix, np.ndarray):
        check_sparse(matrix.shape, int(np.count_nonzero(matrix)), max_bytes)
        places = np.nonzero(matrix)
        entries = coo_array((matrix[places].astype(dtype), places), shape=matrix.shape)
    else:
        entries = coo_array(matrix.astype(dtype, copy=False))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    weights = entries.data if weighted else None
    return Edges(np.arange(matrix.shape[0]), entries.row, entries.col, weights, lambda edge: None)


def build_graph(edges: Edges, directed: bool, self_loops: bool, max_bytes: int) -> Graph:
    from scipy.sparse import csr_array

    n = len(edges.nodes)
    check_sparse((n, n), (1 if directed else 2) * len(edges.sources), max_bytes)
    kept = np.flatnonzero((edges.sources != edges.targets) | self_loops)
    if edges.weights is not None:
        kept = _without_repeats(edges, edges.weights, kept, directed)
    rows, columns = edges.sources[kept].astype(np.int32), edges.targets[kept].astype(np.int32)
    values = np.ones(len(kept)) if edges.weights is None else edges.weights[kept]
    if not directed:
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, values[off]])
    adjacency = csr_array((values, (rows, columns)), shape=(n, n))
    if edges.weights is None:
        adjacency.data[:] = 1
    return Graph(adjacency, edges.nodes)


def _without_repeats(edges: Edges, weights: np.ndarray, kept: np.ndarray, directed: bool) -> np.ndarray:
    ends = np.stack([edges.sources[kept], edges.targets[kept]]).astype(np.int64)
    low, high = ends if directed else np.sort(ends, axis=0)
    _, first, group = np.unique(low << 32 | high, return_index=True, return_inverse=True)
    if (differs := weights[kept] != weights[kept[first]][group]).any():
        edge, earlier = kept[differs.argmax()], kept[first[group[differs.argmax()]]]
        source, target = edges.nodes[[edges.sources[edge], edges.targets[edge]]]
        cause = f"the edge {source} - {target} has weight {weights[edge]}, but also {weights[earlier]}"
        is_reverse = edges.sources[edge] != edges.sources[earlier]
        raise FileFormatError(
            cause, edges.line(int(edge)), ("directed", True) if is_reverse else ("weighted", False)
        )
    return kept[first]
