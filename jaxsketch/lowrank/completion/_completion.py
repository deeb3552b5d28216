"""The result of `complete`."""

import dataclasses
import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_level, is_traced
from jaxsketch._internal._padding import by_places, head, may_pad, on_device
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.lowrank._input import check_places, with_empty_rows
from jaxsketch.lowrank._table import entries_of
from jaxsketch.lowrank.completion._fit import Fit, default_effort, fit_new_rows
from jaxsketch.lowrank.completion._given import Given, as_given, in_given_order, names_in, with_gaps_filled
from jaxsketch.lowrank.completion._parts import Parts, are_apart, reached
from jaxsketch.lowrank.completion._posterior import Sides, from_prior, mean_factors, square_factors
from jaxsketch.lowrank.completion._units import Units


@pytree
class Model:
    sides: Sides
    units: Units
    shares: Array | None
    places: tuple[Array | None, Array | None]  # of each row and column in its side, where those differ
    parts: Parts | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Completion:
    """A prediction of every entry of a table, with its uncertainty. It is a pytree.

    Predictions and standard errors have first derivatives in the known entries, which are as accurate as the
    fit. A DataFrame's columns of text, dates or categories keep their positions, and are predicted by NaN.
    Its columns may be given by name wherever they may by position.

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
        return self._restored(head(_dense(self._model), self.shape[0]), slice(None))

    @public
    def entries(self, rows: Any, columns: Any) -> Array:
        """`to_dense()[rows, columns]` for integers that broadcast. A traced one out of range gives NaN."""
        self._check_single()
        rows, columns = check_places(rows, columns, self.shape, names_in(self._fitted or self._given))
        return self._restored(self._at(rows, columns, False), columns)

    @public
    def stderr(self, rows: Any, columns: Any) -> Array:
        """The expected error of `entries` against a new observation, noise included, that is no outlier."""
        self._check_single()
        rows, columns = check_places(rows, columns, self.shape, names_in(self._fitted or self._given))
        return self._without_text(self._at(rows, columns, True), columns)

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

        A NumPy array gives one, and the known entries keep all their digits. A DataFrame or an Arrow table
        comes back as one, with its labels, its columns of text and the types of its whole columns. Integers
        too long for a float stay integers, and what is filled in among them is rounded.
        `observed` entries give a full matrix, with their mean where several share a place.
        """
        is_dropped = self.outliers if replace_outliers else np.zeros(self.outliers.shape, bool)
        return with_gaps_filled(self._given, self.to_dense(), is_dropped, self._fitted)

    @public
    def fit_rows(self, A: Any) -> "Completion":
        """Predict new rows from their own known entries, and from what was learned of the columns.

        Args:
            A: Rows with the same columns, in any form that `complete` takes. DataFrames are matched by label.

        Examples:
            >>> import jax, jax.numpy as jnp, jaxsketch as js
            >>> fit = js.lowrank.complete(jax.random.key(0), jnp.outer(jnp.arange(20), jnp.arange(1, 5)))
            >>> print(fit.fit_rows([[2.5, 5, jnp.nan, 10]]).filled().round(1))
            [[ 2.5  5.   7.5 10. ]]
        """
        self._check_single()
        fitted = self._given if self._fitted is None else self._fitted
        (given, table), model = as_given(A, fitted), _with_all_columns(self._model)
        count = len(table.values)
        table = with_empty_rows(table) if may_pad(model) else table
        table = table.replace(table.values.astype(model.units.centres.dtype), None)
        rows, columns = model.sides
        fit = fit_new_rows(table, model.units, rows.prior, columns, model.shares, *default_effort(table))
        flags = [each.is_text for each in (fitted, given) if each.is_text is not None]
        given = dataclasses.replace(given, is_text=flags[0] | flags[-1] if flags else None)
        parts = model.parts and (_reached(table, model.parts[1], 0), model.parts[1])
        fit = fit._replace(rank=self.rank, outliers=head(fit.outliers, count))
        return as_completion(fit, model.units, (None, None), parts, given, fitted)

    def _at(self, rows: Any, columns: Any, is_error: bool) -> Array:
        return by_places(
            functools.partial(_predicted, shape=self.shape, is_error=is_error), self._model, rows, columns
        )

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
        if is_text is None:
            return values
        lib = np if may_pad(values, is_text) else jnp
        return on_device(lib.where(lib.asarray(is_text)[columns], np.nan, values))

    def _check_single(self) -> None:
        if np.ndim(self.rank):
            raise ValueError(f"This is a stack of fits, of shape {self.rank.shape}; use jax.vmap.")


def as_completion(
    fit: Fit, units: Units, places: Any, parts: Parts | None, given: Given, fitted: Given | None = None
) -> Completion:
    model = Model(fit.state.sides, units, fit.state.shares, places, parts)
    outliers = in_given_order(given, fit.outliers)
    return Completion(fit.rank, outliers, fit.converged, fit.iterations, model, given, fitted)


def _with_all_columns(model: Model) -> Model:
    if (places := model.places[1]) is None:
        return model
    units = jax.tree.map(lambda x: x[..., places] if x.ndim else x, model.units)
    parts = model.parts and (model.parts[0], model.parts[1][places])
    return Model(
        (model.sides[0], model.sides[1].at(places)), units, model.shares, (model.places[0], None), parts
    )


_reached = jax.jit(reached, static_argnums=2)


def _of_new_row(sides: Sides) -> Sides:
    return from_prior(sides[0].prior, 1), sides[1]


@jax.jit
def _dense(model: Model) -> Array:
    def placed(x: Array, side: int) -> Array:
        return x if (places := model.places[side]) is None else x[..., places]

    left, right = (placed(factor, side) for side, factor in enumerate(mean_factors(model.sides)))
    means = la.inner(left, right)
    if model.parts is not None:
        is_apart = are_apart(placed(model.parts[0], 0)[:, None], placed(model.parts[1], 1))
        means = jnp.where(is_apart, la.inner(mean_factors(_of_new_row(model.sides))[0], right), means)
    return placed(model.units.centres, 1) + placed(model.units.scales, 1) * means


@jax.jit(static_argnames="is_error")
def _predicted(model: Model, rows: Array, columns: Array, shape: tuple[int, int], is_error: bool) -> Array:
    """The model may have more rows than the shape."""
    is_inside = (-shape[0] <= rows) & (rows < shape[0]) & (-shape[1] <= columns) & (columns < shape[1])
    rows = jnp.where(rows < 0, rows + shape[0], rows)
    rows, columns = (i if at is None else at[i] for i, at in zip((rows, columns), model.places, strict=True))

    def standardised(sides: Sides, rows: Array, columns: Array) -> Array:
        means = entries_of(mean_factors(sides), rows, columns)
        if not is_error:
            return means
        variances = jnp.maximum(entries_of(square_factors(sides), rows, columns) - means**2, 0)
        return jnp.sqrt(variances + 1 / (sides[0].precisions[rows] * sides[1].precisions[columns]))

    found, units = standardised(model.sides, rows, columns), model.units
    if model.parts is not None:
        every = jnp.arange(len(model.parts[1]), dtype=jnp.int32)
        unknown = standardised(_of_new_row(model.sides), jnp.zeros(1, jnp.int32), every)[columns]
        found = jnp.where(are_apart(model.parts[0][rows], model.parts[1][columns]), unknown, found)
    found = (units.doubts if is_error else units.centres)[columns] + units.scales[columns] * found
    return jnp.where(is_inside, found, jnp.nan)
