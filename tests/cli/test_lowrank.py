import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import assert_close, parsed

CLEAN = np.outer(np.arange(1, 7), [1.5, 2, 3, 4])
TABLE = ",2,3,4\n3,4,6,8\n,6,NA,12\n6,8,12,\n7.5,10,15,20\n9,12,18,24\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def factor(run):
    def factor(content, *flags, **options):
        return run(content, "--rank", "1", "--output", "out.npz", *flags, command="lowrank", **options)

    return factor


def product():
    with np.load("out.npz") as saved:
        assert saved.files == ["left", "right"]
        return saved["left"] @ saved["right"]


def test_empty_cells_are_filled_and_an_outlier_is_ignored(factor):
    result = parsed(factor(TABLE.replace("15", "-5"), "--json"))
    assert_close(product(), CLEAN, 1e-6)
    assert_close(result.pop("loss"), 20, 1e-6)
    assert result.items() >= {"shape": [6, 4], "num_missing": 4, "p": 1, "converged": True, "rank": 1}.items()

    sheet = "Sales\r\n;a;b;c;d\r\n" + "".join(
        f"row {i};{line}\r\n" for i, line in enumerate(TABLE.replace(",", ";").replace(".", ",").split())
    )
    status, out, _ = factor(sheet.encode("utf-16"))
    assert (status, out.splitlines()[0].split(None, 1)) == (0, ["matrix", "6 x 4, with 4 missing"])
    assert_close(product(), CLEAN, 1e-6)

    status, _, err = factor(TABLE.replace("15", "-5"), "--max-iterations", "1")
    assert (status, "raise --max-iterations" in err) == (0, True)


def test_a_sparse_file_is_factored_without_negative_entries(factor):
    result = parsed(factor(MARKET + "9 9 3\n1 1 3\n1 2 4\n5 5 2\n", "--nonnegative", "--json", name="a.mtx"))
    assert_close(result["loss"], 4, 1e-6)
    assert_close(product()[0, :3], [3, 4, 0], 1e-4)


@pytest.mark.thorough
def test_a_boolean_table_may_be_written_in_words(factor, run):
    flags = "--field", "boolean", "--rank", "1"
    sheet = "True or false\r\n;a;b;c\r\nx;TRUE;TRUE;FALSE\r\ny;True;;false\r\nz;true;true;true\r\n"
    status, out, _ = run(sheet.encode("utf-16"), *flags, command="lowrank")
    assert (status, out.splitlines()[2], os.listdir()) == (
        0,
        "disagreements  1 of 8, over BOOLEAN",
        ["a.csv"],
    )
    result = parsed(factor("1,1,0\n1,,0\n1,1,1\n", *flags, "--json"))
    assert (result["loss"], result["field"], result["num_missing"]) == (1, "boolean", 1)
    assert product()[:, ::2].tolist() == [[1, 0]] * 3


def test_elements_of_a_large_field_keep_every_digit(factor):
    result = parsed(
        factor("2147483646,16777217,5\n", "--field", "2147483647", "--dtype", "float32", "--json")
    )
    assert (result["loss"], result["field"], product().tolist()) == (
        0,
        2**31 - 1,
        [[2**31 - 2, 2**24 + 1, 5]],
    )


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (TABLE, ["--rank", "5"], "--rank 5 is more than A's shape (6, 4) allows"),
        (TABLE, ["--p", "0"], "'0' is not a number above 0"),
        (TABLE, ["--p", "1", "--nonnegative"], "not allowed with"),
        ("1,2\n3,-4\n", ["--nonnegative"], "a.csv: row 2, column 2 has -4"),
        (MARKET + "9 9 1\n2 3 -1\n", ["--nonnegative"], "row 2, column 3 has -1"),
        (MARKET + "99999 99999 1\n1 1 1\n", [], "more memory than --max-bytes"),
        ("1,2j\n3,4\n", [], "complex"),
        (np.full((2, 2), np.nan), [], "every entry is missing"),
        ("1e60,\n1,2\n", ["--dtype", "float32"], "outside the range of float32"),
        ("1,2\n3,7\n", ["--field", "7"], "a.csv: row 2, column 2 has 7, but the elements of GF(7) are"),
        ("1,0.5\n0,\n", ["--field", "Boolean"], "row 1, column 2 has 0.5, but the elements of BOOLEAN"),
        (MARKET + "9 9 2\n1 1 1\n4 3 -1\n", ["--field", "2"], "row 4, column 3 has -1"),
        (TABLE, ["--field", "6"], "--field: 6 is 2 * 3"),
        (TABLE, ["--field", "real"], "nor 'boolean'"),
        (TABLE, ["--field", "2", "--p", "1"], "not allowed with"),
        (TABLE, ["--output", "a.csv"], "would replace the input"),
        (TABLE, ["--output", "."], "this is a folder"),
        (TABLE, ["--output", "absent/out.npz"], "absent/out.npz: No such file"),
    ],
)
def test_bad_input_is_one_line_and_leaves_the_output(factor, content, flags, message):
    Path("out.npz").write_text("earlier")
    status, out, err = factor(content, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert Path("out.npz").read_text() == "earlier"


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 2)])
def test_a_write_that_breaks_off_leaves_the_earlier_output_whole(factor, monkeypatch, error, status):
    def half(file, **_):
        file.write(b"PK")
        raise error

    Path("out.npz").write_text("earlier")
    monkeypatch.setattr(np, "savez", half)
    assert factor(TABLE)[0] == status
    assert (Path("out.npz").read_text(), sorted(os.listdir())) == ("earlier", ["a.csv", "out.npz"])


def test_a_linked_private_output_stays_linked_and_private(factor):
    Path("kept").touch(0o600)
    Path("out.npz").symlink_to("kept")
    assert factor(TABLE)[0] == 0
    assert (Path("out.npz").is_symlink(), Path("kept").stat().st_mode & 0o777) == (True, 0o600)
    assert_close(product(), CLEAN, 1e-6)


@pytest.mark.thorough
def test_an_interrupt_during_the_fit_ends_the_process_and_leaves_the_output(tmp_path):
    script = """
import os, signal, jaxsketch.cli, jaxsketch.lowrank
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxsketch.lowrank.lp = lambda *_, **__: os.kill(os.getpid(), signal.SIGINT)
jaxsketch.cli.main(["lowrank", "a.csv", "--rank", "1", "--output", "out.npz"])
"""
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "out.npz").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGINT
    assert ((tmp_path / "out.npz").read_text(), sorted(os.listdir(tmp_path))) == (
        "earlier",
        ["a.csv", "out.npz"],
    )
