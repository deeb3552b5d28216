"""pandas, wherever an array goes in. The grid passes tables to every public function."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js

DTYPES = ["float64", "float32", "int64", "uint8", "bool", "Float64", "Int64", "boolean", "category", "object"]


@given(dtypes=st.lists(st.sampled_from(DTYPES), min_size=3, max_size=3), seed=st.integers(0, 99))
def test_a_table_is_its_numbers_with_nan_for_its_gaps(dtypes, seed):
    numbers = np.random.default_rng(seed).integers(2, size=(5, 3)).astype(float)
    frame = pd.DataFrame(numbers).astype(dict(enumerate(dtypes)))
    for j, dtype in enumerate(dtypes):
        if dtype not in ("int64", "uint8", "bool") and seed % 2:
            frame.iloc[j, j], numbers[j, j] = np.nan if dtype.startswith("float") else pd.NA, np.nan
    for table in (frame, frame.to_numpy()):
        np.testing.assert_array_equal(jax.tree.leaves(js.as_operator(table))[0], numbers)
    np.testing.assert_array_equal(
        js.lowrank.observed(frame.index, frame.index, frame[0]).values, numbers[:, 0]
    )


@pytest.mark.parametrize(
    ("cells", "phrase"),
    [
        (["a", "b"], "text"),
        (["1", "2"], "text"),
        (pd.Categorical(["a", "b"]), "text"),
        (pd.array([1.5, "b"], object), "text"),
        (pd.to_datetime(["2024-01-01", "2024-01-02"]), "dates"),
        (pd.to_datetime(["2024-01-01", "2024-01-02"], utc=True), "dates"),
    ],
)
def test_a_column_that_is_not_numeric_is_refused_by_its_name(key, cells, phrase):
    frame = pd.DataFrame({"size": [1.0, 2.0], "city": cells})
    for call in (js.as_operator, js.fields.GF(2).rank, lambda A: js.lowrank.lp(key, A, 1)):
        with pytest.raises(ValueError, match=f"Column 'city' of A .*{phrase}"):
            call(frame)
    with pytest.raises(ValueError, match=f"^b \\('city'\\) .*{phrase}"):
        js.lstsq(key, np.eye(2), frame["city"])


def test_series_go_where_vectors_go():
    op, vector = js.as_operator(jnp.cumsum, like=pd.Series([0.0, 0, 0])), pd.Series([1, 2, 3], dtype="Int64")
    assert (op @ vector).tolist() == [1, 3, 6]
    assert ((pd.DataFrame(np.eye(3)) + op) @ vector).tolist() == [2, 5, 9]
    assert js.strings.decode(js.strings.encode(pd.DataFrame({"read": ["ACG", "T"]}))) == ["ACG", "T"]
