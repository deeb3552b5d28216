"""Counting triangles one by one, where that is sooner done than estimating them."""

import itertools
from typing import Any

import numpy as np

# An estimate takes about as long as following this many paths, and so many more for each edge.
_PATHS_TO_START, _PATHS_PER_EDGE = 2e8, 100
_PATHS_AT_ONCE = 2**23


def count_triangles(adjacency: Any) -> int | None:
    """Of an undirected simple graph; None if an estimate is cheaper.

    With each edge directed toward its busier end, a triangle is one path of two edges beside a third edge,
    and no node has many ways out. See Chiba and Nishizeki, "Arboricity and subgraph listing algorithms".
    """
    degrees = np.diff(adjacency.indptr)
    places = np.argsort(np.argsort(degrees, kind="stable")).astype(np.int32)
    forward = adjacency.astype(np.int32)
    forward.data *= np.repeat(places, degrees) < places[forward.indices]
    forward.eliminate_zeros()
    paths = np.cumsum(forward @ np.diff(forward.indptr).astype(np.int64))
    if paths[-1:].sum() > _PATHS_TO_START + _PATHS_PER_EDGE * forward.nnz:
        return None
    ends = [0, *np.flatnonzero(np.diff(paths // _PATHS_AT_ONCE)) + 1, len(paths)]
    blocks = (forward[first:last] for first, last in itertools.pairwise(ends))
    return sum(int((rows @ forward).multiply(rows).sum(dtype=np.int64)) for rows in blocks)
