"""The result of a low-rank approximation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import MAX_ENTRIES
from jaxsketch._internal._frames import Labels, labels_of, matched
from jaxsketch._internal._padding import by_places, head, may_pad, padded, padded_count
from jaxsketch._internal._public import public
from jaxsketch.lowrank._gaps import trusts_gaps, warn_of_gaps
from jaxsketch.lowrank._input import as_table, check_places, with_empty_rows
from jaxsketch.lowrank._table import Factors, Table, entries_of
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._solve import Fitted, check_effort, default_effort, fit_rows
from jaxsketch.lowrank.nmf._fit import fit_nonnegative
from jaxsketch.lowrank.nmf._input import as_nonnegative_input, nonnegative_effort
from jaxsketch.lowrank.nmf._poisson import Counts
from jaxsketch.operators import Operator
from jaxsketch.operators._rows import dense_matrix
from jaxsketch.operators.matrices._dense import from_dense

# A left factor of so many entries is copied in about the time of a call.
_MOST_PADDED = 2**16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Factorization:
    """A ≈ left @ right. It is a pytree, so it passes through jit and vmap.

    First derivatives in A, the weights, the ridge and a loss's constants come from the optimality conditions.
    Those of `loss` and of the product are the true ones. Many pairs of factors have one product, so
    differentiate nothing that depends on the choice.

    Attributes:
        left: Of shape (n, rank).
        right: Of shape (rank, d). Unless they are nonnegative, the two are u √s and √s vᴴ of their product's
            SVD.
        loss: The objective of these factors, computed afresh.
        converged: Whether the tolerance was met. For a search, whether it was exhaustive.
        num_iterations: The rounds made from the start that won, or the guesses of a search.
        gaps_trusted: False if the product's values at the missing entries are likely to be worse than the
            columns' means; `complete` predicts missing entries. A plain call then also gives a `GapWarning`.
            `lp`, `weighted` and `nonnegative` judge this from the residuals and from the leverage of each
            missing entry; others leave it None.
    """

    left: Array
    right: Array
    loss: Array
    converged: Array
    num_iterations: Array
    _objective: Objective | None = dataclasses.field(repr=False)
    gaps_trusted: Array | None = dataclasses.field(default=None, kw_only=True)
    _labels: Labels = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[-2], self.right.shape[-1]

    @property
    def rank(self) -> int:
        return self.left.shape[-1]

    @public
    def to_dense(self) -> Array:
        """The whole product."""
        return la.matmul(self.left, self.right)

    @public
    def entries(self, rows: Any, columns: Any) -> Array:
        """`to_dense()[rows, columns]` for integers that broadcast. A traced one out of range gives NaN.

        The columns of a table may be given by name.
        """
        self._check_single()
        rows, columns = check_places(rows, columns, self.shape, self._labels)
        if not may_pad(self, rows, columns) or self.left.size > _MOST_PADDED:
            return by_places(_entries, self, rows, columns)
        # The fits of new rows have any number of them.
        left: Any = padded(self.left, padded_count(len(self.left)), 0)
        return by_places(_entries, dataclasses.replace(self, left=left), rows % len(self.left), columns)

    def _entries(self, rows: Array, columns: Array, is_inside: Array) -> Array:
        return jnp.where(is_inside, entries_of((self.left.T, self.right), rows, columns), jnp.nan)

    @public
    def fit_rows(
        self, A: Any, weights: Any = None, *, rtol: float | None = None, max_iterations: int | None = None
    ) -> "Factorization":
        """Fit new rows against `right`, under the loss, ridge and constraint of this fit.

        Args:
            A: Rows with as many columns as `right`, in any form that the fit took. They may have missing
                entries. Named columns are matched to those of the fit.
            weights: For these rows.
            rtol: As for the fit.
            max_iterations: The most rounds.

        Returns:
            A `Factorization` with their coefficients as `left`, and this `right`.

        Examples:
            >>> import jax, jax.numpy as jnp, jaxsketch as js
            >>> fit = js.lowrank.weighted(jax.random.key(0), [[1, 2], [2, jnp.nan]], 1)
            >>> print(f"{fit.fit_rows([[jnp.nan, 10]]).entries(0, 0):.3f}")
            5.000
        """
        self._check_single()
        objective, may_be_whole = self._objective, False
        A = matched("A", A, self._labels)
        assert objective is not None
        if objective.is_nonnegative:
            data, may_be_whole = as_nonnegative_input(A, weights, None, MAX_ENTRIES, True, objective.is_kl)
        else:
            data = as_table(A, weights)
        self._check_rows(data.shape)
        right, n = self.right.astype(data.dtype), data.shape[0]
        data = _with_more_rows(data) if may_pad(self) else data
        if isinstance(data, Table) and not objective.is_nonnegative:
            effort = check_effort(default_effort(data, objective, self.rank), None, rtol, max_iterations)
            return self._of_rows(fit_rows(data, objective, right, effort), n)
        effort = check_effort(nonnegative_effort(data, self.rank, may_be_whole), None, rtol, max_iterations)
        # The key only probes the scale of an operator.
        key = jax.random.key(0)
        fitted, _ = fit_nonnegative(
            key, data, objective.ridge, None, right, effort, self.rank, 0, may_be_whole
        )
        return self._of_rows(fitted, n)

    def _of_rows(self, fitted: Fitted, n: int) -> "Factorization":
        found = Factorization(*fitted, self._objective, gaps_trusted=self.gaps_trusted, _labels=self._labels)
        return dataclasses.replace(found, left=head(found.left, n))

    def _check_rows(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.shape[1]:
            raise ValueError(f"A has shape {shape}; pass rows of {self.shape[1]} entries, as `right` has.")

    def _check_single(self) -> None:
        if self.left.ndim != 2:
            raise ValueError(f"This is a stack of fits, with left of shape {self.left.shape}; use jax.vmap.")


@jax.jit
def _entries(fit: Factorization, rows: Array, columns: Array) -> Array:
    n, d = fit.shape
    return fit._entries(rows, columns, (-n <= rows) & (rows < n) & (-d <= columns) & (columns < d))


def _with_more_rows(data: Table | Operator | Counts) -> Table | Operator | Counts:
    """They change no other row's fit, and add nothing to the loss."""
    if isinstance(data, Counts):
        return data if data.is_sparse else Counts(with_empty_rows(data.table), None, False)
    if isinstance(data, Table):
        return with_empty_rows(data)
    if not may_pad(data) or (matrix := dense_matrix(data)) is None:
        return data
    return from_dense(padded(matrix, padded_count(*data.shape), 0))


