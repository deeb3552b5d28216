import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.cli import _triangles
from tests.helpers import parsed

CLIQUE = "".join(f"{a} {b}\n" for a in range(400) for b in range(a))


@given(st.integers(0, 40), st.floats(0, 1), st.integers(0, 99), st.sampled_from([1, 7, 2**23]))
def test_the_count_is_that_of_closed_walks(n, density, seed, at_once):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1) * 1.0
    A = upper + upper.T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_triangles, "_PATHS_AT_ONCE", at_once)
        assert _triangles.count_triangles(sp.csr_array(A)) == np.trace(A @ A @ A) / 6


def test_an_exact_count_says_so_and_keeps_all_digits(run):
    result = parsed(run(CLIQUE, "--triangles", "--rtol", "0.005", "--json", name="g.txt"))
    found = [result[name] for name in ("value", "stderr", "interval", "method", "num_matvecs", "converged")]
    assert found == [10586800, 0, [10586800] * 2, "exact", 0, True]
    out = run(None, "--triangles", "--dtype", "float32", name="g.txt")[1]
    assert "10,586,800" in out and "exact" in out


@pytest.mark.parametrize("flags", [["--method", "auto"], ["--matvecs", "120"], []], ids=str)
def test_a_named_estimator_or_a_dear_count_is_estimated(run, monkeypatch, flags):
    if not flags:
        monkeypatch.setattr(_triangles, "_PATHS_TO_START", 0)
    result = parsed(run(CLIQUE, "--triangles", *flags, "--json", name="g.txt"))
    assert (result["method"], result["num_matvecs"]) == ("auto", 120)
    assert result["value"] == pytest.approx(10586800, rel=1e-6)
