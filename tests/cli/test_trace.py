import gzip
import itertools
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import parsed, random_matrix, with_spectrum


def cliques(sizes):
    """An edge list with gaps in its ids, a self-loop, and some edges in both directions."""
    edges = [
        (1000 * k + a, 1000 * k + b) for k, size in enumerate(sizes) for a in range(size) for b in range(a)
    ]
    edges += [(b, a) for a, b in edges[::3]] + [(1, 1)]
    return "# FromNodeId\tToNodeId\r\n" + "".join(f"{a}\t{b}\r\n" for a, b in edges)


def test_triangles_to_a_tolerance(run):
    sizes = [40, 30, 20] + [4] * 300
    truth = sum(len(list(itertools.combinations(range(size), 3))) for size in sizes)
    flags = "--triangles", "--rtol", "0.005", "--matvecs", "128"
    result = parsed(run(gzip.compress(cliques(sizes).encode()), *flags, "--json", name="g.txt.gz"))
    low, high = result["interval"]
    assert 0 < high - low <= 2 * 0.005 * result["value"]
    assert abs(result["value"] - truth) < 4 * result["stderr"]
    assert (result["size"], result["converged"], result["device"]) == (sum(sizes), True, "cpu:0")

    _, out, _ = run(None, *flags, name="g.txt.gz")
    assert [line.split("  ")[-1].strip() for line in out.splitlines()] == [
        f"{result['value']:,.0f}",
        f"{low:,.0f} to {high:,.0f}",
        f"{result['stderr']:.0f}",
        f"{result['num_matvecs']} with A^3, of size 1,290",
        "cpu:0, float64",
    ]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("content", "flags", "value"),
    [
        ("1,2\n3,4\n", [], 5),
        ("1,2\n3,4\n", ["--power", "2"], 29),
        ("1,2\n3,4\n", ["--power", "0"], 2),
        ("Title\n;a;b\nx;1,5;2\ny;3;4\n".encode("utf-16"), ["--device", "CPU:0", "--dtype", "float32"], 5.5),
        ("1.234;2\n3;4\n", ["--decimal", ",", "--max-bytes", "1M"], 1238),
        ("5\t6\t7\n8\t1\t2\n9\t3\t4\n", ["--header", "--row-labels", "--delimiter", "tab"], 5),
        ("2,1j\n-1j,2\n", ["--power", "2"], 10),
        ("2j,1\n0,3\n", [], {"real": 3, "imag": 2}),
        ("1e300,0\n0,1e300\n", [], 2e300),
        (cliques([5]), ["--triangles"], 10),
        (cliques([5]), ["--self-loops"], 1),
        ("1,2\n2,3\n3,1\n", ["--directed", "--power", "3"], 3),
        ("1,2,3\n2,7,4\n", ["--weighted", "--power", "2"], 50),
        (np.eye(3, dtype=np.float16), [], 3),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_small_matrices_are_exact(run, content, flags, value):
    result = parsed(run(content, *flags, "--json"))
    assert (result["value"], result["stderr"]) == (value, 0)


@pytest.mark.thorough
def test_method_budget_and_seed_are_those_of_the_library(run, x64):
    A = with_spectrum(0.9 ** np.arange(200), np.float64)
    flags = [
        "--method",
        "hutch++",
        "--matvecs",
        "30",
        "--seed",
        "7",
        "--probes",
        "gaussian",
        "--level",
        "0.5",
    ]
    result = parsed(run(A, *flags, "--json"))
    expected = js.trace(jax.random.key(7), A, 30, "hutch++", probes="gaussian")
    assert result["num_matvecs"] == 30
    np.testing.assert_allclose(result["interval"], expected.interval(0.5), rtol=1e-10)


def test_one_product_has_no_interval(run):
    result = parsed(run(np.eye(3), "--matvecs", "1", "--json"))
    assert (result["value"], result["stderr"], result["interval"]) == (3, None, [None, None])


def test_a_missed_tolerance_is_reported_beside_the_result(run):
    status, out, err = run(random_matrix(200, 200), "--rtol", "1e-6", "--matvecs", "32", "--json")
    assert (status, json.loads(out)["converged"]) == (0, False)
    assert "warning: the tolerance was not met after 32 products" in err


def test_a_doubt_about_the_file_is_reported_beside_the_result(run):
    status, out, err = run("# Nodes: 3 Edges: 4\n1 2\n2 3\n3 1\n", "--triangles")
    assert (status, out.split()[:2]) == (0, ["triangles", "1"])
    assert err.startswith("jaxsketch: warning: a.csv, line 1: 4 edges declared")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("content", "flags", "phrase"),
    [
        ("1e200,0\n0,1\n", ["--power", "2"], "overflow float64"),
        (-np.eye(30), ["--method", "xnystrace", "--matvecs", "8"], "positive semidefinite"),
    ],
)
def test_no_number_is_printed_when_there_is_none(run, content, flags, phrase):
    status, out, err = run(content, *flags)
    assert (status, out) == (1, "")
    assert phrase in err


@pytest.mark.parametrize(
    ("content", "flags", "phrase"),
    [
        (None, [], "a.csv: No such file"),
        ("1,2\n3,x\n", [], "a.csv, line 2: 'x' in column 2 is not a number"),
        ("1.234;2\n3;4\n", [], "pass --decimal . or --decimal ,"),
        ("7,8\n1,2\n3,4\n", [], "pass --header or --format edges"),
        ("%%MatrixMarket matrix array real general\n99999 99999\n", [], "line 2: an array of size"),
        ("1e60,0\n0,1\n", ["--dtype", "float32"], "pass --dtype float64"),
        (np.eye(9), ["--method", "hutch++", "--matvecs", "2"], "--matvecs 2 is too few for --method hutch++"),
        ("1\n", ["--device", "tpu"], "install the 'tpu' extra"),
        ("1\n", ["--device", "cpu:99"], "the last is cpu:"),
        ("1\n", ["--device", "abacus"], "--device abacus is not known"),
        ("1\n", ["--rtol", "nan"], "'nan' is not a number such as 0.01"),
        ("1\n", ["--power", "-1"], "--power"),
        ("1\n", ["--triangles", "--power", "2"], "not allowed with"),
        ("1\n", ["--triangles", "--directed"], "--power 3"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_gets_one_line_and_status_2(run, content, flags, phrase):
    status, out, err = run(content, *flags, "--json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("jaxsketch: error: ")
    assert phrase in err


@pytest.mark.thorough
def test_as_a_process(tmp_path):
    (path := tmp_path / "a.csv").write_text("1,2\n3\n")
    done = subprocess.run([sys.executable, "-m", "jaxsketch", "trace", path], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"jaxsketch: error: {path}, line 2: this row has 1 value, but line 1 has 2\n"


@pytest.mark.parametrize("command", [["trace"], ["logdet"], ["lowrank", "--rank", "1"]])
def test_the_limit_counts_the_size_that_is_computed_with(run, command):
    status, _, err = run(np.eye(1000, dtype=bool), *command[1:], "--max-bytes", "2M", command=command[0])
    assert status == 2
    assert "1,000 x 1,000 in float64 needs 7.629 MiB" in err


def test_a_precision_that_spoils_the_file_is_pointed_out(run):
    status, _, err = run("1700000001,2\n1700000002,3\n", "--dtype", "float32")
    assert status == 0
    assert "Column 0 of the matrix loses precision" in err and "--dtype float64" in err
