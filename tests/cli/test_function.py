import numpy as np
import pytest

from tests.helpers import assert_close, dense_function, parsed, with_spectrum

MARKET = "%%MatrixMarket matrix coordinate real symmetric\n3 3 4\n1 1 2\n2 1 1\n2 2 2\n3 3 5\n"


@pytest.mark.thorough
def test_logdet_of_a_large_matrix_has_an_interval(run):
    A = with_spectrum(1 / np.arange(1.0, 201), np.float64)
    result = parsed(run(A, "--shift", "0.01", "--matvecs", "100", "--json", command="logdet"))
    assert abs(result["value"] - np.linalg.slogdet(A + 0.01 * np.eye(200))[1]) < 4 * result["stderr"] < 10
    assert (result["quantity"], result["shift"], result["size"]) == ("logdet", 0.01, 200)
    assert result["interval"][0] < result["value"] < result["interval"][1]
    assert result["num_matvecs"] <= 100


def test_an_estimate_that_has_not_converged_warns(run):
    A = with_spectrum(np.logspace(0, -9, 200), np.float64)
    status, out, err = run(A, "--shift", "1e-12", "--matvecs", "100", command="logdet")
    assert (status, out.split("  ")[0]) == (0, "log det(A + 1e-12 I)")
    assert "has not converged" in err
    assert "--matvecs 200" in err


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "f"), [("exp", np.exp), ("INVERSE", np.reciprocal), ("sqrt", np.sqrt), ("log", np.log)]
)
def test_functions(run, name, f):
    result = parsed(run(MARKET, "--function", name, "--json", name="a.mtx"))
    assert_close(result["value"], f(np.array([1.0, 3, 5])).sum(), 1e-12)
    assert result["function"] == name.lower()
    assert 0 < result["stderr"] < 1e-14 * result["value"]


def test_estrada_index_of_an_edge_list(run):
    result = parsed(run("1 2\n2 3\n3 1\n3 4\n4 5\n", "--function", "exp", "--json", name="g.txt"))
    A = np.eye(5, k=1) + np.eye(5, k=2) * (np.arange(5) == 2)
    assert_close(result["value"], np.trace(dense_function(np.exp, A + A.T)), 1e-12)


def test_rounding_in_the_last_printed_digit_is_no_asymmetry(run):
    assert_close(parsed(run("2,0.333333\n0.333334,1\n", "--json", command="logdet"))["value"], np.log(17 / 9))


@pytest.mark.parametrize(
    ("command", "content", "flags", "status", "message"),
    [
        ("logdet", "1,2\n2,1\n", [], 1, "the matrix is not positive definite"),
        ("logdet", "2,1\n1,2\n", ["--shift=-1.5"], 1, "the shifted matrix is not positive definite"),
        ("logdet", "1e9,0,0\n0,2,1\n0,0.5,2\n", [], 2, "row 2, column 3 has 1, and row 3, column 2 has 0.5"),
        ("logdet", "1 2\n2 3\n3 1\n", ["--directed"], 2, "not symmetric"),
        ("logdet", "1,2\n2,1\n", ["--shift", "nan"], 2, "'nan' is not a number"),
        (
            "logdet",
            np.eye(99),
            ["--matvecs", "20", "--depth", "11"],
            2,
            "--matvecs 20 is too few with --depth 11",
        ),
        ("trace", "1,3\n3,9\n", ["--function", "inverse"], 1, "singular"),
        ("trace", "1,2\n2,1\n", ["--function", "sqrt"], 1, "no real square root"),
        ("trace", "1,2\n2,999\n", ["--function", "exp"], 1, "overflows float64"),
        ("trace", "1,2\n2,1\n", ["--function", "exp", "--rtol", "0.1"], 2, "--rtol does not go with"),
        ("trace", "1,2\n2,1\n", ["--function", "exp", "--power", "2"], 2, "not allowed with"),
        ("trace", "1,2\n2,1\n", ["--depth", "2"], 2, "--depth needs --function"),
    ],
)
def test_failures_are_one_line(run, command, content, flags, status, message):
    outcome = run(content, *flags, command=command)
    assert outcome[:2] == (status, "")
    assert message in outcome[2]
    assert outcome[2].count("\n") == 1
