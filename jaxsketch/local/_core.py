"""The result of a local reconstruction, and its queries."""

from typing import Any

import jax
from jax import Array

from jaxsketch._internal._checks import module_for
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.fields import Field
from jaxsketch.local._cross import Cross, predict
from jaxsketch.local._source import Source


@pytree
class Core:
    """Rows R and columns C of a matrix M, which stand for M′ = M[:, C] M[R, C]⁻¹ M[R, :].

    It is a pytree of O(rank²) numbers. Make one with `reconstruct`.

    Attributes:
        rows: R, in its first `size` places. The length is the rank that was asked for.
        columns: Likewise C.
        inverse: Of M[R, C], filled up with zeros.
        size: The rank of M′.
        error: The share of entries at which M′ differs from M, measured on a fresh sample. It is NaN if a
            traced entry was outside the field.
        stderr: The standard error of that measurement.
        converged: Whether the error is about 4 · rank · epsilon or less, as it should be if M is what it was
            said to be.
        num_reads: The entries that were read to make and to measure it, counting repeats.
        shape: Of M.
        field: Of its entries.
    """

    rows: Array
    columns: Array
    inverse: Array
    size: Array
    error: Array
    stderr: Array
    converged: Array
    num_reads: Array
    _block: Array
    _scale: Array
    shape: tuple[int, int] = static()
    field: Field = static()

    def __repr__(self) -> str:
        return f"Core({self.field}, shape={self.shape}, size={self.size}, error={self.error})"

    @public
    def query(self, entries: Any, i: Any, j: Any) -> Array:
        """M′[i, j], for integers that broadcast.

        It is deterministic, and reads `rank` entries of M for each of i and for each of j. So a block costs
        little if it is asked for as `i[:, None], j`. A traced index outside M gives −1, or NaN for the reals.

        Args:
            entries: M, as `reconstruct` was given it.
            i: Rows, from 0.
            j: Columns.
        """
        if self.rows.ndim != 1:
            raise ValueError(f"This is a stack of cores, with rows of shape {self.rows.shape}; use jax.vmap.")
        source = Source("entries", entries, self.shape, self.field)
        i, j, is_inside = source.places(i, j)
        lines = source.read(*line_places(self.rows, self.columns, i, j))
        return _answer(self.field, Cross(self._block, self.inverse), *lines, is_inside)


def line_places(rows: Any, columns: Any, i: Any, j: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Those of M[i, C] and of M[R, j], with the axes of R and C first."""
    rows, columns = (module_for(x).asarray(x).reshape(x.shape + (1,) * i.ndim) for x in (rows, columns))
    return (i, columns), (rows, j)


@jax.jit
def _answer(field: Field, cross: Cross, left: Array, right: Array, is_inside: Any) -> Array:
    return field._only_if(is_inside, predict(field, cross, left, right))
