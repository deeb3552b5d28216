import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.lowrank._input import as_table
from jaxsketch.lowrank._table import Table

ONES = np.ones((2, 5))


@pytest.mark.parametrize(
    "method", [js.lowrank.lp, js.lowrank.weighted, js.lowrank.nonnegative, js.lowrank.guess_sketch]
)
@pytest.mark.parametrize(
    ("A", "rank", "weights", "message"),
    [
        (ONES, 3, None, r"rank=3 is more than A's shape \(2, 5\)"),
        (ONES, 0, None, "rank=0"),
        (np.ones(5), 1, None, r"shape \(5,\)"),
        (np.ones((0, 5)), 1, None, r"shape \(0, 5\)"),
        (1j * ONES, 1, None, "complex"),
        ([[1, 2], [np.inf, 3]], 1, None, r"A\[1, 0\] is inf"),
        (ONES, 1, np.ones(5), r"weights has shape \(5,\); pass \(2, 5\) for entries, \(2, 1\) for rows"),
        (ONES, 1, [[1], [-2]], r"weights\[1, 0\] is -2"),
        (ONES, 1, np.nan * ONES, r"weights\[0, 0\] is nan"),
        (sp.csr_array((10**5, 10**5)), 1, 2.0, "max_entries"),
        ({"a": 1}, 1, None, "of type dict"),
    ],
)
def test_bad_input_is_named(key, method, A, rank, weights, message):
    with pytest.raises(ValueError, match=message):
        method(key, A, rank, weights=weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0], [1, 2]), "three vectors of one length"),
        (([], [], []), "at least 1"),
        (([0.0], [0], [1]), "rows has dtype float64"),
        (([0, 1], [0, 3], [1, 2], (2, 3)), r"columns\[1\]=3 lies outside shape=\(2, 3\)"),
        (([-1, 1], [0, 0], [1, 2]), r"rows\[0\]=-1"),
        (([2**40], [0], [1]), r"shape\[0\]"),
        (([0], [0], [1], 4), "must be a pair"),
    ],
)
def test_bad_lists_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.observed(*arguments)


def test_traced_positions_are_sorted_and_those_outside_are_marked():
    table = jax.jit(
        lambda rows: as_table(js.lowrank.observed(rows, [0, 1, 2], [1, 2, 3], (3, 3)), [4, 5, 6])
    )(np.array([2, 0, 7]))
    listed = np.array([table.rows, table.columns, table.values, table.weights]).T
    assert listed.tolist() == [[0, 1, 2, 5], [2, 0, 1, 4], [2, 2, np.inf, 6]]


@given(st.lists(st.integers(0, 100 * 97 - 1), min_size=1, max_size=6, unique=True))
def test_the_sample_of_a_thin_table_is_uniform_over_what_is_known(places):
    values = np.full(100 * 97, np.nan, np.float32)
    values[places] = places
    sample = sampled(values.reshape(100, 97))
    drawn, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
    assert list(drawn) == sorted(places)
    assert abs(counts - counts.mean()).max() < 5 * counts.mean() ** 0.5


@jax.jit
def sampled(values):
    return Table(values, None).sample(jax.random.key(0)).values
