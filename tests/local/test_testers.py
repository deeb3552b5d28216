import jax
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from jaxsketch.fields import GF
from tests.helpers import keys, repeated
from tests.local.matrices import SHAPE, Counted, field_of, planted, rank_mod

CASES = [(method, p) for method in ("adaptive", "submatrix", "oblivious") for p in (2, 251, None)]


@pytest.mark.parametrize(("method", "p"), CASES)
@pytest.mark.thorough(but=["adaptive-251"])
def test_low_rank_is_always_accepted_and_a_rejection_has_a_witness(method, p):
    clean, far = planted(p, 2, 0.15)

    def verdicts(M):
        return repeated(lambda key: js.local.rank_test(key, M, None, 2, 0.1, field_of(p), method=method), 30)

    passed, failed = verdicts(clean), verdicts(far)
    assert (passed.accepted.all(), passed.rows.max(), passed.columns.max()) == (True, -1, -1)
    assert np.sum(~failed.accepted) >= stats.binom.ppf(1e-4, 30, failed.power[0]) > 5
    for rows, columns in zip(failed.rows[~failed.accepted], failed.columns[~failed.accepted], strict=True):
        witness = far[np.ix_(rows, columns)]
        assert (np.linalg.matrix_rank(witness) if p is None else rank_mod(p, witness)) == 3


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "trials"), [("adaptive", 30), ("oblivious", 1)])
def test_the_power_holds_for_a_sparse_matrix(method, trials):
    """Its nearest matrix of rank 1 has one of its 10 blocks, so it is 0.09-far."""
    runs = 2000

    def entries(i, j):
        return i % 10 == j % 10

    def single(key):
        return js.local.rank_test(
            key, entries, (10**9, 10**9), 1, 0.089, GF(2), method=method, num_samples=trials
        )

    found = jax.jit(jax.vmap(single))(keys(runs))
    rejected = np.sum(~found.accepted)
    assert stats.binom.ppf(1e-4, runs, found.power[0]) <= rejected < runs
    if method == "oblivious":
        # Two nonzeros from different blocks make a witness. That is far below the paper's ε.
        assert stats.binomtest(int(rejected), runs, 2 * 0.1 * 0.09).pvalue > 1e-4


def test_the_adaptive_test_reads_little(key):
    entries = Counted(planted(251, 2)[0])
    found = js.local.rank_test(key, entries, SHAPE, 2, 0.1, GF(251))
    pairs = 3 + stats.nbinom.ppf(0.99, 3, 0.1)
    assert found.num_reads == entries.count == 5 * pairs + 9
    assert found.power >= 0.99
    with pytest.raises(ValueError, match="max_reads"):
        js.local.rank_test(key, entries, SHAPE, 2, 1e-5, method="submatrix")
