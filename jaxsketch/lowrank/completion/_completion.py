"""The result of `complete`."""

import dataclasses
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_level, is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.lowrank._input import check_places
from jaxsketch.lowrank._table import entries_of
from jaxsketch.lowrank.completion._fit import Fit, default_effort, fit_new_rows
from jaxsketch.lowrank.completion._given import Given, as_given, in_given_order, with_gaps_filled
from jaxsketch.lowrank.completion._posterior import Sides, mean_factors, square_factors
from jaxsketch.lowrank.completion._units import Units


@pytree
class Model:
    sides: Sides
    units: Units
    shares: Array | None
    places: tuple[Array | None, Array | None]  # of each row and column in its side, where those differ


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Completion:
    """A prediction of every entry of a table, with its uncertainty. It is a pytree.

    Predictions and standard errors have first derivatives in the known entries, which are as accurate as the
    fit. A DataFrame's columns of text, dates or categories keep their positions, and are predicted by NaN.

    Attributes:
        rank: How many components are in use, beside the offsets. A faint one may be there by chance.
        outliers: Whether each entry of the input is more likely an outlier than not; for `observed` entries,
            in the order given. Only a robust fit finds any.
        converged: Whether the tolerance was met.
        num_iterations: The rounds of the last fit.
    """

    rank: Array
    outliers: Array = dataclasses.field(repr=False)
    converged: Array
    num_iterations: Array
    _model: Model = dataclasses.field(repr=False)
    _given: Given = dataclasses.field(repr=False)
    # For new rows, what is needed to read them like the fitted ones.
    _fitted: Given | None = dataclasses.field(repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self._given.shape

    @public
    def to_dense(self) -> Array:
        """The prediction of every entry, the known ones too: the table without its noise."""
        self._check_single()
        return self._restored(_dense(self._model), slice(None))

    @public
    def entries(self, rows: Any, columns: Any) -> Array:
        """`to_dense()[rows, columns]` for integers that broadcast. A traced one out of range gives NaN."""
        self._check_single()
        rows, columns = check_places(rows, columns, self.shape)
        return self._restored(_predicted(self._model, rows, columns, self.shape, False), columns)

    @public
    def stderr(self, rows: Any, columns: Any) -> Array:
        """The expected error of `entries` against a new observation, noise included, that is no outlier."""
        self._check_single()
        rows, columns = check_places(rows, columns, self.shape)
        return self._without_text(_predicted(self._model, rows, columns, self.shape, True), columns)

    @public
    def interval(self, rows: Any, columns: Any, level: float = 0.95) -> tuple[Array, Array]:
        """(low, high), between which a new observation falls with about this chance."""
        width: Any = statistics.NormalDist().inv_cdf((1 + check_level(level)) / 2) * self.stderr(
            rows, columns
        )
        values = self.entries(rows, columns)
        width = np.asarray(width) if isinstance(values, np.ndarray) else width
        return values - width, values + width

    @public
    def filled(self, *, replace_outliers: bool = False) -> Any:
        """The input with only its missing entries filled, and on request its outliers.

        A NumPy array gives one, and the known entries keep all their digits. A DataFrame keeps its labels,
        its columns of text and the types of its whole columns. `observed` entries give a full matrix, with
        their mean where several share a place.
        """
        is_dropped = self.outliers if replace_outliers else np.zeros(self.outliers.shape, bool)
        return with_gaps_filled(self._given, self.to_dense(), is_dropped, self._fitted)

    @public
    def fit_rows(self, A: Any) -> "Completion":
        """Predict new rows from their own known entries, and from what was learned of the columns.

        Args:
            A: Rows with the same columns, in any form that `complete` takes. DataFrames are matched by label.

        Example:
            >>> import jax, jax.numpy as jnp, jaxsketch as js
            >>> fit = js.lowrank.complete(jax.random.key(0), jnp.outer(jnp.arange(20), jnp.arange(1, 5)))
            >>> print(fit.fit_rows([[2.5, 5, jnp.nan, 10]]).filled().round(1))
            [[ 2.5  5.   7.5 10. ]]
        """
        self._check_single()
        fitted = self._given if self._fitted is None else self._fitted
        (given, table), model = as_given(A, fitted), _with_all_columns(self._model)
        table = table.replace(table.values.astype(model.units.centres.dtype), None)
        rows, columns = model.sides
        fit = fit_new_rows(table, model.units, rows.prior, columns, model.shares, *default_effort(table))
        given = dataclasses.replace(given, is_text=fitted.is_text if given.is_text is None else given.is_text)
        return as_completion(fit._replace(rank=self.rank), model.units, (None, None), given, fitted)

    def _restored(self, values: Any, columns: Any) -> Any:
        """Columns that JAX's precision would spoil come as NumPy's float64."""
        values, shifts = self._without_text(values, columns), self._given.shifts
        if shifts is None:
            return values
        if is_traced(values):
            return values + jnp.asarray(shifts, values.dtype)[columns]
        return np.asarray(values) + np.asarray(shifts)[columns]

    def _without_text(self, values: Array, columns: Any) -> Array:
        is_text = self._given.is_text
        return values if is_text is None else jnp.where(jnp.asarray(is_text)[columns], jnp.nan, values)

    def _check_single(self) -> None:
        if np.ndim(self.rank):
            raise ValueError(f"This is a stack of fits, of shape {self.rank.shape}; use jax.vmap.")


def as_completion(
    fit: Fit, units: Units, places: Any, given: Given, fitted: Given | None = None
) -> Completion:
    model = Model(fit.state.sides, units, fit.state.shares, places)
    outliers = in_given_order(given, fit.outliers)
    return Completion(fit.rank, outliers, fit.converged, fit.iterations, model, given, fitted)


def _with_all_columns(model: Model) -> Model:
    if (places := model.places[1]) is None:
        return model
    units = jax.tree.map(lambda x: x[..., places] if x.ndim else x, model.units)
    return Model((model.sides[0], model.sides[1].at(places)), units, model.shares, (model.places[0], None))


@jax.jit
def _dense(model: Model) -> Array:
    left, right = mean_factors(model.sides)
    left, right, centres, scales = (
        x if (places := model.places[side]) is None else x[..., places]
        for x, side in ((left, 0), (right, 1), (model.units.centres, 1), (model.units.scales, 1))
    )
    return centres + scales * la.inner(left, right)


@jax.jit(static_argnames=("shape", "is_error"))
def _predicted(model: Model, rows: Array, columns: Array, shape: tuple[int, int], is_error: bool) -> Array:
    is_inside = (-shape[0] <= rows) & (rows < shape[0]) & (-shape[1] <= columns) & (columns < shape[1])
    rows, columns = (i if at is None else at[i] for i, at in zip((rows, columns), model.places, strict=True))
    sides, units = model.sides, model.units
    means, scales = entries_of(mean_factors(sides), rows, columns), units.scales[columns]
    if not is_error:
        return jnp.where(is_inside, units.centres[columns] + scales * means, jnp.nan)
    variances = jnp.maximum(entries_of(square_factors(sides), rows, columns) - means**2, 0)
    variances += 1 / (sides[0].precisions[rows] * sides[1].precisions[columns])
    return jnp.where(is_inside, scales * jnp.sqrt(variances) + units.doubts[columns], jnp.nan)
