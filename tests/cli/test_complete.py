"""Every table here has rank 1 beside its offsets, so the right value of each gap is known."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import parsed

SIZES = np.random.default_rng(0).integers(-40, 40, 24)
NAMES = ["Åsa", "Smith, J.", 'the "big" one', "=1+1", "two\nlines", " padded ", "-x", "007"] * 3
TRUTH = [["name", "height", "note", "mass", "share", "year"]] + [
    [name, f"{170 + s / 4:.2f}", "" if i % 5 else "@home", f"{70000 + 500 * s}", f"{50 - s}%", f"{s}"]
    for i, (name, s) in enumerate(zip(NAMES, SIZES, strict=True))
]
GAPS = {(2, 1): "", (5, 3): "NA", (6, 4): "n/a", (9, 5): "", (24, 1): "?"}
TABLE = [[GAPS.get((i, j), cell) for j, cell in enumerate(row)] for i, row in enumerate(TRUTH)]


def text_of(rows, **style):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n"} | style).writerows(rows)
    return text.getvalue()


def saved(name="out.csv", encoding="utf-8", **style):
    with open(name, encoding=encoding, newline="") as file:
        return list(csv.reader(file, **style))


@pytest.fixture
def complete(run):
    def complete(content, *flags, output="out.csv", **named):
        return run(content, "--output", output, *flags, command="complete", **named)

    return complete


def assert_filled(rows, table=TABLE, mark="."):
    for i, (row, given) in enumerate(zip(rows, table, strict=True)):
        for j, (cell, before) in enumerate(zip(row, given, strict=True)):
            if (i, j) in GAPS:
                assert cell.endswith("%") == (j == 4)
                assert mark in cell or "." not in cell
                found = float(cell.rstrip("%").replace(mark, "."))
                assert found == pytest.approx(
                    float(TRUTH[i][j].rstrip("%")), abs=500 * 0.02 if j == 3 else 0.02
                )
            else:
                assert cell == "'" * (before in ("=1+1", "-x", "@home")) + before


def test_a_table_comes_back_as_it_was_with_its_gaps_filled(complete):
    result = parsed(complete(text_of(TABLE), "--json"))
    assert_filled(saved())
    assert result["error"] < 0.01 < 0.8 < result["error_of_mean"] < 1.3
    assert (result["num_predicted"], result["other_columns"]) == (5, ["name", "note"])
    assert "against 1" in complete(None)[1]


@pytest.mark.parametrize(
    ("encoding", "delimiter", "end"),
    [("cp1252", ";", "\r\n"), ("utf-16", "\t", "\r\n"), ("utf-8-sig", ",", "\r"), ("utf-8", "|", "\n")],
)
def test_a_table_as_people_save_it(complete, encoding, delimiter, end):
    mark = "," if delimiter == ";" else "."
    table = [
        [cell.replace("\n", " ") if j == 0 else cell.replace(".", mark) for j, cell in enumerate(row)]
        for row in TABLE
    ]
    rows = [["", *row] for row in (["Survey of 2020", *[""] * 5], [""] * 6, *table[:7], [""] * 6, *table[7:])]
    assert complete(text_of(rows, delimiter=delimiter, lineterminator=end).encode(encoding))[::2] == (0, "")
    found = saved(encoding="cp1252" if mark == "," else "utf-8-sig", delimiter=";" if mark == "," else ",")
    assert [found[0], found[1], found[9]] == [rows[0], rows[1], rows[9]]
    assert_filled([row[1:] for row in found[2:9] + found[10:]], table, mark)
    assert (b"\r\n" in Path("out.csv").read_bytes()) == (end == "\r\n")


def test_years_name_columns(complete):
    table = [["name", "1990", "note", "2000", "2005", "2010"], *TABLE[1:]]
    assert parsed(complete(text_of(table), "--json"))["shape"] == [24, 4]
    assert_filled(saved(), table)


def test_labels_in_any_code_page_keep_their_bytes(complete):
    content = text_of([["東京", *row[1:]] if i == 1 else ["x", *row[1:]] for i, row in enumerate(TABLE)])
    assert complete(content.encode("shift_jis"), output="out.tsv")[0] == 0
    assert saved("out.tsv", "shift_jis", delimiter="\t")[1][0] == "東京"


def test_a_word_among_numbers_is_refused_and_its_column_can_be_kept(complete):
    Path("out.csv").write_text("earlier")
    table = [[*row, "ticket" if i == 0 else "A/5" if i == 3 else str(i * i)] for i, row in enumerate(TABLE)]
    status, _, error = complete(text_of(table))
    assert status == 2
    assert all(part in error for part in ("a.csv, line 4", "'A/5'", "--keep ticket"))
    assert Path("out.csv").read_text() == "earlier"
    assert complete(None, "--keep", "TICKET")[0] == 0
    assert_filled(saved(), table)


USERS, FILMS = [f"user {i}" for i in range(11)] + ["=cmd"], [str(10**15 + 7 * j) for j in range(10)]
RATINGS = {
    (user, film): 3 + (i - 5) * (j - 4) / 8 + i / 4
    for i, user in enumerate(USERS)
    for j, film in enumerate(FILMS)
}
HIDDEN = [*list(RATINGS)[::7], ("=cmd", FILMS[0])]
LIST = [["user", "film", "rating"], *([*pair, x] for pair, x in RATINGS.items() if pair not in HIDDEN)]


@pytest.mark.parametrize("header", [None, ["Film", "USER"]])
def test_a_list_predicts_the_pairs_of_a_second_file(complete, header):
    pairs = [*HIDDEN, ("new", FILMS[4])]
    rows = [header, *(pair[::-1] for pair in pairs)] if header else pairs
    Path("pairs.csv").write_text(text_of(rows, delimiter=";"))
    result = parsed(complete(text_of(LIST), "--predict", "pairs.csv", "--json"))
    found = saved(delimiter=";")
    assert not header or found.pop(0) == [*header, "prediction", "stderr"]
    expected = [*map(RATINGS.get, HIDDEN), 3 + 5.5 / 4]
    assert [float(row[2]) for row in found] == pytest.approx(expected, abs=0.01)
    assert float(found[-1][3]) > 0.5 > 0.01 > float(found[0][3])
    assert "'=cmd" in found[-2]
    assert (result["num_unseen"], result["shape"]) == (1, [12, 10])


def test_pairs_with_values_are_scored(complete):
    Path("pairs.csv").write_text(text_of([LIST[0], *([*pair, RATINGS[pair] + 2] for pair in HIDDEN)]))
    result = parsed(complete(text_of(LIST), "--predict", "pairs.csv", "--json"))
    assert result["error_on_pairs"] == pytest.approx(2, abs=0.01)


def test_a_list_alone_gives_its_table_or_its_own_gaps(complete):
    assert json.loads(complete(text_of(LIST), "--json")[1])["num_predicted"] == len(HIDDEN)
    (_, *films), *rows = saved()
    table = {
        (row[0].lstrip("'"), film): float(x) for row in rows for film, x in zip(films, row[1:], strict=True)
    }
    assert table == pytest.approx(RATINGS, abs=0.01)
    rows = [[x, *pair] for *pair, x in [*LIST, [*HIDDEN[1], ""]]]
    total = [["Total", "", sum(row[2] for row in LIST[1:])]]
    assert json.loads(complete(text_of(LIST + total), "--json")[1])["shape"] == [12, 10]
    for name, flags in (("Rating", ()), ("x", ("--columns", "user", "3", "x"))):
        rows[0][0] = name
        assert complete(text_of(rows), *flags)[0] == 0
        assert float(saved()[-1][0]) == pytest.approx(RATINGS[HIDDEN[1]], abs=0.01)
    assert "--columns ROW COLUMN VALUE" in complete(text_of([[1, 2.5], [2, 5], [3, 7]]))[2]


@pytest.mark.thorough
def test_outliers_are_withstood_and_the_end_of_a_scale_is_not_passed(complete):
    rng = np.random.default_rng(0)
    truth = np.minimum(
        np.outer(rng.normal(size=60), rng.normal(size=12)) + 0.05 * rng.normal(size=(60, 12)), 0.6
    )
    table, is_missing = np.where(rng.random(truth.shape) < 0.03, -1e3, truth), rng.random(truth.shape) < 0.1
    result = parsed(complete(text_of(np.where(is_missing, np.nan, table).tolist()), "--robust", "--json"))
    found = np.array(saved(), float)
    assert np.array_equal(found[~is_missing], table[~is_missing])
    assert np.median(np.abs(found - truth)[is_missing]) < 0.1
    assert result["num_outliers"] >= np.sum(table[~is_missing] < -100)
    assert found[:, np.sum((table == 0.6) & ~is_missing, axis=0) >= 10].max() == 0.6


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a,b\n1,2\n3\n4,5\n", (), "line 3: this row has 1 cell"),
        ("a,b\n1,2\n3,4,5\n4,5\n", (), "line 3: this row has 3 cells"),
        ("a,b\n1,2\n3,inf\n", (), "not a finite number"),
        ("", (), "empty"),
        ("x,y,400,410,420,430\na,b,1,5,2,3\nc,d,4,,2,9\n", (), "--header or --no-header"),
        ("a,b\n1,2\n", ("--keep", "c"), "no single column is named 'c'"),
        ("a,b\n1,2\n", ("--format", "list"), "three columns"),
        ("a,b,c\n1,,3\n1,2,3\n", ("--format", "list"), "line 2: the id in column 2 is missing"),
        ("1,2\n" * 100, ("--max-bytes", "4K"), "--max-bytes"),
        ("1,2\n", ("--output", "a.csv"), "would replace the input"),
        (np.eye(2), (), "save the table as CSV"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(complete, content, flags, message):
    status, output, error = complete(content, *flags)
    assert (status, output) == (2, "")
    assert message in error
    assert not Path("out.csv").exists()


@pytest.mark.thorough
def test_lowrank_points_here_when_its_gaps_are_wild(run):
    rng = np.random.default_rng(0)
    table = np.where(rng.random((20, 12)) < 0.5, rng.normal(size=(20, 12)), np.nan)
    status, output, error = run(table, "--rank", "3", "--json", command="lowrank")
    assert (status, json.loads(output)["gaps_trusted"]) == (0, False)
    assert "use jaxsketch complete" in error


def loans():
    rng = np.random.default_rng(0)
    wealth = rng.normal(size=300)
    columns = {
        "income": np.exp(10 + 1.5 * wealth + 0.5 * rng.normal(size=300)).round(2),
        "debt": np.exp(8 + 1.5 * wealth + 0.5 * rng.normal(size=300)).round(2),
        "cars": rng.poisson(np.exp(wealth)),
        "owner": (wealth + 0.3 * rng.normal(size=300) > 0.5).astype(int),
        "plan": np.array(["None", '=basic, "A"', "NA"])[np.digitize(wealth, [-0.5, 0.5])],
        "name": np.char.add("no. ", np.arange(300).astype(str)),
    }
    truth = np.array([column.astype(str) for column in columns.values()]).T
    return list(columns), truth, rng.random(truth.shape) < 0.15


@pytest.mark.thorough
@pytest.mark.parametrize("flags", [(), ("--categories",)], ids=["numbers", "categories"])
def test_no_impossible_value_is_written_and_categories_are_filled_on_request(complete, flags):
    names, truth, hidden = loans()
    result = parsed(complete(text_of([names, *np.where(hidden, "", truth)]), "--json", *flags))
    filled = np.char.lstrip(saved()[1:], "'")
    assert (filled == truth)[~hidden].all() and (filled[hidden[:, 5], 5] == "").all()
    assert filled[:, :2].astype(float).min() > 0 and all(map(str.isdecimal, filled[:, 2]))
    assert set(filled[:, 3]) == {"0", "1"} and np.mean((filled == truth)[hidden[:, 3], 3]) > 0.75
    assert result["categories"] == ["plan"] * len(flags)
    assert result["num_predicted"] == hidden[:, : 4 + len(flags)].sum()
    if flags:
        assert set(filled[:, 4]) == set(truth[:, 4]) and not any(row[4][0] == "=" for row in saved())
        assert np.mean((filled == truth)[hidden[:, 4], 4]) > 0.7
        assert result["wrong_levels"] < 0.35 < result["wrong_levels_of_mode"]


@pytest.mark.thorough
def test_levels_that_differ_only_in_case_get_a_warning(complete):
    rows = [[*row[:4], row[4].upper() if i == 0 else row[4]] for i, row in enumerate(loans()[1])]
    rows[1][4], rows[2][4] = "none", ""
    status, _, err = complete(text_of([loans()[0][:5], *rows]), "--categories")
    assert status == 0 and "'plan' has levels that differ only in letter case" in err
