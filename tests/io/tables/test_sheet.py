"""A table that is to be filled in is read as `read_matrix` reads it."""

import csv
import io

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.io._options import Options
from jaxsketch.io.tables._sheet import read_sheet, table_numbers

TEXTS = ["ann", "Smith, J.", "Room 101", "x y z", "New York, NY", "A/5", "a|b"]


@pytest.mark.filterwarnings("ignore::jaxsketch.io.FileWarning")
@given(
    columns=st.lists(st.none() | st.sampled_from(TEXTS), max_size=4),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    seed=st.integers(0, 9),
)
@example(columns=["A/5", None, "Room 101"], style=";.", seed=0)
@example(columns=["Room 101", None, None], style=" ,", seed=0)
def test_columns_of_text_do_not_hide_the_delimiter(write, columns, style, seed):
    rng, (delimiter, mark), columns = (
        np.random.default_rng(seed),
        style,
        [*columns[:1], None, None, *columns[1:]],
    )
    truth = rng.normal(0, 9, (12, columns.count(None))).round(2)
    truth[rng.integers(1, 12), -1] = np.nan
    numbers = iter(f"{x:.2f}".replace(".", mark) for x in truth.flat)
    rows = [[text or next(numbers) for text in columns] for _ in truth]
    csv.writer(file := io.StringIO(), delimiter=delimiter).writerows([list("abcdef")[: len(columns)], *rows])
    path, options = str(write(file.getvalue())), Options("table", None, None, None, None, None, None, 2**30)
    np.testing.assert_array_equal(js.io.read_matrix(path, allow_missing=True), truth)
    np.testing.assert_array_equal(table_numbers(read_sheet(path, options), options, [], [])[0], truth)
