"""Entries of which the known ones say little or nothing."""

import jax
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxsketch.lowrank import GapWarning, complete
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.completion._parts import are_apart, parts_of

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
A = RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 12)) + 0.3 * RNG.normal(size=(300, 12))


@pytest.mark.thorough
def test_parts_that_share_no_column_say_nothing_of_each_other():
    is_known = (np.arange(300) < 150)[:, None] == (np.arange(12) < 6)
    table, places = np.where(is_known, A, np.nan), np.nonzero(~is_known)
    fit = complete(KEY, table, 4)
    for found in (fit, fit.fit_rows(table)):
        low, high = found.interval(*places)
        assert 0.9 < np.mean((low < A[places]) & (A[places] < high)) < 0.99
        np.testing.assert_allclose(np.asarray(found.to_dense())[places], found.entries(*places), atol=1e-4)
        assert np.std(found.entries(*places) - A[places]) < 1.03 * np.std(A[places])


def test_parts_are_the_connected_components_that_have_a_cycle():
    for seed in range(20):
        is_known = np.random.default_rng(seed).random((30, 30)) < np.kron(np.eye(3), np.full((10, 10), 0.2))
        rows, columns = np.nonzero(is_known)
        labels = connected_components(coo_array((rows * 0 + 1, (rows, 30 + columns)), (60, 60)), False)[1]
        has_cycle = (np.bincount(labels[rows], minlength=60) >= np.bincount(labels, minlength=60))[labels]
        expected = (labels[:30, None] != labels[30:]) & has_cycle[:30, None] & has_cycle[30:]
        parts = parts_of(Table(np.where(is_known, np.float32(1), np.nan), None))
        assert np.array_equal(are_apart(parts[0][:, None], parts[1]), expected)


@pytest.mark.thorough
def test_a_column_without_values_stays_empty_and_one_with_two_is_unsure():
    table = A * np.geomspace(1, 1000, 12)
    table[:, 0] = table[2:, 1:3] = np.nan
    table[:2, 1] = 0
    with pytest.warns(GapWarning, match="Column 0 of A has no known entry"):
        fit = complete(KEY, table, 4)
    assert np.array_equal(np.isnan(fit.filled()).any(axis=0), np.arange(12) == 0)
    assert np.isnan(fit.fit_rows(table).filled()[:, 0]).all()
    assert fit.stderr(5, 1) > 0
    assert fit.stderr(5, 2) > 5 * np.std(table[:2, 2])


@pytest.mark.thorough
def test_a_rare_flag_is_no_outlier_but_a_wild_value_beside_it_is():
    for units in (1, np.geomspace(1, 1000, 12)):
        table = A * units
        table[:, 0] = np.arange(300) % 15 == 0
        assert not complete(KEY, table, 4, robust=True).outliers[:, 0].any()
    table[7, 0] = 999
    assert np.flatnonzero(complete(KEY, table, 4, robust=True).outliers[:, 0]).tolist() == [7]
