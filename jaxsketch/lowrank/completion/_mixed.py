"""The result of `complete` for a table whose columns have types."""

import dataclasses
import numbers
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_level, is_traced
from jaxsketch._internal._public import public
from jaxsketch.lowrank._input import check_places
from jaxsketch.lowrank.completion._completion import Completion
from jaxsketch.lowrank.completion._typed_table import TypedTable, typed_table
from jaxsketch.lowrank.completion._types import Column, nodes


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
        return self._each(*np.indices(self.shape, sparse=True), self._numbers)

    @public
    def entries(self, rows: Any, columns: Any) -> Any:
        """As `to_dense()[rows, columns]`, but of objects if a level is text. Columns may be given by name."""
        wanted = [self._table.columns[j] for j in np.unique(self._places(rows, columns)[1])]
        if not any(np.isnan(_as_numbers(column)).any() for column in wanted):
            return self._each(rows, columns, self._numbers)
        return self._each(rows, columns, lambda law: self._numbers(law, object), object)

    @public
    def stderr(self, rows: Any, columns: Any) -> Any:
        """The expected error of `entries` against a new observation; NaN for levels that are no numbers."""

        def error(law: _Law) -> np.ndarray:
            values, shares = law.distribution()
            return np.sqrt(np.sum(shares * (values - self._numbers(law)[:, None]) ** 2, axis=1))

        return self._each(rows, columns, error)

    @public
    def interval(self, rows: Any, columns: Any, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high) within the column's range, which holds a new observation with about this chance."""
        tail = (1 - check_level(level)) / 2

        def end(law: _Law, share: float) -> np.ndarray:
            if not law.column.levels:
                score = np.array([statistics.NormalDist().inv_cdf(share)])
                return law.column.rounded(law.column.quantiles(law.means, law.errors, score)[:, 0])
            values, shares = law.distribution()
            order = np.argsort(values)
            return values[order][np.argmax(np.cumsum(shares[:, order], axis=1) >= share, axis=1)]

        low, high = (self._each(rows, columns, lambda law, at=at: end(law, at)) for at in (tail, 1 - tail))  # type: ignore[misc]
        values = self._each(rows, columns, self._numbers)
        return np.minimum(low, values), np.maximum(high, values)

    @public
    def levels(self, column: Any) -> list[Any]:
        """Those of a Boolean or a category, the most frequent first."""
        if not (levels := self._table.columns[self._places(0, column)[1].item()].levels):
            raise ValueError(f"Column {column!r} has no levels; give it the type 'category'.")
        return list(levels)

    @public
    def probabilities(self, column: Any) -> np.ndarray:
        """For each row, that of each of the column's `levels`."""
        self.levels(column)
        return next(self._laws(*self._places(np.arange(self.shape[0]), column)))[1].distribution()[1]

    @public
    def filled(self, *, replace_outliers: bool = False) -> Any:
        """The input with only its missing entries filled, and on request its outliers. Its dtypes stay."""
        is_new = self._table.is_missing | (np.asarray(self.outliers) & replace_outliers)
        values, (rows, columns) = np.full(self.shape, np.nan), np.nonzero(is_new)
        values[is_new] = self._each(rows, columns, _Law.best)
        return self._table.with_cells(~np.isnan(values), values)

    @public
    def fit_rows(self, A: Any) -> "MixedCompletion":
        """Predict new rows, with the types of this fit. A new level stays, and tells nothing of its row."""
        table = typed_table(A, None, self._table)
        return as_mixed(self._latent.fit_rows(table.encoded()), table)

    def _numbers(self, law: "_Law", dtype: Any = float) -> np.ndarray:
        if not law.column.levels:
            return law.best()
        levels = _as_numbers(law.column) if dtype is float else np.fromiter(law.column.levels, object)
        return levels[law.best().astype(int)]

    def _places(self, rows: Any, columns: Any) -> tuple[np.ndarray, ...]:
        rows, columns = check_places(rows, columns, self.shape, self._table.labels or ())
        if any(map(is_traced, (rows, columns, self.rank))):
            raise ValueError("Predictions with types are made on the host; ask outside jit, vmap and grad.")
        return tuple(np.broadcast_arrays(rows % self.shape[0], columns % self.shape[1]))

    def _each(
        self, rows: Any, columns: Any, value: Callable[["_Law"], np.ndarray], dtype: Any = float
    ) -> Any:
        rows, columns = self._places(rows, columns)
        found = np.full(rows.size, np.nan, dtype)
        for at, law in self._laws(rows.ravel(), columns.ravel()):
            found[at] = value(law)
        return found.reshape(rows.shape)[()]

    def _laws(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, "_Law"]]:
        """For each column that is not ignored, where its cells are among these, and their law."""
        distinct, rows_at = np.unique(rows, return_inverse=True)
        places = distinct[:, None], np.arange(self._latent.shape[1])
        means, errors = (np.asarray(f(*places), float) for f in (self._latent.entries, self._latent.stderr))
        order, starts = np.argsort(columns, kind="stable"), _starts(self._table)
        for j, at in enumerate(np.split(order, np.cumsum(np.bincount(columns))[:-1]) if order.size else ()):
            if (column := self._table.columns[j]).width and at.size:
                own = slice(starts[j], starts[j + 1])
                law = _Law(column, means[rows_at[at], own], errors[rows_at[at], own], None)
                yield (
                    at,
                    dataclasses.replace(law, covariances=self._covariances(rows[at], own, law))
                    if column.levels
                    else law,
                )

    def _covariances(self, rows: np.ndarray, own: slice, law: "_Law") -> np.ndarray:
        """Indicators err together by what is unknown of their row."""
        covariances, diagonal = (
            np.zeros((len(rows), law.column.width, law.column.width)),
            np.arange(law.column.width),
        )
        if law.column.width > 1:
            model = jax.device_get(self._model)
            loadings = (
                np.vstack([np.ones(len(diagonal)), model.sides[1].means[1:, own]]) * model.units.scales[own]
            )
            pairs = la.from_pairs(np.arange(len(model.sides[0].covariances)), len(loadings))  # type: ignore[arg-type]
            products = np.zeros((pairs.max() + 1, len(diagonal), len(diagonal)))
            np.add.at(products, pairs, loadings[:, None, :, None] * loadings[:, None, :])
            covariances = np.tensordot(model.sides[0].covariances[:, rows], products, (0, 0))
        covariances[:, diagonal, diagonal] = np.maximum(law.errors**2, covariances[:, diagonal, diagonal])
        return covariances


