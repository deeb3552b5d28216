"""Reading from an oracle or an array. It stays outside compiled code, so an oracle may be plain Python."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, check_indices
from jaxsketch._internal._checks import check_count, is_scipy_sparse, is_traced, module_for, working_dtype
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._precision import check_precision
from jaxsketch._internal._public import as_caller
from jaxsketch.fields._elements import as_dense, marked, outside
from jaxsketch.fields._field import check_field

# The user's function is called on blocks of entries that fill this share of the memory budget.
_SHARE, _BYTES_EACH = 1 / 16, 16


class Source:
    """A matrix over a field, behind `entries(i, j)` or `vectors(i)`. It counts the entries that it reads."""

    def __init__(self, name: str, matrix: Any, shape: Any, field: Any) -> None:
        self.name, self.field, self.num_reads = name, check_field(field), 0
        if is_scipy_sparse(matrix):
            matrix = matrix.tocsr()
        elif not callable(matrix) and not isinstance(matrix, np.memmap):
            matrix = as_dense(name, matrix)
        if shape is None and callable(matrix):
            raise ValueError(f"shape=None, but {name} is a function; pass shape=(n, m).")
        shape = matrix.shape if shape is None else shape
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise ValueError(f"shape={shape!r} must be a pair (n, m), and {name} a matrix or a function.")
        if not self.field._is_exact and type(matrix) is np.ndarray:
            check_precision(name, matrix, working_dtype(matrix.dtype))
        self.matrix = matrix
        self.shape = check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1])
        if not callable(matrix) and matrix.shape != self.shape:
            raise ValueError(f"{name} has shape {matrix.shape}, but should have shape {self.shape}.")

    def read(self, *places: tuple[Any, Any]) -> list[Any]:
        """The entries for each pair of index arrays that broadcast."""
        lib = module_for(places)
        pairs = [lib.broadcast_arrays(*map(lib.asarray, pair)) for pair in places]
        i, j = (lib.concatenate([index.ravel() for index in side]) for side in zip(*pairs, strict=True))
        size = la.share_of_budget(_SHARE, _BYTES_EACH)
        blocks = [self._fetch(i[at : at + size], j[at : at + size]) for at in range(0, max(1, len(i)), size)]
        parts = module_for(blocks).split(joined(blocks), np.cumsum([rows.size for rows, _ in pairs])[:-1])
        return [part.reshape(rows.shape) for part, (rows, _) in zip(parts, pairs, strict=True)]

    def vectors(self, rows: Any) -> Iterator[Any]:
        """Whole rows, a block at a time."""
        rows, size = module_for(rows).asarray(rows), la.share_of_budget(_SHARE, _BYTES_EACH * self.shape[1])
        return (self._fetch(rows[first : first + size]) for first in range(0, len(rows), size))

    def places(self, i: Any, j: Any) -> tuple[Any, Any, Any]:
        """A user's indices as int32 with equally many axes, clipped; and whether they were inside."""
        places, is_inside = [check_indices("i", i), check_indices("j", j)], True
        ndim = len(np.broadcast_shapes(places[0].shape, places[1].shape))
        for side, (name, size) in enumerate(zip("ij", self.shape, strict=True)):
            index = places[side].reshape((1,) * (ndim - places[side].ndim) + places[side].shape)
            is_outside = (index < 0) | (index >= size)
            if is_traced(index):
                index, is_inside = index.clip(0, size - 1), is_inside & ~is_outside
            elif is_outside.any():
                raise ValueError(f"{name} holds {index[is_outside].flat[0]}, outside the shape {self.shape}.")
            places[side] = index.astype(np.int32)
        return places[0], places[1], is_inside

    def _fetch(self, *index: Any) -> Any:
        matrix, shape = self.matrix, index[0].shape + self.shape[len(index) :]
        self.num_reads += int(np.prod(shape))
        if not is_traced(index[0]) or callable(matrix):
            return self._elements(self._raw(*index), shape, index)
        if not isinstance(matrix, np.memmap) and not is_scipy_sparse(matrix):
            is_exact = self.field._is_exact
            matrix = marked(matrix, self.field.order) if is_exact else as_float_array(self.name, matrix)
            return self._elements(jnp.asarray(matrix)[index], shape, index)
        dtype = np.int32 if self.field._is_exact else working_dtype(matrix.dtype)

        def on_host(*index: Any) -> Any:
            return self._elements(self._raw(*map(np.asarray, index)), shape, None).astype(dtype)

        return jax.pure_callback(
            on_host, jax.ShapeDtypeStruct(shape, dtype), *index, vmap_method="sequential"
        )

    def _raw(self, *index: Any) -> Any:
        if not callable(self.matrix):
            values = self.matrix[index if len(index) == 2 else index[0]]
            return np.asarray(values).ravel() if isinstance(values, np.matrix) else values
        try:
            return as_caller(self.matrix)(*index)
        except jax.errors.TracerArrayConversionError as error:
            raise ValueError(
                f"{self.name} uses NumPy on traced indices; write it in JAX, or stay outside jit and vmap."
            ) from error

    def _elements(self, values: Any, shape: tuple[int, ...], index: tuple[Any, ...] | None) -> Any:
        """Without the index, as for traced values, one outside the field is marked instead of refused."""
        values = as_dense(self.name, values)
        if values.shape not in (shape, ()):
            raise ValueError(f"{self.name} gave shape {values.shape} for {shape[0]} indices; return {shape}.")
        lib = module_for(values)
        values = lib.broadcast_to(lib.asarray(values), shape)
        if not self.field._is_exact:
            with np.errstate(over="ignore"):
                values = values.astype(working_dtype(values.dtype))
            return lib.where(lib.isfinite(values), values, 0)
        elements = marked(values, self.field.order)
        if lib is np and index is not None and not is_traced(index[0]) and (elements < 0).any():
            at = np.unravel_index(elements.argmin(), shape)
            place = ", ".join(map(str, [side[at[0]] for side in index] + list(at[1:])))
            raise ValueError(f"{self.name}[{place}] is {outside(values[at], self.field)}.")
        return elements


def joined(blocks: list[Any]) -> Any:
    return module_for(blocks).concatenate(blocks)


@compiled("shape", "count", "stream", "is_covering")
def draw_places(
    key: Array, stream: int, shape: tuple[int, int], count: int, is_covering: bool = False
) -> tuple[Array, Array]:
    """Independent uniform rows and columns. With `is_covering`, a short side is taken whole."""
    drawn = la.uniform_below(jax.random.fold_in(key, stream), (2, count), np.array(shape, np.int32)[:, None])
    rows, columns = (
        jnp.arange(count, dtype=jnp.int32) % size if is_covering and size <= count else side
        for side, size in zip(drawn, shape, strict=True)
    )
    return rows, columns


def grid(rows: Any, columns: Any) -> tuple[Any, Any]:
    lib = module_for(rows, columns)
    return lib.asarray(rows)[..., :, None], lib.asarray(columns)[..., None, :]
