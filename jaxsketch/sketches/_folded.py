"""A CountSketch whose hash keeps neighbours together, so that a product reads its input in order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_sparse
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators.matrices._sparse import group_starts
from jaxsketch.operators.matrices._sparse_product import row_product
from jaxsketch.sketches._core import Sketch, checked, draw_seeds
from jaxsketch.sketches._hashed import HashedSketch, signs_of

# With fewer rows, a scatter is faster than a loop over segments.
_FEWEST_ROWS = 64
# The runs of buckets in all, and the fewest for which an array gets a loop of its own.
_RUNS, _FEWEST_RUNS = 16, 8
# Segments in a step of that loop, each of which reads and writes all the buckets.
_AT_ONCE = 8
_TURN = np.uint32(2**32 - 1)


@pytree
class Folded(HashedSketch):
    """Entry i of segment k goes to bucket (i + turn of k) mod m, with a sign that is a bit of k's words."""

    @property
    def _run(self) -> int:
        return la.largest_divisor(self.shape[0], self.shape[0] // _RUNS)

    @property
    def _length(self) -> int:
        """That of a segment: however it is turned, its two ends do not meet within a run of buckets."""
        return self.shape[0] - self._run + 1

    def _turns(self, segments: Array) -> Array:
        first, second = la.threefry(self.seed, segments.astype(jnp.uint32), _TURN)
        return la.below(first, second, self.shape[0])

    def _words(self, segments: Array, numbers: Array) -> Array:
        return la.threefry(self.seed, segments.astype(jnp.uint32), numbers.astype(jnp.uint32))[0]

    def _places(self, positions: Array) -> tuple[Array, Array]:
        return self._places_of(*jnp.divmod(positions, self._length))

    def _places_in(self, shape: tuple[int, ...], start: int) -> tuple[Array, Array]:
        return self._places_of(*la.positions(shape, start, self._length))

    def _places_of(self, segments: Array, places: Array) -> tuple[Array, Array]:
        segments, places = segments[..., None], places[..., None].astype(jnp.int32)
        rows = (places - self.shape[0] + self._turns(segments)) % self.shape[0]
        return rows, signs_of(self._words(segments, rows // 32) >> (rows % 32).astype(jnp.uint32))

    def _apply(self, block: Array) -> Array:
        self._check_positions()
        return self._apply_parts([block])

    def _apply_rows(self, block: Array, start: Array) -> Array:
        self._check_positions()
        return super()._apply_rows(block, start)

    def _apply_adjoint(self, block: Array) -> Array:
        self._check_positions()
        return super()._apply_adjoint(block)

    def _check_positions(self) -> None:
        if self.shape[1] >= 2**31:
            raise ValueError(
                f"A sketch for n={self.shape[1]}, which is 2**31 or more, takes only S @ pytree."
            )

    def _apply_parts(self, parts: list[Array]) -> Array:
        scattered = self._scatter(jnp.concatenate(parts), jnp.int32(0))
        if self.shape[0] < _FEWEST_ROWS:
            return scattered
        # The transpose of the loop would copy the input at each step. A GPU's scatter is one kernel, whose
        # neighbouring threads write neighbouring buckets.
        return la.by_platform(
            gpu=lambda: scattered,
            default=lambda: la.with_derivative_of(scattered, self._fold(lax.stop_gradient(parts))),
        )

    def _times_rows(self, rows: Any) -> Array:
        if is_sparse(rows) or rows.ndim == 1 or la.mesh_of(rows):
            return super()._times_rows(rows)
        return jax.vmap(self.__matmul__)(rows)

    def _fold(self, parts: list[Array]) -> Array:
        """Long parts are read where they lie. Short ones, and the ends of the others, are sorted."""
        (m, n), run, width = self.shape, self._run, parts[0].shape[1]
        segments = jnp.arange(-(-n // self._length), dtype=jnp.int32)
        numbers = jnp.arange(-(-m // 32), dtype=jnp.int32)
        drawn = lax.optimization_barrier((self._turns(segments), self._words(segments[:, None], numbers)))
        total, start, rest, positions = jnp.zeros((m, width), parts[0].dtype), 0, [], []
        for part in parts:
            ends = [(0, len(part))]
            if len(part) >= _FEWEST_RUNS * run:
                total = self._add_inside(total, part, start, *drawn)
                ends = [(0, run), (len(part) - run, len(part))]
            rest += [part[low:high] for low, high in ends]
            positions += [start + np.arange(*end, dtype=np.int32) for end in ends]
            start += len(part)
        rows, signs = self._places(jnp.asarray(np.concatenate(positions)))
        order = jnp.argsort(rows[:, 0]).astype(jnp.int32)
        starts = group_starts(rows[:, 0], m)
        return total + row_product(signs[order, 0].astype(total.dtype), order, starts, jnp.concatenate(rest))

    def _add_inside(self, total: Array, part: Array, start: int, turns: Array, words: Array) -> Array:
        """All of the part but a run at either end, so that each run that holds some of it can be gathered."""
        m, run, length = self.shape[0], self._run, self._length
        low, high = start // length, -(-(start + len(part)) // length)
        turns, origins = turns[low:high, None], np.arange(low, high)[:, None] * length - start
        places = (jnp.arange(0, m, run, dtype=jnp.int32) - turns + turns % run) % m - turns % run
        starts = places + origins.astype(np.int32)
        places, positions = (
            first[..., None] + jnp.arange(run, dtype=jnp.int32) for first in (places, starts)
        )
        is_read = (places >= 0) & (places < length) & (positions >= run) & (positions < len(part) - run)
        signs = jnp.where(
            is_read, la.signs_from(words[low:high], part.dtype)[:, :m].reshape(is_read.shape), 0
        )
        tables = lax.optimization_barrier(la.in_chunks(_AT_ONCE, jnp.clip(starts, 0, len(part) - run), signs))
        axes, sizes = lax.GatherDimensionNumbers((1, 2), (), (0,)), (run, part.shape[1])

        def add(i: Array, total: Array) -> Array:
            for j in range(tables[0].shape[1]):
                at, factors = (
                    lax.dynamic_slice(
                        t, (i, j, *[0] * (t.ndim - 2)), (1, 1, *t.shape[2:]), allow_negative_indices=False
                    )[0, 0, ..., None]
                    for t in tables
                )
                total += factors * lax.gather(part, at, axes, sizes, mode="promise_in_bounds")
            return total

        count = lax.optimization_barrier(jnp.int32(len(tables[0])))
        return la.fori_loop(jnp.int32(0), count, add, total.reshape(-1, *sizes)).reshape(total.shape)


@public
def fold_sketch(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> Sketch:
    """The fastest sketch of long dense vectors, such as the gradients of a model.

    It cuts the n coordinates into segments of nearly m, gives each coordinate a random sign, lays each
    segment round the m buckets from a random place, and adds them up. Two coordinates share a bucket with a
    chance of at most 1/m. So, as for `count_sketch`, inner products are unbiased, with a variance of at most
    2 ‖x‖² ‖y‖² / m. It is fastest if m is a multiple of 256. The arguments are those of `gaussian`; for
    products with pytrees, n may pass 2³¹.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> gradient = {"b": jnp.ones(100), "w": jnp.ones((100, 99))}
        >>> S = js.sketches.fold_sketch(jax.random.key(0), 2048, gradient)
        >>> print((S @ gradient).shape, abs(jnp.linalg.norm(S @ gradient) - 100) < 5)
        (2048,) True
    """
    key, sizes, dtype = checked(key, m, n, dtype, bits=44)
    if sizes[1] >= 2**31 * max(1, sizes[0] // 2):
        raise ValueError(f"m={m} is too small for n={sizes[1]}; give at least {2 * (sizes[1] >> 31) + 2}.")
    return Folded(sizes, dtype, draw_seeds(key), None, 1)