@dataclasses.dataclass(frozen=True)
class _Law:
    """The normal law of some rows, in the model's columns that stand for one of the table's."""

    column: Column
    means: np.ndarray
    errors: np.ndarray
    covariances: Any

    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Values, and their probabilities in each row."""
        if self.column.levels:
            return _as_numbers(self.column), self.column.probabilities(self.means, self.covariances)
        return self.column.quantiles(self.means, self.errors, scores := nodes()), 0 * scores + 1 / len(scores)

    def best(self) -> np.ndarray:
        values, shares = self.distribution()
        if self.column.levels:
            return shares.argmax(axis=1)
        return self.column.rounded(np.clip(values @ shares, self.column.low, self.column.high))


def _as_numbers(column: Column) -> np.ndarray:
    return np.array([x if isinstance(x, numbers.Number | np.bool_) else np.nan for x in column.levels], float)


def _starts(table: TypedTable) -> np.ndarray:
    return np.cumsum([0, *(column.width for column in table.columns)])


def as_mixed(latent: Completion, table: TypedTable) -> MixedCompletion:
    """Only a quantity can be an outlier."""
    is_quantity = np.array([column.width > 0 and not column.levels for column in table.columns])
    outliers = np.asarray(latent.outliers)[:, _starts(table)[:-1] * is_quantity] & is_quantity
    fields = latent.rank, jax.device_put(outliers), latent.converged, latent.num_iterations
    return MixedCompletion(*fields, latent._model, latent._given, None, latent, table)
