"""How `jaxsketch complete` reads a file, and which cells it hides to measure its error."""

import csv
from pathlib import Path

import numpy as np
import pytest

from jaxsketch.cli._held_out import table_errors, typical_error
from jaxsketch.io import FileFormatError
from jaxsketch.io._options import Options
from jaxsketch.io.tables._codes import kind_of_code
from jaxsketch.io.tables._sheet import read_sheet
from jaxsketch.io.tables._sheet_list import is_list, list_entries
from tests.helpers import parsed

OPTIONS = Options("table", None, None, None, None, None, None, 2**30)
PAIRS = [(i, j) for i in range(20, 32) for j in range(160, 170) if (i + 2 * j) % 3]


def sheet_of(tmp_path, header, line):
    """Every seventh value is missing."""
    lines = [
        line.format(i=i, j=j, x=i + j, value="" if k % 7 == 3 else i % 5) for k, (i, j) in enumerate(PAIRS)
    ]
    (path := tmp_path / "a.csv").write_text("\n".join([header, *lines]), "utf-8")
    return read_sheet(str(path), OPTIONS)


@pytest.mark.parametrize(
    ("header", "line", "expected"),
    [
        ("age,height,weight,waist,hip", "{i},{j},{value},{x}.5,{x}", False),
        ("userId,movieId,rating,timestamp", "{i},{j},{value},97830{x}", True),
        ("a,b,stars", "{i},{j},{value}", True),
        ("", "User {i};{j} Monkeys 2;{x},5", True),
        ("", "{i}::{j}::{x}::978300{x}", True),
        ("age,height,weight", "{i},{j},{value}", None),
        ("shop,article,sales,cost", "s{i},a{j},{value},{x}.5", None),
    ],
)
def test_a_table_is_told_from_a_list_or_a_flag_is_asked_for(tmp_path, header, line, expected):
    if expected is not None:
        assert is_list(sheet_of(tmp_path, header, line)) == expected
        return
    with pytest.raises(FileFormatError, match="format='table' or format='list'"):
        is_list(sheet_of(tmp_path, header, line))


def test_a_first_entry_with_a_word_is_not_taken_for_a_header(tmp_path):
    with pytest.raises(FileFormatError, match=r"'about 4\.0' is not a number"):
        list_entries(sheet_of(tmp_path, "u20,f161,about 4.0", "u{i},f{j},{x}"), OPTIONS, None)


@pytest.mark.parametrize(
    ("name", "cells", "is_code"),
    [
        ("a", "02138 10115 NA", True),
        ("a", "20240131 20231201.0", True),
        ("a", "4155550123 2125550199", True),
        ("a", "+4917012345678 +12125550199", True),
        ("customerID", "5 17", True),
        ("zip_code", "94110 10115", True),
        ("humid", "5 17", False),
        ("days since date of sale", "5 17", False),
        ("a", "20241331 20231201", False),
        ("a", "0 0.5 10", False),
        ("a", "250000000 130000000", False),
    ],
)
def test_codes_are_told_from_quantities(name, cells, is_code):
    assert bool(kind_of_code(name, cells.split())) == is_code


def test_codes_stay_empty_text_stays_one_cell_and_the_reading_is_reported(run):
    rows = [
        f'"Big" Joe, jr\t{"" if i == 3 else f"{i:05}"}\t{"" if i == 4 else i}\t{2 * i}' for i in range(24)
    ]
    content, flags = "\n".join(["name\tplace\ta\tb", *rows]), ("--output", "out.csv")
    status, output, error = run(content, *flags, command="complete")
    assert status == 0
    assert "tabs between cells, decimal '.', header in line 1, data from line 2" in output
    assert "column 'place' holds codes with leading zeros" in error
    found = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert found[4] == ['"Big" Joe, jr', "", "3", "6"]
    assert float(found[5][2]) == pytest.approx(4, abs=0.01)
    assert parsed(run(None, "--fill", "place", "--json", command="complete"))["columns"] == [
        "place",
        "a",
        "b",
    ]


@pytest.mark.parametrize("pattern", ["at random", "one column", "together"])
def test_the_hidden_cells_stand_for_the_gaps(pattern):
    """A row's mean predicts it, as well as the noise of the column and the row's known cells allow."""
    rng = np.random.default_rng(0)
    truth = 3 * rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 6)) * [0.1, 0.1, 0.1, 0.1, 0.1, 2]
    is_gap = {
        "at random": rng.random(truth.shape) < 0.2,
        "one column": rng.random(truth.shape) < [0, 0, 0, 0, 0, 0.2],
        "together": rng.random((2000, 1)) < [0.2, 0.2, 0.2, 0.2, 0.2, 0],
    }[pattern]

    def predict(rest, places):
        return np.nan_to_num(np.nanmean(rest, axis=1))[places[0]]

    values = np.where(is_gap, np.nan, truth)
    errors, actual = (
        table_errors(values, predict, np.ones(6), 0),
        predict(values, np.nonzero(is_gap)) - truth[is_gap],
    )
    # With a sixth of 1,000 errors holding most of the squares, the standard error is about 5%.
    assert typical_error(errors.of_fit, False, errors.weights) == pytest.approx(
        np.sqrt(np.mean(actual**2)), rel=0.15
    )


def test_a_no_break_space_makes_no_new_id(tmp_path):
    entries = list_entries(sheet_of(tmp_path, "u\xa020,f161,3", "u {i},f{j},{x}"), OPTIONS, None)
    assert len(entries.ids[0]) == 12
