"""Filling in a table: the public call, and the search for its rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._checks import check_count, check_key, check_positive, check_rank, is_traced
from jaxsketch._internal._public import public
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.lowrank.completion._completion import Completion, as_completion
from jaxsketch.lowrank.completion._fit import default_effort, fit_table
from jaxsketch.lowrank.completion._given import as_given, compacted, without_empty_columns
from jaxsketch.lowrank.completion._mixed import as_mixed
from jaxsketch.lowrank.completion._parts import parts_of
from jaxsketch.lowrank.completion._typed_table import TypedTable, typed_table
from jaxsketch.lowrank.completion._units import units_of

_WIDTHS = 8, 16, 32, 48, 80, 128
# The search begins with as many components as fit into so many operations a round, and ends before the
# covariances outgrow so many numbers, or so many for each known entry.
_CHEAP, _MOST_STORED, _MOST_PER_ENTRY = 5e7, 2**25, 8


@public
def complete(
    key: Array,
    A: Any,
    rank: int | None = None,
    robust: bool = False,
    *,
    types: Any = None,
    scale_columns: bool | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
) -> Completion:
    """Predict the missing entries of a table or of a list of ratings, with nothing to tune.

    An entry is the sum of an offset for its row, one for its column, a low-rank part, and noise whose size
    depends on both. Variational Bayes learns how much of each the data support, and shrinks the rest away. So
    a row with few entries stays near the average row, and one with none is predicted by the columns' offsets.
    So is a row in the columns to which no chain of known entries links it. A table's column without any
    entry stays NaN, with a `GapWarning`.

    No guarantee holds. The standard errors assume that the missing entries resemble the known entries, which
    fails if values are missing because they are high or low. A round costs O(entries · rank² + (n + d) ·
    rank³).

    Args:
        key: A JAX random key.
        A: A real matrix in which NaN marks a missing entry, a pandas or polars DataFrame, an Arrow table, or
            the result of `observed`.
        rank: The most components, beside the offsets. It is needed under jit and vmap. By default their
            number is raised until some stay unused, up to 128 or until memory would outgrow the entries.
        robust: Find outliers and leave them out. They should be well under half of each row and column.
            In a column that is mostly one value, such as a flag, only wild values are outliers.
        types: "auto", to fill each column with values of its own type; or a type for each column, in a list
            or in a dict that leaves the others to "auto". The types are "real", "positive" (0 or more),
            "integer", "count", a pair (low, high), "boolean", "category" and "ignore". This runs on the host.
            By default all numbers are real, and other columns are left as they are.
        scale_columns: Whether the columns have different units. By default they do if their spreads or
            centres lie far apart. Rows then share no unit for an offset, which becomes one more component.
        rtol: The accepted change of the fit in a round, as a share of the noise. By default 0.01, and under
            2¹⁴ entries 2e-3 in float32 and 1e-5 in float64.
        max_iterations: The most rounds of a fit; by default 500, and 3000 under 2¹⁴ entries.

    Returns:
        A `Completion`; with types, a `MixedCompletion`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.outer(jnp.arange(1.0, 21), jnp.arange(1.0, 9)).at[2, 3].set(jnp.nan)
        >>> fit = js.lowrank.complete(jax.random.key(0), A)
        >>> print(f"{fit.entries(2, 3):.1f}", fit.converged)
        12.0 True

    References:
        Ilin and Raiko, "Practical approaches to principal component analysis in the presence of missing
        values".
        Nakajima, Sugiyama, Babacan and Tomioka, "Global analytic solution of fully-observed variational
        Bayesian matrix factorization".
    """
    typed = A if isinstance(A, TypedTable) else None if types is None else typed_table(A, types)
    if typed and scale_columns is None and typed.has_units:
        scale_columns = True
    key, (given, table) = check_key(key), as_given(typed.encoded() if typed else A)
    if not isinstance(robust, bool):
        raise ValueError(f"robust={robust!r} must be True or False; mark it as static in jax.jit.")
    if not isinstance(scale_columns, bool | None):
        raise ValueError(f"scale_columns={scale_columns!r} must be True, False or None.")
    rank = None if rank is None else check_rank(rank, table.shape)
    default_rtol, default_limit = default_effort(table)
    rtol = default_rtol if rtol is None else check_positive("rtol", rtol)
    limit = default_limit if max_iterations is None else check_count("max_iterations", max_iterations)
    table, places = compacted(table)
    units = units_of(key, table, robust, scale_columns)
    if not is_traced(units.is_known) and not units.is_known:
        raise ValueError("A has no known entry.")
    given, parts = without_empty_columns(given, table), parts_of(table)
    if typed:
        # With a noise of its own, a row that has a rare level would pass for an outlier in all its cells.
        units = units._replace(row_strength=jnp.asarray(1e12, table.dtype))
    if rank is not None:
        fit = fit_table(key, table, units, rank + 1, True, rtol, limit)
        fit = fit._replace(rank=jnp.minimum(fit.rank, rank))
    elif is_traced(units.is_known):
        raise ValueError("rank=None is found on the host; under jit or vmap, pass a rank, such as rank=10.")
    else:
        for width in _widths(table, 32 if typed else 0):
            fit = fit_table(key, table, units, width, False, rtol, limit)
            # Among many components, a few may drop out by chance.
            if fit.rank < width - width // 16:
                break
    found = as_completion(fit, units, places, parts, given)
    return as_mixed(found, typed) if typed else found


def _widths(table: Table, least: int) -> list[int]:
    members, entries = sum(table.shape), table.values.size
    # A dense product takes a small part of the time of a sparse one.
    products = entries * (4 if isinstance(table, Listed) else 0.5)
    widths = sorted({min(width, *table.shape) for width in _WIDTHS})
    cheap = [width for width in widths if products * width**2 + members * width**3 <= _CHEAP]
    most = max(_MOST_STORED, _MOST_PER_ENTRY * entries)
    stored = [width for width in widths if members * width**2 / 2 <= most]
    # Tiny problems would mostly pay for compiling each width.
    first = min(max(cheap + [width for width in stored if width <= least], default=widths[0]), 32)
    return [width for width in widths if width == first or (width > first and width in stored)]
