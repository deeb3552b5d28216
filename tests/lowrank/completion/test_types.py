"""Tables whose columns have types: what is filled in is possible, and as good as its known law allows."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import jaxsketch as js
from jaxsketch.lowrank import GapWarning, complete
from jaxsketch.lowrank.completion._typed_table import typed_table
from tests.helpers import assert_close

pytestmark = pytest.mark.optimised
N, CENTRES, GRADES = 900, np.array([-3.0, 0, 3]), np.array(["low", "mid", "high"])


def people():
    """The grade shifts a normal score, so that its true probabilities are known. A line would mask "mid"."""
    rng = np.random.default_rng(0)
    grade, wealth = rng.integers(3, size=N), rng.normal(size=N)
    columns = {
        "grade": pd.Categorical(GRADES[grade], GRADES, ordered=True),
        "score": CENTRES[grade] + rng.normal(size=N),
        "income": np.exp(10 + 1.2 * wealth + 0.3 * rng.normal(size=N)),
        "cars": pd.array(rng.poisson(np.exp(wealth / 2)), "UInt8"),
        "owner": pd.array(wealth + 0.3 * rng.normal(size=N) > 0.5, "boolean"),
        "share": (1 / (1 + np.exp(-2 * wealth - rng.normal(size=N)))).astype(np.float32),
        "town": rng.choice(["Ayr", "Ely"], N).astype(object),
    }
    return pd.DataFrame(columns, index=np.arange(N)[::-1])


TRUTH = people()
HIDDEN = pd.DataFrame(np.random.default_rng(1).random(TRUTH.shape) < 0.2, TRUTH.index, TRUTH.columns)
FRAME = TRUTH.mask(HIDDEN)


@pytest.fixture(scope="module")
def fit():
    return complete(jax.random.key(0), FRAME, types="auto")


@pytest.mark.thorough
def test_every_gap_gets_a_possible_value_and_all_else_stays(fit):
    filled = fit.filled()
    assert list(fit.types.values()) == [
        "category",
        "real",
        "positive",
        "count",
        "boolean",
        "positive",
        "category",
    ]
    pd.testing.assert_frame_equal(filled.mask(HIDDEN), FRAME)
    assert filled.notna().all(axis=None) and fit.converged
    rows = np.arange(N)[:, None]
    low, high = fit.interval(rows, ["income", "cars", "share"], 0.999)
    assert low[:, [0, 2]].min() > 0 and low[:, 1].min() == 0 and high[:, 2].max() <= 1
    assert (np.stack([low, high])[..., 1] % 1 == 0).all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).filled(), filled)


@pytest.mark.thorough
def test_probabilities_are_those_of_bayes_rule(fit):
    found = pd.DataFrame(fit.probabilities("grade"))[GRADES].to_numpy()
    exact = softmax(-((TRUTH.score.to_numpy()[:, None] - CENTRES) ** 2) / 2, axis=1)
    assert_close(found.sum(axis=1), np.ones(N), 1e-9)
    assert np.abs(found - exact)[HIDDEN.grade & ~HIDDEN.score].mean() < 0.05
    assert np.abs(found - 1 / 3)[HIDDEN.grade & HIDDEN.score].mean() < 0.08
    assert (fit.entries(np.arange(N), "grade") == GRADES[found.argmax(axis=1)]).all()
    assert (fit.filled().owner == TRUTH.owner)[HIDDEN.owner].mean() > 0.82


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["score", "income", "share"])
def test_intervals_cover_and_errors_are_as_stated(fit, name):
    rows = np.flatnonzero(HIDDEN[name])
    truth, (low, high) = TRUTH[name].to_numpy()[rows], fit.interval(rows, name, 0.8)
    assert abs(np.mean((low <= truth) & (truth <= high)) - 0.8) < 4 * (0.16 / len(rows)) ** 0.5
    assert 0.6 < np.std((fit.entries(rows, name) - truth) / fit.stderr(rows, name)) < 1.4


@pytest.mark.thorough
def test_new_rows_are_matched_by_name_and_keep_a_new_level(fit):
    new = pd.DataFrame(
        {"town": ["Rye"], "score": 3.5, "income": 9e5, "share": 0.99}
        | dict.fromkeys(["grade", "cars", "owner"], np.nan)
    )
    row = fit.fit_rows(new).filled().iloc[0]
    assert (row.town, row.grade, row.owner, row.score) == ("Rye", "high", True, 3.5)
    assert (fit.fit_rows(FRAME).filled().grade == fit.filled().grade).mean() > 0.99


@pytest.mark.thorough
@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)],
    ids=["polars", "arrow"],
)
def test_other_frames_keep_their_schemas(key, fit, convert):
    filled = complete(key, given := convert(FRAME), types="auto").filled()
    assert filled.schema == given.schema
    for name in ("grade", "owner", "cars"):
        assert (
            np.mean(filled.to_pandas()[name].to_numpy(object) == fit.filled()[name].to_numpy(object)) > 0.99
        )


@pytest.mark.thorough
def test_an_exact_sum_of_skewed_columns_is_found(key):
    parts = np.exp(np.random.default_rng(0).normal(size=(N, 2)))
    A = np.column_stack([parts, parts.sum(axis=1)])
    hidden = np.arange(N)[:, None] % 30 == np.arange(3)
    filled = complete(key, np.where(hidden, np.nan, A), types="auto").filled()
    assert np.sqrt(np.mean((filled - A)[hidden] ** 2)) < 0.03 * A.std()


@pytest.mark.thorough
def test_the_simplest_table_and_declared_types(key):
    A = np.outer(np.arange(1.0, 21), np.arange(1.0, 9))
    gappy = np.where(np.eye(20, 8, -2), np.nan, A)
    np.testing.assert_array_equal(complete(key, gappy, types="auto").filled(), A)
    gappy[19, 7] = np.nan
    assert complete(key, gappy, types={7: (0, 155)}).entries(19, 7) == 155
    assert complete(key, gappy, types={-1: "category"}).filled()[19, 7] in gappy[:, 7]


@pytest.mark.thorough
def test_a_robust_fit_replaces_a_wild_quantity(key):
    dirty = FRAME.copy()
    dirty.iloc[5, 1] = 999
    fit = complete(key, dirty, robust=True, types="auto")
    assert fit.outliers[5, 1] and not np.asarray(fit.outliers)[:, [0, 4, 6]].any()
    assert abs(fit.filled(replace_outliers=True).iloc[5, 1]) < 6


@pytest.mark.thorough
def test_a_rare_level_does_not_make_its_row_wild(key):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"amount": rng.exponential(size=N), "kind": pd.Categorical(rng.zipf(2, N).clip(0, 15))}
    )
    table["flag"] = pd.array(np.arange(N) % 300 == 0)
    fit = complete(key, table.mask(rng.random(table.shape) < [0.5, 0, 0]), types="auto")
    assert fit.stderr(np.arange(N), "amount").max() < 2 and fit.entries(np.arange(N), "amount").max() < 10


@settings(max_examples=60)
@given(st.integers(0, 9999), st.integers(1, 300), st.integers(-9, 9), st.booleans(), st.sampled_from([-1, 1]))
def test_whatever_the_model_says_a_value_keeps_its_sign_and_its_kind(seed, n, power, is_whole, sign):
    rng = np.random.default_rng(seed)
    known = sign * np.exp(rng.uniform(0, 3) * rng.normal(size=n)) * 10.0**power
    (column,) = typed_table(
        sign * np.ceil(np.abs(known))[:, None] if is_whole else known[:, None], "auto"
    ).columns
    means, errors = rng.normal(size=(2, 50, column.width)) * 10.0 ** rng.integers(-9, 12, (2, 50, 1))
    found = column.predicted(means, errors[:, :, None] ** 2 * np.eye(column.width), 0.001)
    values = np.stack([found.low, found.number, found.high], axis=1)
    assert (sign * values > 0).all() and (np.diff(values) >= 0).all() and np.isfinite(found.stderr).all()
    assert not is_whole or (values % 1 == 0).all()


def test_names_and_dates_are_left_with_a_warning():
    frame = FRAME.assign(name=[None, *map("no. {}".format, range(1, N))], day=pd.Timestamp(0))
    with pytest.warns(GapWarning, match="'name' of A holds dates, names or free text"):
        assert [column.kind for column in typed_table(frame, "auto").columns[-2:]] == ["ignore"] * 2
    assert typed_table(frame, {"name": "ignore"}).starts[-1] == 10


@pytest.mark.parametrize(
    ("types", "message"),
    [
        ("float", "types holds 'float'"),
        ({"age": "count"}, "'age', which names no single column"),
        (["real"], "1 entries, but A has 7"),
        ({"score": "positive"}, "'score' of A holds -"),
        ({"income": "integer"}, "not of type 'integer'"),
        ({"share": (1, 0)}, r"types holds \(1, 0\)"),
        ({"grade": "boolean"}, "too many values"),
        ({"town": "real"}, "must hold finite real numbers"),
    ],
)
def test_mistakes_are_named(key, types, message):
    with pytest.raises(ValueError, match=message):
        complete(key, FRAME, types=types)


def test_types_are_refused_under_jit_and_for_a_list(key):
    with pytest.raises(ValueError, match="on the host"):
        jax.jit(lambda A: complete(key, A, 1, types="auto"))(np.eye(3))
    with pytest.raises(ValueError, match="a DataFrame or an array"):
        complete(key, js.lowrank.observed([0], [0], [1.0]), types="auto")


@pytest.mark.thorough
def test_a_fit_without_types_takes_column_names_too(key):
    fit, rows = complete(key, FRAME[["town", "score", "share"]], 1), np.arange(5)[:, None]
    for ask in (fit.entries, fit.stderr, fit.interval):
        np.testing.assert_array_equal(ask(rows, ["share", "score"]), ask(rows, [2, 1]))
    with pytest.raises(ValueError, match="'age', which names no single column"):
        fit.entries(0, "age")