def judged_factorization(
    A: Any, fitted: Fitted, objective: Objective, data: Any, has_missing: Array
) -> Factorization:
    is_trusted: Any = jax.device_put(np.True_)
    if isinstance(data, Counts):
        data, is_trusted = (None, None) if data.is_sparse else (data.table, is_trusted)
    if isinstance(data, Table):
        is_trusted = la.when(has_missing, lambda: trusts_gaps(data, objective, *fitted[:2]), is_trusted)
    warn_of_gaps(is_trusted)
    return Factorization(*fitted, objective, gaps_trusted=is_trusted, _labels=labels_of(A))


def start_pair(start: Any, shape: tuple[int, ...], rank: int) -> tuple[Any, Any]:
    pair = (start.left, start.right) if isinstance(start, Factorization) else start
    wanted = (shape[0], rank), (rank, shape[1])
    found = tuple(map(np.shape, pair)) if isinstance(pair, tuple | list) else type(start).__name__
    if found != wanted or any(map(jnp.iscomplexobj, pair)):
        raise ValueError(f"start is {found}; pass a Factorization, or two real arrays of shapes {wanted}.")
    return pair[0], pair[1]


def as_start(start: Any, data: Table | Operator | Counts, rank: int) -> Factors | None:
    if start is None:
        return None
    left, right = start_pair(start, data.shape, rank)
    return as_float_array("start", left).astype(data.dtype).T, as_float_array("start", right).astype(
        data.dtype
    )
