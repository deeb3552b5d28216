"""Label cover as a p*→p minimum, through the Fourier coefficients of long codes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, check_indices
from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_between,
    check_choice,
    check_count,
    check_entries,
    check_positive,
    is_traced,
    working_dtype,
)
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.sketches._hadamard import parity_signs


@pytree
class LabelCoverReduction:
    """A label cover as input for `p_to_q_minimum`. It is a pytree. Make one with `label_cover_to_minimum`.

    Attributes:
        matrix: A. It has a column for each vertex v and point x of the cube {±1}ᴿ: column v · 2ᴿ + j, where
            xᵢ is −1 if bit i of j is set.
    """

    matrix: Array
    _edges: Array
    _projections: Array

    def __repr__(self) -> str:
        return f"LabelCoverReduction(shape={self.matrix.shape})"

    @public
    def completeness(self, p: float) -> float:
        """The ‖A f‖_p / ‖f‖_p* that `vector` has for labels that satisfy every edge.

        It is N^(2/p − 1), for N columns: Lemma 5.4.1 of Ban, "Sketches and Traces", in norms of sums.
        """
        return self.matrix.shape[-1] ** (2 / check_between("p", p, 1, math.inf, may_equal=True) - 1)

    @public
    def vector(self, labels: Any) -> Array:
        """The long code of a label for each vertex: f(v, x) is the coordinate of x at the label of v."""
        cube = jnp.asarray(_cube(self._projections.shape[-1]), self.matrix.dtype)
        return cube.T[self._checked(labels)].ravel()

    @public
    def labels(self, vector: Any) -> Array:
        """From any f, for each vertex the label with the largest linear Fourier coefficient."""
        f, cube = as_float_array("vector", vector), _cube(self._projections.shape[-1])
        if f.shape != self.matrix.shape[1:]:
            raise ValueError(f"vector has shape {f.shape}, but the matrix has shape {self.matrix.shape}.")
        coefficients = la.matmul(f.reshape(-1, len(cube)), jnp.asarray(cube, f.dtype))
        return jax.lax.argmax(jnp.abs(coefficients), 1, jnp.int32)

    @public
    def satisfied(self, labels: Any) -> Array:
        """The share of the edges whose two ends' labels have the same projection."""
        ends = jnp.take_along_axis(self._projections, self._checked(labels)[self._edges][..., None], axis=2)
        return jnp.mean(ends[:, 0] == ends[:, 1], dtype=self.matrix.dtype)

    def _checked(self, labels: Any) -> Array:
        labels, size = check_indices("labels", labels), self._projections.shape[-1]
        count = self.matrix.shape[-1] >> size
        if labels.shape != (count,) or not (is_traced(labels) or ((labels >= 0) & (labels < size)).all()):
            raise ValueError(f"labels must be {count} integers from 0 to {size - 1}, one for each vertex.")
        return jnp.asarray(labels, jnp.int32)


@public
def label_cover_to_minimum(
    edges: Any,
    projections: Any,
    penalty: float | Array | str | None = None,
    *,
    num_vertices: int | None = None,
    max_entries: int = MAX_ENTRIES,
) -> LabelCoverReduction:
    """Turn the search for labels that satisfy every edge into that for the least ‖A f‖_p with ‖f‖_p* = 1.

    A takes a function on the cube at each vertex to three parts: the values of its linear part; its other
    Fourier coefficients; and for each edge, how far the linear coefficients of its ends differ once they are
    projected. A penalty multiplies the last two, which vanish for the long code of satisfying labels.

    If a smooth instance is far from satisfiable, the minimum for p > 2 is higher by nearly the p-norm of a
    Gaussian. That needs more labels than can be run. A small instance may have a lower gap, or none.

    Args:
        edges: A pair of vertices, from 0, in each row.
        projections: Of shape (edges, 2, R): for each end of an edge, where it maps each of the R labels. The
            values are from 0 to R − 1.
        penalty: With "proven" it is the cube of A's rows, raised to a power of two; that defeats a numerical
            solver. The default, 4 √columns, carries no guarantee.
        num_vertices: By default just enough. It is needed if the edges are traced.
        max_entries: A larger matrix is refused at once. It has vertices · 2ᴿ columns, and twice the rows.

    Examples:
        >>> import jax, jaxsketch as js
        >>> unequal = [[0, 1], [1, 0]]
        >>> path = js.lowerbounds.label_cover_to_minimum([[0, 1], [1, 2]], [unequal, unequal])
        >>> least = js.lowerbounds.p_to_q_minimum(jax.random.key(0), path.matrix, 4 / 3, 4)
        >>> print(f"{least.value / path.completeness(4):.2f}", path.satisfied(path.labels(least.vector)))
        1.00 1.0

    References:
        Guruswami, Raghavendra, Saket and Wu, "Bypassing UGC from some optimal geometric inapproximability
        results".
    """
    edges, projections = check_indices("edges", edges), check_indices("projections", projections)
    if edges.shape[1:] != (2,) or projections.shape[:-1] != edges.shape or not projections.size:
        raise ValueError(
            f"edges has shape {edges.shape} and projections {projections.shape}; pass (E, 2) and (E, 2, R)."
        )
    if num_vertices is None and is_traced(edges):
        raise ValueError("num_vertices=None, but the edges are traced; pass their number of vertices.")
    count = check_count("num_vertices", edges.max() + 1 if num_vertices is None else num_vertices)
    size = projections.shape[2]
    for name, values, bound in (("edges", edges, count), ("projections", projections, size)):
        if not is_traced(values) and not ((values >= 0) & (values < bound)).all():
            raise ValueError(f"{name} must hold integers from 0 to {bound - 1}.")
    columns = count << min(size, 64)
    rows = 2 * columns + (len(edges) - count) * size
    check_entries(rows, columns, max_entries, "take fewer labels, or raise max_entries")
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ["proven"])
        # A power of two rounds nothing, so the parts that should vanish do.
        penalty = 2.0 ** (rows**3 - 1).bit_length()
    penalty = 4 * math.sqrt(columns) if penalty is None else check_positive("penalty", penalty)
    return _label_cover_to_minimum(edges.astype(np.int32), projections.astype(np.int32), penalty, count)


def _cube(size: int) -> np.ndarray:
    return 1 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)


@jax.jit(static_argnums=3)
def _label_cover_to_minimum(
    edges: Array, projections: Array, penalty: Array, count: int
) -> LabelCoverReduction:
    size, dtype = projections.shape[2], working_dtype(float)
    points = np.arange(2**size, dtype=np.int32)
    fourier = parity_signs(jnp.asarray(points)[:, None] & points, dtype) / 2**size
    is_linear = np.bitwise_count(points) == 1
    linear, vertices = fourier[is_linear], jnp.eye(count, dtype=dtype)
    projected = la.matmul(jax.nn.one_hot(projections, size, dtype=dtype, axis=2), linear)
    ends = vertices[edges][:, :, None, :, None] * projected[:, :, :, None]
    parts = [
        jnp.kron(vertices, 2**size * la.inner(linear, linear)),
        penalty * jnp.kron(vertices, fourier[~is_linear]),
        penalty * (ends[:, 0] - ends[:, 1]).reshape(-1, count << size),
    ]
    is_valid = ((edges >= 0) & (edges < count)).all() & ((projections >= 0) & (projections < size)).all()
    return LabelCoverReduction(jnp.where(is_valid, jnp.vstack(parts), jnp.nan), edges, projections)
