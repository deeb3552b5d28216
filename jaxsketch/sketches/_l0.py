"""The ℓ0 sketch over a finite field."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import check_indices
from jaxsketch._internal._checks import (
    check_count,
    check_key,
    check_level,
    is_scipy_sparse,
    is_sparse,
    is_traced,
    module_for,
)
from jaxsketch._internal._estimate import MANY_SAMPLES, Estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.fields import GF, FiniteField
from jaxsketch.fields._algebra import elementwise
from jaxsketch.fields._elements import UNDEFINED
from jaxsketch.fields._finite import check_finite
from jaxsketch.sketches._core import draw_seeds
from jaxsketch.sketches._occupancy import (
    default_buckets,
    default_levels,
    default_repetitions,
    median_stderr,
    most_likely,
)

# So many digits below 256 cannot overflow a sum.
_MOST_SUMMED = 2**20
_CHUNKS, _ESTIMATES = la.Blocks(_MOST_SUMMED), la.Blocks(2**24, most_on_cpu=256)
_MOST_ROWS = 2**27


@pytree
class L0Sketch:
    """A random linear map over a finite field, whose image tells how many entries of a vector are not zero.

    Make one with `l0`. `S @ x` is the sketch of a vector of length n, or of each column of a matrix, dense or
    sparse. Its rows are ordered by repetition, level and bucket.
    """

    _seed: Array
    n: int = static()
    field: FiniteField = static()
    repetitions: int = static()
    levels: int = static()
    buckets: int = static()

    # NumPy would otherwise try to make an array of this.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.repetitions * self.levels * self.buckets, self.n

    def __repr__(self) -> str:
        return f"L0Sketch({self.field}, shape={self.shape})"

    @public
    def zeros(self) -> Array:
        """The sketch of the zero vector, with which a stream begins."""
        return jnp.zeros(self.shape[0], jnp.int32)

    @public
    def __matmul__(self, x: Any) -> Array:
        if np.ndim(x) not in (1, 2) or np.shape(x)[0] != self.n:
            raise ValueError(f"x has shape {np.shape(x)}; pass a vector or a matrix with {self.n} rows.")
        if is_sparse(x):
            return self._of_sparse(x)
        return _sketch(self, jnp.arange(self.n, dtype=jnp.int32), self.field._checked("x", x))

    @public
    def update(self, sketched: Any, indices: Any, values: Any = 1) -> Array:
        """The sketch of a vector after `values` are added at `indices`, which may repeat.

        The cost follows the number of indices, not n. A traced index outside the vector spoils the result.
        """
        return elementwise(
            self.field, "_add", self._checked("sketched", sketched, 1), self._of_entries(indices, values)
        )

    @public
    def remove(self, sketched: Any, indices: Any, values: Any = 1) -> Array:
        """The sketch after `values` are subtracted at `indices`, which undoes an `update`."""
        return elementwise(
            self.field, "_subtract", self._checked("sketched", sketched, 1), self._of_entries(indices, values)
        )

    @public
    def merge(self, a: Any, b: Any) -> Array:
        """The sketch of x + y, from the sketches of x and y that this map made."""
        return elementwise(self.field, "_add", *self._pair(a, b))

    @public
    def estimate(self, sketched: Any) -> Estimate:
        """The number of nonzero entries of the vector, or of each column, as a whole number in float32."""
        return _estimate(self, self._checked("sketched", sketched))

    @public
    def distance(self, a: Any, b: Any) -> Estimate:
        """The number of places at which two vectors differ, from their sketches."""
        return _estimate(self, elementwise(self.field, "_subtract", *self._pair(a, b)))

    def _checked(self, name: str, sketched: Any, most_axes: int = 2) -> Array:
        sketched = self.field._checked(name, sketched)
        if not 1 <= sketched.ndim <= most_axes or len(sketched) != self.shape[0]:
            kind = "a vector" if most_axes == 1 else "a vector or a matrix"
            raise ValueError(
                f"{name} has shape {sketched.shape}; pass S @ x for {kind} x, with {self.shape[0]} rows."
            )
        return sketched

    def _pair(self, a: Any, b: Any) -> tuple[Array, Array]:
        """A vector goes with each column of a matrix."""
        a, b = self._checked("a", a), self._checked("b", b)
        a, b = (a, b) if a.ndim == b.ndim else (a.reshape(len(a), -1), b.reshape(len(b), -1))
        np.broadcast_shapes(a.shape, b.shape)
        return a, b

    def _of_entries(self, indices: Any, values: Any) -> Array:
        indices, values = check_indices("indices", indices), self.field._checked("values", values)
        is_inside = (indices >= 0) & (indices < self.n)
        if not is_traced(indices) and not is_inside.all():
            raise ValueError(f"indices holds {indices[~is_inside].flat[0]}, outside 0 to {self.n - 1}.")
        if values.ndim and values.shape != indices.shape:
            raise ValueError(f"values has shape {values.shape}; pass one number, or shape {indices.shape}.")
        lib = module_for(indices, values)
        return _sketch(self, *_padded(indices, lib.where(is_inside, values, UNDEFINED)))

    def _of_sparse(self, x: Any) -> Array:
        if is_scipy_sparse(x):
            coo = x.tocoo()
            values, places = coo.data, coo.coords
        else:
            coo = (x.to_bcoo() if hasattr(x, "to_bcoo") else x).update_layout(n_batch=0, n_dense=0)
            values, places = coo.data, tuple(coo.indices.T)
        values = self.field._checked("x.data", values)
        if x.ndim == 1:
            # JAX fills up a sparse array with zeros that lie outside it.
            return _sketch(self, *_padded(places[0], values))
        return _sketch(self, *_padded(places[0], values, places[1]), num_columns=x.shape[1])

    def _places(self, indices: Array) -> tuple[Array, Array]:
        """For each repetition and index, its row at the deepest level that keeps it, and its multiplier."""
        numbers = jnp.arange(self.repetitions, dtype=jnp.uint32)[:, None]
        first, second = la.threefry(self._seed, indices.astype(jnp.uint32), 2 * numbers)
        depths = jnp.minimum(lax.clz(second).astype(jnp.int32), self.levels - 1)
        rows = (numbers.astype(jnp.int32) * self.levels + depths) * self.buckets
        rows += la.below(first, jnp.zeros_like(first), self.buckets)
        if self.field.order == 2:
            return rows, jnp.ones_like(rows)
        first, second = la.threefry(self._seed, indices.astype(jnp.uint32), 2 * numbers + 1)
        return rows, 1 + la.below(first, second, self.field.order - 1)

    def _counts(self, sketched: Array) -> Array:
        """By repetition and level, the buckets that differ from the next level's."""
        nested = sketched.reshape(self.repetitions, self.levels, self.buckets, *sketched.shape[1:])
        deeper = jnp.concatenate([nested[:, 1:], jnp.zeros_like(nested[:, :1])], axis=1)
        return jnp.sum(nested != deeper, axis=2, dtype=jnp.int32)


