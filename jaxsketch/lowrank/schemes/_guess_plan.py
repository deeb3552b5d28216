"""From the options of `guess_sketch` to a space of guesses, and the kernel that scores them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch import search, sketches
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_count
from jaxsketch.losses import lp
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.schemes._guesses import Guesser, Sampled, Sketched, TwoSided, sketch_scales
from jaxsketch.lowrank.schemes._median_regression import num_subsets

# The default grid is the finest with at most so many guesses.
_USUAL_GUESSES = 20_000
_FINEST = 41
# A median regression tries every subset of rank + 1 rows, and more subsets than this are refused.
_MOST_SUBSETS = 10**4


class Plan(NamedTuple):
    space: search.Space
    draw: Callable[[Array], Guesser]  # with a new sketch for each key


def plan_sampling(table: Table, rank: int, p: float, sketch_rows: Any, grid: Any, row_scales: Any) -> Plan:
    n = table.shape[0]
    m = min(rank + 1, n) if sketch_rows is None else check_count("sketch_rows", sketch_rows, rank)
    if m > n:
        raise ValueError(f"sketch_rows={m} is more than the {n} rows of A, from which p > 2 samples.")
    scales = _values("row_scales", (1, 2) if row_scales is None else row_scales, table.dtype)
    chosen = search.product(search.combinations(n, m), *[len(scales)] * m)
    values, space = _space(grid, m * rank, chosen, table.dtype)
    return Plan(space, lambda _: Sampled(table, Objective(lp(p)), values, rank, scales, m))


def plan_sketching(
    table: Table, rank: int, p: float, sketch_rows: Any, grid: Any, sketch_columns: Any
) -> Plan:
    (n, d), (basis, mixture) = table.shape, _column_basis(table.weigh(1.0))
    if p == 2:
        m = rank + 2 if sketch_rows is None else check_count("sketch_rows", sketch_rows, rank)
    else:
        m = _median_rows("sketch_rows", sketch_rows, 5 if rank * len(mixture) == 1 else 2 * rank + 1, rank)
    t = _median_rows("sketch_columns", sketch_columns, 2 * rank + 3, rank) if p < 1 else 0
    values, space = _space(grid, m * rank * len(mixture), search.product(), table.dtype)

    def draw(key: Array) -> Guesser:
        left_key, right_key = jax.random.split(key)
        S = _sketch(left_key, m, n, p, table.dtype)
        targets, scales = la.matmul(S, table.weigh(table.values)), sketch_scales(S, basis, table.filled)
        known = table, Objective(lp(p)), values, rank, targets, scales, mixture
        return TwoSided(*known, _sketch(right_key, t, d, p, table.dtype)) if t else Sketched(*known)

    return Plan(space, draw)


def _median_rows(name: str, value: Any, default: int, rank: int) -> int:
    """With fewer than 2 · rank rows, any `rank` of them could make the median 0."""
    m = default if value is None else check_count(name, value, 2 * rank)
    if num_subsets(m, rank) > _MOST_SUBSETS:
        raise ValueError(
            f"{name}={m} at rank={rank} gives a median regression {search.spelled(num_subsets(m, rank))} "
            f"subsets to try, and the limit is {_MOST_SUBSETS:,}; lower one of them."
        )
    return m


def _sketch(key: Array, m: int, n: int, p: float, dtype: np.dtype) -> Array:
    """Scaled as a whole, which changes no regression."""
    S = sketches.gaussian(key, m, n, dtype=dtype) if p == 2 else sketches.p_stable(key, m, n, p, dtype=dtype)
    entries = S.to_dense()
    return entries / jnp.max(jnp.abs(entries))


def _values(name: str, values: Any, dtype: np.dtype) -> Array:
    array = as_float_array(name, values)
    if array.ndim != 1 or array.size == 0 or jnp.iscomplexobj(array) or not jnp.isfinite(array).all():
        raise ValueError(f"{name}={values!r} must be a list of finite real numbers.")
    return array.astype(dtype)


def _space(grid: Any, entries: int, before: search.Space, dtype: np.dtype) -> tuple[Array, search.Space]:
    """The grid's values, and the guesses: a row of `before`, and then so many places on the grid."""
    if grid is None:
        finest = math.exp((math.log(_USUAL_GUESSES) - math.log(before.count)) / entries)
        # An odd number of values includes 0.
        grid = min(max((int(finest) - 1) // 2 * 2 + 1, 3), _FINEST)
    values = _values(
        "grid", grid if np.ndim(grid) else np.linspace(-1, 1, check_count("grid", grid, 2)), dtype
    )
    return values, search.product(before, *[len(values)] * entries)


def _column_basis(weights: Array) -> tuple[Array, Array]:
    """Columns B of the weights, and the C with B C = weights."""
    from scipy.linalg import lstsq, qr

    W = np.asarray(weights, np.float64)
    r, order = qr(W, mode="r", pivoting=True)
    sizes = np.abs(np.diagonal(r))
    basis = W[:, order[: max(1, np.sum(sizes > 16 * la.epsilon(weights.dtype) * sizes[0]))]]
    return jnp.asarray(basis, weights.dtype), jnp.asarray(lstsq(basis, W)[0], weights.dtype)
