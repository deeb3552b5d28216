import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize(
    ("content", "line", "outcome", "matrix"),
    [
        ("name,x,y\nann,1,2\n# bob,300,400\ncy,5,6\n", 3, "left out", [[1, 2], [5, 6]]),
        ("name,x,y\nann,1,2\n#2,3,4\ncy,5,6\n", 3, "taken for a row", [[1, 2], [3, 4], [5, 6]]),
        ("id,x,y\n1,1,2\n#2,3,4\n3,5,6\n", 3, "taken for a row", [[1, 2], [3, 4], [5, 6]]),
        ("#1,1,2\nbob,3,4\ncy,5,6\n", 1, "taken for a row", [[1, 2], [3, 4], [5, 6]]),
        ("7,2\n#3,4\n5,6\n", 2, "left out", [[7, 2], [5, 6]]),
        ("7,2\n5,6\n####,4\n", 3, "", None),
        ("name,x,y\nann,1,2\n#cy,NA,NA\nbo,5,6\n", 3, "left out", [[1, 2], [5, 6]]),
        ("7\n# 3\n5\n", 2, "left out", [[7], [5]]),
    ],
)
def test_a_line_that_may_be_a_row_or_a_comment_is_named(write, content, line, outcome, matrix, delimiter):
    path = write(content.replace(",", delimiter))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            assert js.io.read_matrix(path).tolist() == (matrix or [[7, 2], [5, 6]])
            (message,) = (str(warning.message) for warning in caught)
        except js.io.FileFormatError as error:
            assert matrix is None
            message = str(error)
    assert f"line {line}: " in message and outcome in message


@settings(max_examples=200)
@given(
    labels=st.lists(st.sampled_from(["ann", "#2", "# 2", "# bob", "#ff0000", "# of cats", "% fat", "##a"])),
    has_header=st.booleans(),
    delimiter=st.sampled_from(",;\t"),
)
def test_no_row_comes_or_goes_in_silence(write, labels, has_header, delimiter):
    labels = ["first", *labels, "last"]
    rows = ["name,x,y"] * has_header + [f"{label},{i}.5,-{i}" for i, label in enumerate(labels)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        matrix = js.io.read_matrix(write("\n".join(rows).replace(",", delimiter)))
    kept = [labels[int(value)] for value in matrix[:, 0]]
    messages = "".join(str(warning.message) for warning in caught)
    assert ("left out" in messages) == (len(kept) < len(labels))
    assert ("taken for a row" in messages) == any(label[0] in "#%" for label in kept)
