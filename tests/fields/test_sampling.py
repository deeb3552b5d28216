import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsketch.fields import GF, REALS
from tests.helpers import keys
from tests.local.matrices import rank_mod


@pytest.mark.parametrize(("p", "shape", "rank"), [(2, (3, 3), 2), (2, (3, 3), 3), (3, (2, 3), 1)])
def test_every_matrix_of_the_rank_is_equally_likely_and_no_other_comes(p, shape, rank):
    every = itertools.product(range(p), repeat=np.prod(shape))
    wanted = [list(A) for A in every if rank_mod(p, np.reshape(A, shape)) == rank]
    drawn = jax.vmap(lambda key: GF(p).random_of_rank(key, shape, rank).ravel())(keys(30 * len(wanted)))
    found, counts = np.unique(np.asarray(drawn), axis=0, return_counts=True)
    assert found.tolist() == wanted
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.thorough
def test_other_fields_and_ranks(key):
    assert np.linalg.matrix_rank(np.asarray(REALS.random_of_rank(key, (9, 7), 3))) == 3
    assert GF(4).rank(GF(4).random_of_rank(key, (9, 7), 7)) == 7
    np.testing.assert_array_equal(GF(5).random_of_rank(key, (2, 3), 0), np.zeros((2, 3)))
    with pytest.raises(ValueError, match="give at most 2"):
        GF(5).random_of_rank(key, (2, 3), 3)
