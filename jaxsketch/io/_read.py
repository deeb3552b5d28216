"""The public readers: their options, and the choice of format."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxsketch._internal._choices import DEFAULT_MAX_BYTES
from jaxsketch.io._errors import FileFormatError, reading
from jaxsketch.io._limits import check_sparse
from jaxsketch.io._options import Options
from jaxsketch.io._source import NPY_MAGIC, ZIP_MAGIC, read_bytes
from jaxsketch.io._text import decode
from jaxsketch.io.graphs._detect import is_edge_list, suffix
from jaxsketch.io.graphs._edges import declared_sizes, read_edges
from jaxsketch.io.graphs._graph import Edges, Graph, build_graph, edges_of_matrix
from jaxsketch.io.graphs._names import read_named_edges
from jaxsketch.io.matrices._market import is_matrix_market, read_matrix_market
from jaxsketch.io.matrices._numpy import read_npy, read_npz
from jaxsketch.io.tables._marks import table_grid
from jaxsketch.io.tables._numbers import with_digits_for_truth
from jaxsketch.io.tables._outline import find_outline
from jaxsketch.io.tables._table import read_table


def read_matrix(
    path: str | os.PathLike[str],
    *,
    format: str = "auto",
    header: bool | None = None,
    row_labels: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    name: str | None = None,
    weighted: bool | None = None,
    allow_missing: bool = False,
    truth_values: bool = False,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Any:
    """Read a matrix from a Matrix Market file, an edge list, a table, or an .npy or .npz file.

    The format, the compression (gzip, bzip2, xz), the encoding and the layout of a table are found from the
    content. Options left at None are found likewise; if the file leaves one open, the error names it.
    An edge list gives the adjacency matrix of its undirected simple graph; `read_graph` offers others.

    Args:
        path: The file.
        format: "table" or "edges" says how to read delimited text.
        header: Whether the first row names the columns, even if it holds numbers.
        row_labels: Whether the first column labels the rows, even if it holds numbers.
        delimiter: The character between cells; " " stands for any run of white space.
        decimal: The decimal mark, "." or ",".
        name: Which array to take from an .npz file that holds several.
        weighted: Whether the column after the node ids of an edge list holds weights.
        allow_missing: Return NaN for empty cells and marks such as NA, instead of refusing them.
        truth_values: Read cells that say true or false, in any letter case, as 1 and 0 instead of as text.
        max_bytes: The memory that the matrix may need. More is refused before it is allocated.

    Returns:
        A `scipy.sparse.csr_array` if the format is sparse, otherwise a NumPy array. Text gives float64 or
        complex128, and NumPy files keep their dtype.

    Raises:
        FileFormatError: The file is broken, ambiguous or too large.
        OSError: The file cannot be opened.

    Examples:
        >>> import pathlib, tempfile, jaxsketch as js
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "sheet.csv")
        ...     _ = path.write_text("Flows\\n;in;out\\nnorth;1,5;2\\nsouth;3;4,25\\n", "utf-16")
        ...     print(js.io.read_matrix(path).tolist())
        [[1.5, 2.0], [3.0, 4.25]]
    """
    options = Options(
        format, header, row_labels, delimiter, decimal, name, weighted, max_bytes, allow_missing, truth_values
    )
    with reading(path) as file:
        found = _read(file, options, wants_graph=False)
        if isinstance(found, Edges):
            return build_graph(found, directed=False, self_loops=False, max_bytes=options.max_bytes).adjacency
        return found


def read_graph(
    path: str | os.PathLike[str],
    *,
    directed: bool = False,
    self_loops: bool = False,
    weighted: bool = False,
    format: str = "auto",
    header: bool | None = None,
    row_labels: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    name: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Graph:
    """Read a graph from an edge list, or from the nonzero entries of any matrix that `read_matrix` reads.

    By default the graph is undirected and simple: an edge may be listed in one direction or both and any
    number of times, and self-loops are dropped. Nodes are names, or whole numbers whose gaps are closed.
    A comment such as "# Nodes: 1022 Edges: 5075", or KONECT's line of sizes, adds the isolated nodes that it
    counts. The two sides of a bipartite KONECT file have nodes of their own.

    Args:
        path: The file.
        directed: Keep the direction of each edge.
        self_loops: Keep edges from a node to itself.
        weighted: Take weights from the column after the ids or the one named "weight", or from the entries
            of a matrix. An edge that is listed twice must have the same weight both times.
        format: As in `read_matrix`, like `header`, `row_labels`, `delimiter`, `decimal`, `name` and
            `max_bytes`.

    Returns:
        A `Graph`: the adjacency matrix, and the id or name of each node.

    Raises:
        FileFormatError: The file is broken, ambiguous or too large.
        OSError: The file cannot be opened.

    Examples:
        >>> import pathlib, tempfile, jaxsketch as js
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "votes.txt")
        ...     _ = path.write_text("# who voted for whom\\n30 7\\n7 30\\n7 1412\\n")
        ...     adjacency, nodes = js.io.read_graph(path)
        >>> print(nodes.tolist(), adjacency.sum(axis=1).tolist())
        [7, 30, 1412] [2.0, 1.0, 1.0]
    """
    options = Options(format, header, row_labels, delimiter, decimal, name, weighted, max_bytes)
    with reading(path) as file:
        found = _read(file, options, wants_graph=True)
        edges = found if isinstance(found, Edges) else edges_of_matrix(found, weighted, options.max_bytes)
        return build_graph(edges, directed, self_loops, options.max_bytes)


def _read(path: str, options: Options, wants_graph: bool) -> Any:
    """A matrix, or `Edges`."""
    data = read_bytes(path, options.max_bytes)
    if data.startswith(ZIP_MAGIC):
        return read_npz(data, options)
    if options.name is not None:
        raise FileFormatError("an array was asked for by name, but this is not an .npz file")
    if data.startswith(NPY_MAGIC):
        return read_npy(data, options)
    if options.format == "auto" and suffix(path) in (".npy", ".npz"):
        raise FileFormatError(f"the content is not that of a NumPy {suffix(path)} file")
    text = decode(path, data, options.max_bytes)
    del data
    if not text.content or text.content.isspace():
        raise FileFormatError("the file is empty")
    if is_matrix_market(text) or (options.format == "auto" and suffix(path) in (".mtx", ".mm")):
        return read_matrix_market(text, options)

    if options.truth_values:
        text = dataclasses.replace(text, content=with_digits_for_truth(text.content))
    if edges := read_named_edges(text, options, wants_graph):
        return edges
    grid = table_grid(text, options)
    if not grid.sample and (declared := declared_sizes(text.content)) and declared.edges == 0:
        check_sparse((count := sum(declared.nodes), count), 0, options.max_bytes, declared.line)
        nowhere = np.zeros(0, int)
        return Edges(np.full(count, -1), nowhere, nowhere, None, lambda edge: None)
    outline = find_outline(grid, options.header)
    if options.format == "edges" or (options.format == "auto" and is_edge_list(grid, outline, wants_graph)):
        return read_edges(grid, outline, options)
    return read_table(grid, outline, options)
