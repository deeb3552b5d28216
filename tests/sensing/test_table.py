import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.sensing import count_table
from tests.helpers import repeated


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(-50, 50)), min_size=8, max_size=8))
def test_updates_merges_and_whole_vectors_give_one_table_and_its_medians(updates):
    indices, values = np.transpose(updates)
    x, empty = (
        np.bincount(indices, values, 100),
        count_table(jax.random.key(0), 100, 1, buckets=3, repetitions=4),
    )
    merged = empty.update(indices[:4], values[:4]).merge(empty.update(indices[4:], values[4:]))
    dense = np.asarray(empty.sketch.to_dense())
    for table in (merged, empty.add(x), empty.add(sp.coo_array(x))):
        np.testing.assert_array_equal(table.counts, dense @ x)
    votes = (dense * (dense @ x)[:, None]).reshape(4, 3, 100).sum(axis=1)
    np.testing.assert_array_equal(merged.query(np.arange(100)), np.median(votes, axis=0))


@pytest.mark.thorough
@pytest.mark.parametrize("decay", [0.0, 0.5, 1.0])
def test_point_queries_and_the_l2_l2_guarantee(decay):
    n, k = 2000, 8
    x = np.float32(np.arange(1, n + 1) ** -decay * np.where(np.arange(n) < k, 40, 1))
    tail = np.linalg.norm(x[k:])
    estimates, (indices, values) = repeated(
        lambda key: ((t := count_table(key, n, k).add(x)).query(np.arange(n)), t.top(2 * k)), 20
    )
    assert np.abs(estimates - x).max() <= tail / k**0.5
    recovered = np.zeros((20, n))
    np.put_along_axis(recovered, indices, values, axis=1)
    assert np.linalg.norm(recovered - x, axis=1).max() <= 1.5 * tail


@pytest.mark.thorough
def test_a_long_vector_is_scanned_in_blocks_and_a_huge_one_is_never_held(key):
    indices, values = count_table(key, 70_000, 2).update([69_999, 3, 65_536], [-9, 2, 5]).top(3)
    assert (indices.tolist(), values.tolist()) == ([69_999, 65_536, 3], [-9, 5, 2])
    assert count_table(key, 2**31 - 1, 1).update([2**31 - 2] * 3).query(2**31 - 2) == 3


def test_mistakes_are_errors_or_nan(key):
    table, other = count_table(key, 10, 1), count_table(jax.random.key(1), 10, 1)
    for call, message in [
        (lambda: table.update([2**32]), "0 to 9"),
        (lambda: table.update([0.5]), "integers"),
        (lambda: table.update([1, 2], [1, 2, 3]), "values has shape"),
        (lambda: table.merge(other), "same key"),
        (lambda: table.merge(count_table(key, 10, 2)), "length, size and dtype"),
        (lambda: table.top(11), "k=11"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    results = jax.jit(
        lambda i, other: (table.query(i), table.update(i).counts.sum(), table.merge(other).query(0))
    )(10, other)
    assert np.isnan(results).all()
