"""pandas, polars and Arrow go through one door: by name, alike, and back as they came."""

import datetime
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

import jaxsketch as js
from jaxsketch._internal._arrays import as_numbers
from tests.helpers import assert_close

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
A = np.outer(RNG.uniform(1, 2, 40), [1, 5, 3]) + RNG.normal(size=(40, 3)) / 50
COLUMNS = dict(zip("abc", A.T, strict=True))
LIBRARIES = pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"]
)


def table(make, names="abc", rows=slice(None)):
    return make({name: COLUMNS.get(name, A[:, 0])[rows] for name in names})


def kernel(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2))


# Each makes of a table a function of new rows.
FITS = {
    "pca": lambda X: js.spectral.pca(KEY, X, 2).transform,
    "stream": lambda X: lambda new: js.spectral.pca(KEY, [X], 2).transform([new]),
    "blocks": lambda X: lambda new: js.spectral.pca(KEY, [X, new], 2).explained_variance,
    "kernel": lambda X: lambda new: js.operators.kernel(kernel, X, new).to_dense(),
    "gp": lambda X: js.spectral.gp_posterior(KEY, kernel, X, A[:, 0], 0.1).mean,
    "weighted": lambda X: lambda new: js.lowrank.weighted(KEY, X, 1).fit_rows(new).left,
    "weights": lambda X: lambda new: js.lowrank.weighted(KEY, X, 1, new).loss,
    "complete": lambda X: lambda new: js.lowrank.complete(KEY, X).fit_rows(new).to_dense(),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.thorough(but=["pca", "blocks"])
def test_columns_are_matched_by_name(name):
    expected = FITS[name](A)(A)
    for first, second in ((pd.DataFrame, pl.DataFrame), (pl.DataFrame, pa.table), (pa.table, pd.DataFrame)):
        apply = FITS[name](table(first))
        assert_close(apply(table(second, "cab")), expected)
        assert_close(apply(A), expected)
        for names, message in (
            ("ab", r"lacks \['c'\]"),
            ("abcd", r"also has \['d'\]"),
            ("abd", "lacks .* and also"),
        ):
            with pytest.raises(ValueError, match=message):
                apply(table(second, names))


def test_one_row_of_a_dataframe_is_matched_too():
    found = js.spectral.pca(KEY, table(pd.DataFrame), 2)
    assert_close(found.transform(table(pd.DataFrame, "cab").iloc[3]), found.transform(A[3]))


@LIBRARIES
def test_dates_and_text_are_refused_by_name_and_durations_are_seconds(make):
    for cell, message in ((datetime.date(2024, 1, 31), "holds dates"), ("x", "holds text")):
        with pytest.raises(ValueError, match=f"Column 'odd' of A .*{message}"):
            as_numbers("A", make({"a": [1.0], "odd": [cell]}))
    found = as_numbers("A", make({"a": [True, None], "wait": [datetime.timedelta(minutes=2), None]}))
    np.testing.assert_array_equal(found, [[1, 120], [np.nan, np.nan]])


@LIBRARIES
@pytest.mark.thorough
def test_a_filled_table_comes_back_as_it_came_with_its_known_cells(make):
    given = {
        "name": [f"n{i}" for i in range(40)],
        "day": [datetime.date(2024, 1, 1 + i // 2) for i in range(40)],
        "size": A[:, 1].tolist(),
        "id": [2**60 + 3 * i for i in range(40)],
        "price": [Decimal(f"{x:.2f}") for x in A[:, 2]],
    }
    columns = {
        name: [None if i == j else x for i, x in enumerate(cells)]
        for j, (name, cells) in enumerate(given.items())
    }
    frame = make(columns | {"id": pd.array(columns["id"], "Int64")} if make is pd.DataFrame else columns)
    filled = js.lowrank.complete(KEY, frame).filled()
    assert type(filled) is type(frame)
    found = pa.table(filled).to_pydict()
    assert list(found) == list(given)
    for j, (name, cells) in enumerate(columns.items()):
        assert found[name][:j] + found[name][j + 1 :] == cells[:j] + cells[j + 1 :]
        assert (found[name][j] is None) == (j < 2)
    assert found["size"][2] == pytest.approx(A[2, 1], abs=0.3)
    assert 2**60 - 128 <= found["id"][3] <= 2**60 + 256


@LIBRARIES
def test_lists_of_frames_and_of_pairs_are_streams(make):
    parts = [slice(25), slice(25, None)]
    pairs = [
        [table(make, names, rows), (A @ [1, 2, 3])[rows]]
        for names, rows in zip(("abc", "cba"), parts, strict=True)
    ]
    assert_close(js.lstsq(KEY, pairs).x, np.array([1, 2, 3]))


class Stored:
    """As in Zarr, which has no length; or, if it is sparse, in AnnData."""

    def __init__(self, array):
        self.shape, self.dtype, self.array = array.shape, array.dtype, array
        vars(self).update(
            {"format": "csr", "to_memory": array.copy} if sp.issparse(array) else {"chunks": ()}
        )

    def __getitem__(self, rows):
        return self.array[rows]


def test_stores_on_disk():
    assert_close(js.lstsq(KEY, [A[:25], A[25:]], Stored(A @ [1, 2, 3])).x, np.array([1, 2, 3]))
    for progress in (False, True):
        found = js.spectral.pca(KEY, Stored(sp.csr_array(A)), 2, progress=progress)
        assert_close(found.explained_variance, np.linalg.eigvalsh(np.cov(A.T))[:0:-1])
