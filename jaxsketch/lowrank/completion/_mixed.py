"""The result of `complete` for a table whose columns have types."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsketch._internal._checks import check_level, is_traced
from jaxsketch._internal._public import public
from jaxsketch.lowrank._input import check_places
from jaxsketch.lowrank.completion._completion import Completion
from jaxsketch.lowrank.completion._typed_table import TypedTable, typed_table
from jaxsketch.lowrank.completion._types import Column, Prediction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixedCompletion(Completion):
    """A `Completion` whose predictions have their columns' types. They are NumPy arrays, without derivatives.

    A quantity is predicted by its mean, rounded if it is whole, and a Boolean or a category by its likeliest
    level. `rank` also counts the components that indicators and normal scores take up.
    """

    _latent: Completion = dataclasses.field(repr=False)
    _table: TypedTable = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self._table.values.shape[0], self._table.values.shape[1]

    @property
    def types(self) -> dict[Any, str]:
        """The type of each column, by its name or its position."""
        names = self._table.labels or range(self.shape[1])
        return {name: column.kind for name, column in zip(names, self._table.columns, strict=True)}

    @public
    def to_dense(self) -> Any:
        """The prediction of every entry, the known ones too. Levels that are no numbers give NaN."""
        return self._predicted(*np.indices(self.shape, sparse=True)).number

    @public
    def entries(self, rows: Any, columns: Any) -> Any:
        """As `to_dense()[rows, columns]`, but of objects if a level is text. Columns may be given by name."""
        found, columns = self._predicted(rows, columns), self._places(rows, columns)[1]
        if not (is_text := np.isnan(found.number) & ~np.isnan(found.value)).any():
            return found.number
        pairs = zip(columns[is_text], found.value[is_text], strict=True)
        cells = np.array(found.number, object)
        cells[is_text] = [self._table.columns[j].levels[int(at)] for j, at in pairs]
        return cells[()]

    @public
    def stderr(self, rows: Any, columns: Any) -> Any:
        """The expected error of `entries` against a new observation; NaN for levels that are no numbers."""
        return self._predicted(rows, columns).stderr

    @public
    def interval(self, rows: Any, columns: Any, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high) within the column's range, which holds a new observation with about this chance."""
        return self._predicted(rows, columns, check_level(level))[-2:]

    @public
    def probabilities(self, column: Any) -> dict[Any, np.ndarray]:
        """For each level of a Boolean or a category, its probability in each row."""
        if not (own := self._table.columns[j := self._places(0, column)[1].item()]).levels:
            raise ValueError(f"Column {column!r} has no levels; give it the type 'category'.")
        rows = np.arange(self.shape[0])
        law = next(self._laws(rows, 0 * rows + j))[2:]
        return dict(zip(own.levels, own.probabilities(*law).T, strict=True))

    @public
    def filled(self, *, replace_outliers: bool = False) -> Any:
        """The input with only its missing entries filled, and on request its outliers. Its dtypes stay."""
        is_new = self._table.is_missing | (np.asarray(self.outliers) & replace_outliers)
        values, (rows, columns) = np.full(self.shape, np.nan), np.nonzero(is_new)
        values[is_new] = self._predicted(rows, columns).value
        return self._table.with_cells(values)

    @public
    def fit_rows(self, A: Any) -> "MixedCompletion":
        """Predict new rows, with the types of this fit. A new level stays, and tells nothing of its row."""
        table = typed_table(A, None, self._table)
        return as_mixed(self._latent.fit_rows(table.encoded()), table)

    def _places(self, rows: Any, columns: Any) -> tuple[np.ndarray, ...]:
        rows, columns = check_places(rows, columns, self.shape, self._table.labels or ())
        if any(map(is_traced, (rows, columns, self.rank))):
            raise ValueError("Predictions with types are made on the host; ask outside jit, vmap and grad.")
        return tuple(np.broadcast_arrays(rows % self.shape[0], columns % self.shape[1]))

    def _predicted(self, rows: Any, columns: Any, level: float = 0.5) -> Prediction:
        rows, columns = self._places(rows, columns)
        found = np.full((len(Prediction._fields), rows.size), np.nan)
        for at, column, means, covariances in self._laws(rows.ravel(), columns.ravel()):
            found[:, at] = column.predicted(means, covariances, (1 - level) / 2)
        return Prediction(*found.reshape(len(found), *rows.shape))

    def _laws(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[Any, Column, Any, Any]]:
        """For each column, where its cells are among these, and the normal law of what stands for them."""
        (distinct, rows_at), model = np.unique(rows, return_inverse=True), jax.device_get(self._model)
        places, starts = (distinct[:, None], np.arange(self._latent.shape[1])), self._table.starts
        means, errors = (np.asarray(f(*places), float) for f in (self._latent.entries, self._latent.stderr))
        for j, at in enumerate(np.split(np.argsort(columns), np.cumsum(np.bincount(columns))[:-1])):
            if not (at.size and (column := self._table.columns[j]).width):
                continue
            own, identity = slice(starts[j], starts[j + 1]), np.eye(column.width)
            covariances = errors[rows_at[at], own, None] ** 2 * identity
            if len(column.levels) > 2:
                # Indicators err together, by what is unknown of their row.
                loadings = np.insert(model.sides[1].means[1:, own], 0, 1, axis=0) * model.units.scales[own]
                a, b = np.triu_indices(len(loadings))
                products = loadings[a, :, None] * loadings[b, None] / (1 + (a == b))[:, None, None]
                shared = np.tensordot(model.sides[0].covariances[:, rows[at]], products + products.mT, (0, 0))
                covariances = np.where(identity, np.maximum(covariances, shared), shared)
            yield at, column, means[rows_at[at], own], covariances


def as_mixed(latent: Completion, table: TypedTable) -> MixedCompletion:
    """Only a quantity can be an outlier."""
    is_quantity = np.array([column.width > 0 and not column.levels for column in table.columns])
    outliers = np.asarray(latent.outliers)[:, table.starts[:-1] * is_quantity] & is_quantity
    fields = latent.rank, jax.device_put(outliers), latent.converged, latent.num_iterations
    return MixedCompletion(*fields, latent._model, latent._given, None, latent, table)
