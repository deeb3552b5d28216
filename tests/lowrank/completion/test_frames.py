"""What comes back is what the user gave, with only its gaps filled."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxsketch.lowrank import complete

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def frames():
    """The truth, and it with gaps."""
    rng = np.random.default_rng(0)
    size = rng.normal(size=60)
    columns = {
        "name": [f"n{i}" for i in range(60)],
        "height": 1.7 + 0.1 * size,
        "count": pd.array(np.round(500 + 100 * size).astype(int), "Int64"),
        "seconds": 1.7e9 + 3 * size,
        "weight": (70 + 9 * size).astype(np.float32),
        "kind": pd.Categorical(rng.integers(3, size=60)),
        "day": pd.date_range("2020-01-01", periods=60),
        "whole": np.round(1000 * size).astype(int),
    }
    truth = pd.DataFrame(columns, index=pd.Index(np.arange(60)[::-1] // 2, name="id"))
    frame = truth.copy()
    for at in range(6):
        frame.iloc[at::7, at] = None
    return truth, frame


def test_labels_text_and_known_cells_stay_and_gaps_are_filled(frames):
    truth, frame = frames
    before, fit = frame.copy(), complete(KEY, frame)
    filled = fit.filled()
    pd.testing.assert_frame_equal(frame, before)
    kept = ["name", "kind", "day", "whole"]
    pd.testing.assert_frame_equal(filled[kept], frame[kept])
    assert list(filled.columns) == list(frame.columns)
    assert filled["weight"].dtype == np.float32
    for name in ("height", "count", "seconds", "weight"):
        is_known = frame[name].notna().to_numpy()
        errors = abs(filled[name].to_numpy(float) - truth[name].to_numpy(float))
        assert not errors[is_known].any()
        assert errors.max() < 0.02 * truth[name].std()
    assert np.isnan(fit.entries(1, 0))
    assert abs(fit.entries(3, 3) - truth.iloc[3, 3]) < 0.1


def test_new_rows_are_matched_by_label(frames):
    truth, frame = frames
    fit = complete(KEY, frame)
    new = frame.iloc[:, ::-1].assign(height=None)
    filled = fit.fit_rows(new).filled()
    assert list(filled.columns) == list(new.columns)
    assert abs(filled["height"].to_numpy() - truth["height"].to_numpy()).max() < 0.002
    with pytest.raises(ValueError, match=r"differ from those of the fit: it lacks .*height"):
        fit.fit_rows(frame.drop(columns="height"))


def test_a_word_among_numbers_is_named():
    with pytest.raises(ValueError, match=r"Column 'b'.*'n\.a\.'"):
        complete(KEY, pd.DataFrame({"a": [1, 2, 3], "b": [1.5, "n.a.", 3]}))
    with pytest.raises(ValueError, match="no column of numbers"):
        complete(KEY, pd.DataFrame({"a": ["x", "y"]}))


def test_arrays_keep_their_digits_and_masks_are_gaps(frames):
    A = frames[1].iloc[:, [1, 2, 3, 4, 7, 1, 1, 1]].to_numpy(float, na_value=np.nan)
    filled = complete(KEY, A).filled()
    assert np.array_equal(filled[~np.isnan(A)], A[~np.isnan(A)])
    assert np.array_equal(complete(KEY, np.ma.array(np.nan_to_num(A), mask=np.isnan(A))).filled(), filled)