@public
def l0(
    key: Array,
    n: int,
    field: FiniteField = GF(2),
    *,
    rtol: float = 0.1,
    level: float = 0.95,
    repetitions: int | None = None,
    levels: int | None = None,
    buckets: int | None = None,
) -> L0Sketch:
    """A linear sketch for the number of nonzero entries of a vector over a finite field.

    Level j keeps a coordinate with chance 2⁻ʲ, and only if level j − 1 does. Each level hashes what it keeps
    into buckets, times a random nonzero element. The estimate is the median over repetitions of the most
    likely count, given the nonzero buckets of all levels; it allows for collisions and cancellation. The
    default sizes come from the normal approximation to that estimate, not from a proof.

    Args:
        key: A JAX random key. Sketches can be merged or compared only if they come from the same map.
        n: The length of the vectors. The sketch grows as log n, and the map stores only a seed.
        field: `js.fields.GF(q)`.
        rtol: The relative error to size it for. The sketch grows as 1 / rtol².
        level: The chance of staying within that error.
        repetitions: Independent copies.
        levels: Rates of subsampling.
        buckets: At each level.

    Returns:
        An `L0Sketch`.

    Examples:
        >>> import jax, jaxsketch as js
        >>> S = js.sketches.l0(jax.random.key(0), 10**9, js.fields.GF(7))
        >>> a = S.update(S.zeros(), [3, 10**8, 77], [1, 5, 2])
        >>> b = S.remove(a, [77], [2])
        >>> print(S.estimate(a).value, S.estimate(b).value, S.distance(a, b).value)
        3.0 2.0 1.0

    References:
        Ban, "Sketches and Traces", §4.5.
    """
    key, n, field = check_key(key), check_count("n", n), check_finite(field)
    rtol, level = check_level(rtol, "rtol"), check_level(level)
    if repetitions is None:
        repetitions = default_repetitions(level)
    repetitions = check_count("repetitions", repetitions)
    if buckets is None:
        buckets = min(default_buckets(field.order, rtol, level, repetitions), _MOST_ROWS)
    buckets = check_count("buckets", buckets)
    levels = default_levels(n, buckets) if levels is None else check_count("levels", levels)
    if levels > 33:
        raise ValueError(f"levels={levels} would keep no coordinate at the last ones; give at most 33.")
    if math.prod((repetitions, levels, buckets)) > _MOST_ROWS:
        raise ValueError(
            f"The sketch would have over {_MOST_ROWS:,} rows; raise rtol, or give fewer buckets."
        )
    return L0Sketch(draw_seeds(key), n, field, repetitions, levels, buckets)


