import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import jaxsketch as js

MATRIX = [[1.5, 2, 3], [4, 5000.25, 6], [-7, 8, 9.125]]
CLEAN = "1.5,2,3\n4,5000.25,6\n-7,8,9.125\n"
GERMAN = "1,5;2;3\n4;5000,25;6\n-7;8;9,125\n"


def labelled(labels, text=CLEAN, delimiter=","):
    return "".join(f"{a}{delimiter}{b}\n" for a, b in zip(labels, text.splitlines(), strict=True))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Größe;Maß;€\n" + GERMAN.replace("5000", "5\u00a0000")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "dos end": CLEAN + "\x1a",
    "blank rows": "\n \n" + CLEAN.replace("\n", "\n,,\n\n"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "tabs and spaces": "1.5 2\t3\n4\t5000.25 6\n-7\t8\t9.125\n",
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"1,5",2,3\n4,"5000,25",6\n-7,8,"9,125"\n',
    "thousands points": GERMAN.replace("5000", "5.000"),
    "thousands commas": CLEAN.replace("5000.25", '"5,000.25"'),
    "thousands apostrophes": CLEAN.replace("5000", "5'000"),
    "other spellings": "150%,+2,3.\n４,5.00025D3,.6e1\n−7,8.0,9.125\n",
    "sep line": "sep=;\n" + GERMAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n", 2),
    "margin": "Title,,,\n,a,b,c\n" + labelled([""] * 3),
    "comments": "# made by savetxt, 2 of 3\n" + CLEAN.replace("\n", "\n# checked, 2024\n", 1),
    "code fence": f"```csv\n{CLEAN}```\n",
    "header": "a,b,c\n" + CLEAN,
    "header with a year": "a,b,2020\n" + CLEAN,
    "header of numerals": "0,1,2\n1.5,2.0,3.0\n4.0,5000.25,6.0\n-7.0,8.0,9.125\n",
    "units": "a,b,c\n,kg,m\n" + CLEAN,
    "wrapped header": '"first\nname",b,c\n' + CLEAN,
    "title": "Results of run 7\n" + CLEAN,
    "padded title": "Results;;\n;;\na;b;c\n" + GERMAN,
    "title above spaces": "My matrix\n" + CLEAN.replace(",", " "),
    "title with a number above spaces": "2024 results\n" + CLEAN.replace(",", " "),
    "export details": "Exported,2024-05-01\nRows,3\n\n,a,b,c\n" + labelled("xyz"),
    "wrapped label": labelled(["x", '"two\n\nlines, ""quoted"""', '5" disk']),
    "row labels": labelled("xyz"),
    "row labels like numbers": labelled(["Row 1", "NA", "2024-01-01"], CLEAN.replace(",", "\t"), "\t"),
    "row labels like comments": labelled(['"% fat"', '"#tag"', '"Smith, J."']),
    "colours as labels": "name,a,b,c\n" + labelled(["#ff0000", "#00ff00", "#000080"]),
    "colours beside spaces": labelled(["#ff0000", "#00ff00", "#000080"], CLEAN.replace(",", " "), " "),
    "comment with commas": "# Exported March 3, 2024, 17\n" + CLEAN,
    "header like a magic number": "PAR1,PAR2,PAR3\n" + CLEAN,
    "numbered rows with tabs": ("#,a,b,c\n" + labelled("123")).replace(",", "\t"),
    "two columns of labels": "id,name,a,b,c\n" + labelled(["1,x", "2,y", "3,z"]),
    "pandas": ",0,1,2\n" + labelled("012"),
    "pandas with names": ",a,b,c\n" + labelled("739"),
    "numbered rows": "#,a,b,c\n" + labelled("123"),
    "mirrored ids": "from/to,10,20,40\n" + labelled([10, 20, 40]),
    "years": "Name,2019,2021,2024\n" + labelled("xyz"),
    "R": '"V1" "V2" "V3"\n' + labelled(['"1"', '"2"', '"3"'], CLEAN.replace(",", " "), " "),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_read_as_the_clean_file(write, form):
    content = SAME[form] if isinstance(SAME[form], bytes) else SAME[form].encode()
    assert_array_equal(js.io.read_matrix(write(content)), MATRIX, strict=True)
    assert_array_equal(js.io.read_matrix(write(gzip.compress(content), "DATA.CSV.GZ")), MATRIX)


@settings(max_examples=400)
@given(
    matrix=st.integers(2, 5).flatmap(
        lambda n: arrays(float, (n, n), elements=st.floats(allow_nan=False, allow_infinity=False))
    ),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    extras=st.sets(st.sampled_from(["title", "header", "labels", "blank", "quotes"])),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_a_spreadsheet_writes_comes_back(write, matrix, delimiter, mark, extras, encoding):
    rows = [[f"{value:.17e}".replace(".", mark) for value in row] for row in matrix]
    if "header" in extras:
        rows.insert(0, [f"Größe {j}" for j in range(len(matrix))])
    if "labels" in extras:
        rows = [[f"row {i}, left", *row] for i, row in enumerate(rows)]
    if "blank" in extras:
        rows.insert(1, [""] * len(rows[0]))
    if "title" in extras:
        rows.insert(0, ["Table 3; costs in 2024"] + [""] * (len(rows[0]) - 1))
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if "quotes" in extras else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    assert_array_equal(js.io.read_matrix(write(text.getvalue().encode(encoding))), matrix)


@pytest.mark.parametrize(
    "matrix",
    [
        [[5]],
        [[1, 2, 3]],
        [[1], [2]],
        [[1, 2], [3, 4]],
        [[1, 2, 3], [2, 4, 6]],
        np.arange(80).reshape(10, 8),
        np.abs(np.subtract.outer(np.arange(4), np.arange(4))),
        np.arange(9).reshape(3, 3) * (1 - 0.5j),
        np.random.default_rng(0).normal(size=(500, 120)),
    ],
    ids=lambda matrix: str(np.shape(matrix)),
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_plain_numbers_are_all_data(write, matrix, delimiter):
    text = io.StringIO()
    np.savetxt(text, matrix, delimiter=delimiter, fmt="%d" if np.asarray(matrix).dtype == int else "%.18e")
    assert_array_equal(js.io.read_matrix(write(text.getvalue(), "data.txt")), matrix)


@pytest.mark.parametrize(
    "typo", ["5x", "abc", "1_0", "1.2.3", "#DIV/0!", "(7)", "7-", "$7", "10²", "", "n/a"]
)
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("frame", ["bare", "header", "labels", "both"])
def test_a_bad_cell_is_reported_wherever_it_stands(write, refusal, typo, size, frame):
    has_header, has_labels = frame in ("header", "both"), frame in ("labels", "both")
    for i, j in np.ndindex(size, size):
        rows = (np.arange(size * size).reshape(size, size) * 1.5 + 2).astype(str).tolist()
        rows[i][j] = typo
        rows = [["name"] * size] * has_header + rows
        text = "".join(",".join([f"r{k}"] * has_labels + row) + "\n" for k, row in enumerate(rows))
        refusal(write(text), i + 1 + has_header)


@pytest.mark.parametrize(
    ("content", "line", "phrase"),
    [
        ("", None, "empty"),
        ("# only a comment\n", None, "empty"),
        ("a,b,c\n", 1, "no number"),
        ("1,2,3\n4,5\n7,8,9\n", 2, "has 2 values, but line 1 has 3"),
        ("1,2,3\n\n4,5,000,6\n7,8,9\n", 3, "has 4 values"),
        ("1,2\n4,5,6\n7,8,9\n", 1, "has 2 values, but line 2 has 3"),
        ("a,1\nb,5,6\nc,8,9\n", 1, "has 1 value"),
        ("a,b,c\n1,2,\n3,4,\n", 2, "column 3 is missing"),
        ("x,1,2\r\ny,3,inf\r\n", 2, "'inf' in column 3 is not a finite number"),
        ("1,2\n3,1e999\n", 2, "not a finite number"),
        ("1,5;2\n3;4.5\n", 2, "'4.5' in column 2 is not a number where the decimal mark is ','"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", 4, "'a' in column 1"),
        ('a,1,2\n"b,3,4\nc,5,6\n', 2, "none closes it"),
        ("1,2 kg\n3,4 kg\n", 1, "'2 kg' in column 2"),
        ("1,2\n3,\x1b[2J" + "x" * 5000, 2, "\\x1b[2J"),
        ("x,1\n" * 300 + "7,1\n", 301, "column 1 began as text"),
        ("1,2\n3,4\0\0\0", 2, "NUL"),
        ("1,2\n3,4\n".encode("utf-16")[:-1], 2, "UTF-16"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_broken_tables(write, refusal, content, line, phrase):
    refusal(write(content), line, phrase)


@pytest.mark.parametrize(
    ("content", "option", "readings"),
    [
        ("1.234;2\n3;4\n", "decimal", {".": [[1.234, 2], [3, 4]], ",": [[1234, 2], [3, 4]]}),
        ("1,234\t2\n3\t4\n", "decimal", {".": [[1234, 2], [3, 4]], ",": [[1.234, 2], [3, 4]]}),
        ("0,1,2\n5,1,5\n", "header", {True: [[5, 1, 5]], False: [[0, 1, 2], [5, 1, 5]]}),
        (",7\n4,5\n", "header", {True: [[5]], False: [[np.nan, 7], [4, 5]]}),
    ],
)
def test_ambiguous_tables_name_the_option_that_settles_them(write, refusal, content, option, readings):
    path = write(content)
    refusal(path, 1, *(f"{option}={value!r}" for value in readings))
    for value, matrix in readings.items():
        assert_array_equal(js.io.read_matrix(path, allow_missing=True, **{option: value}), matrix)


@pytest.mark.parametrize(
    ("content", "options", "matrix"),
    [
        ("1,234;2\n3;4\n", {}, [[1.234, 2], [3, 4]]),
        ("1.234;2\n3;0,5\n", {}, [[1234, 2], [3, 0.5]]),
        ("1+2i,3\n-1.5j,(4 - 1e1j)\n", {}, [[1 + 2j, 3], [-1.5j, 4 - 10j]]),
        ("9,7,8\n5,1,2\n6,3,4\n", {"header": True, "row_labels": True}, [[1, 2], [3, 4]]),
        ("a,b\n1,2\n3,4\n", {"header": True}, [[1, 2], [3, 4]]),
        ("x,1,2\n7,3,4\n", {"row_labels": True}, [[1, 2], [3, 4]]),
        ("id,b\n1,2\n3,4\n", {"row_labels": False}, [[1, 2], [3, 4]]),
        ("1:2\n3:4\n", {"delimiter": ":"}, [[1, 2], [3, 4]]),
        ("1,,NA\n?,5,\n", {"allow_missing": True}, [[1, np.nan, np.nan], [np.nan, 5, np.nan]]),
        (",a,b\nx,,\ny,3,4\n", {"allow_missing": True}, [[np.nan, np.nan], [3, 4]]),
    ],
)
def test_evidence_and_options(write, content, options, matrix):
    assert_array_equal(js.io.read_matrix(write(content), **options), matrix)


def test_totals_are_left_out_with_a_warning_if_they_add_up(write):
    with pytest.warns(js.io.FileWarning, match="holds totals") as caught:
        matrix = js.io.read_matrix(write(",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10\n"))
    assert len(caught) == 2
    assert_array_equal(matrix, [[1, 2], [3, 4]])
    assert_array_equal(js.io.read_matrix(write("part,1,2\ntotal,3,4\n")), [[1, 2], [3, 4]])


def test_a_column_of_notes_is_left_out_with_a_warning(write):
    with pytest.warns(js.io.FileWarning, match="line 2: column 3 holds text such as 'fine'"):
        matrix = js.io.read_matrix(write("a,b,notes\n1,2,fine\n3,4,\n5,6,see above\n"))
    assert_array_equal(matrix, [[1, 2], [3, 4], [5, 6]])


@pytest.mark.parametrize(
    "options", [{"format": "xls"}, {"header": 0}, {"decimal": ";"}, {"delimiter": ",,"}, {"max_bytes": 0}]
)
def test_bad_options_are_named(write, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}="):
        js.io.read_matrix(write(CLEAN), **options)


@pytest.mark.parametrize("text", [",2,3\n1,5,6\n1,8,9\n", ",2,3\n,5,6\n7,8,9\n", ",2.5,1.5,3\n4,5,6,7\n"])
def test_an_empty_first_cell_is_missing_where_no_labels_can_go_with_it(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    expected = np.genfromtxt(path, delimiter=",")
    np.testing.assert_array_equal(js.io.read_matrix(path, allow_missing=True), expected)
    path.write_text(",0.1,0.2\n1.5,5,6\n2.5,8,9\n")
    with pytest.raises(js.io.FileFormatError, match="the first cell is empty"):
        js.io.read_matrix(path, allow_missing=True)


def test_dashes_under_the_header_are_units_unless_they_mark_gaps_too(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b\n-,-\n1,\n2,3\n")
    with pytest.warns(js.io.FileWarning, match="line 2: this row of dashes"):
        np.testing.assert_array_equal(js.io.read_matrix(path, allow_missing=True), [[1, np.nan], [2, 3]])
    path.write_text("a,b\n-,-\n1,-\n2,3\n")
    assert js.io.read_matrix(path, allow_missing=True).shape == (3, 2)