def _padded(*arrays: Any) -> tuple[Any, ...]:
    """As int32 vectors, filled up with zeros so that the blocks of a stream share a few compilations."""
    lib = module_for(arrays)
    size = arrays[0].size
    padding = 0 if lib is jnp and size else max(64, 2 ** (size - 1).bit_length()) - size
    return tuple(lib.pad(lib.asarray(a).astype(np.int32).ravel(), (0, padding)) for a in arrays)


@jax.jit(static_argnames="num_columns")
def _sketch(
    S: L0Sketch, indices: Array, values: Array, columns: Array | None = None, num_columns: int = 1
) -> Array:
    """Of the matrix with these rows of values, or with these single values in these columns."""
    field, block = S.field, values if values.ndim == 2 else values[:, None]
    width = block.shape[1] if columns is None else num_columns
    if width == 0:
        return jnp.zeros((S.shape[0], 0), jnp.int32)

    def add(total: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        rows, multipliers = S._places(chunk[0])
        digits = field._digits(field._multiply(multipliers[:, :, None], chunk[1]))
        sums = jnp.zeros((len(digits), *total.shape), jnp.int32)
        if columns is None:
            sums = sums.at[:, rows].add(digits)
        else:
            sums = sums.at[:, rows, chunk[2]].add(digits[..., 0], mode="drop")
        return field._add(total, field._from_sums(sums)), None

    def in_chunks(most: int) -> Array:
        # A chunk costs a pass over the sketch, so it should not be much smaller.
        size = min(max(most, S.shape[0]), _MOST_SUMMED) // S.repetitions
        chunks = la.in_chunks(size, indices, block, *(() if columns is None else (columns,)))
        return la.scan(add, jnp.zeros((S.shape[0], width), jnp.int32), chunks)[0]

    apart = _CHUNKS.run(in_chunks, len(block) * S.repetitions, block.shape[1])
    # A level also holds all that the deeper ones hold.
    by_level = apart.reshape(S.repetitions, S.levels, S.buckets * width)
    nested = field._from_sums(lax.cumsum(field._digits(by_level), 2, reverse=True)).reshape(apart.shape)
    nested = field._only_if((block >= 0).all(0), nested)
    return nested[:, 0] if values.ndim == 1 and columns is None else nested


@jax.jit
def _estimate(S: L0Sketch, sketched: Array) -> Estimate:
    def single(column: Array) -> tuple[Array, Array]:
        sizes, errors = jax.vmap(lambda c: most_likely(c, S.field.order, S.buckets, S.n))(S._counts(column))
        value, stderr = jnp.median(jnp.stack([sizes, errors]), axis=1)
        is_defined = (column >= 0).all()
        stderr = median_stderr(stderr, S.repetitions)
        return jnp.where(is_defined, value.round(), jnp.nan), jnp.where(is_defined, stderr, jnp.nan)

    value, stderr = (
        single(sketched) if sketched.ndim == 1 else _ESTIMATES.map(single, sketched.T, len(sketched))
    )
    return Estimate(value, stderr, jnp.int32(0), jnp.isfinite(value).all(), jnp.int32(MANY_SAMPLES))
