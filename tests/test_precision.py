"""Ordinary data either gives the answer that float64 gives, or a message. Few shapes compile little."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js

KEY, N = jax.random.key(0), 200
STEPS = np.arange(N)
NOISE = np.random.default_rng(0).normal(size=(3, N))
OFFSETS = st.sampled_from([0, 1, -1]).flatmap(
    lambda sign: st.integers(0, 12).map(lambda e: sign * 1.7 * 10**e)
)


def told(call):
    """The result, and the messages that came with it."""
    with warnings.catch_warnings(record=True, action="always", category=js.PrecisionWarning) as caught:
        return call(), [str(warning.message) for warning in caught]


def test_time_stamps_give_their_slope_and_predict():
    A, b = np.column_stack([np.ones(N), 1.7e9 + STEPS, NOISE[0]]), 20 + 0.05 * STEPS
    solution = js.lstsq(KEY, A, b)
    assert solution.converged and solution.rank == 3
    assert solution.x[1] == pytest.approx(0.05, rel=1e-5)
    np.testing.assert_allclose(A @ solution.x, b, atol=1e-3)


@pytest.mark.thorough
def test_a_robust_fit_centres_the_rows_that_count():
    A, b = np.column_stack([np.ones(N), 1.7e9 + STEPS]), 20 + 0.05 * STEPS
    A[0, 1], A[1], b[7] = 0, np.nan, 1000
    fit = js.regression.fit(KEY, A, b, js.losses.huber(1e-2), weights=pd.Series(STEPS > 1))
    assert fit.converged
    np.testing.assert_allclose(A[8:] @ fit.x, b[8:], atol=2e-3)


@settings(max_examples=80)
@given(
    offset=OFFSETS,
    of_b=OFFSETS,
    power=st.integers(-12, 12),
    first=st.sampled_from(["ones", "dummies", "nothing"]),
    is_whole=st.booleans(),
)
def test_a_regression_is_right_or_warns(offset, of_b, power, first, is_whole):
    others = {
        "ones": [STEPS * 0 + 3, STEPS % 3],
        "dummies": [STEPS % 2, 1 - STEPS % 2],
        "nothing": [STEPS % 3, STEPS % 5],
    }
    A = np.column_stack([*others[first], int(offset) + STEPS])
    A = A if is_whole else A * [1, 1, 10.0**power]
    b = 5 * of_b / 100 + 0.05 * STEPS + 0.1 * NOISE[0]
    solution, messages = told(lambda: js.lstsq(KEY, A, b))
    assert not messages or first == "nothing"
    assert messages or first != "nothing" or abs(offset) < 1e6
    if not messages:
        # The same range, in a basis that float64 resolves.
        basis = np.column_stack([*others[first], STEPS + (int(offset) if first == "nothing" else 0)])
        shift = b.mean() * (first != "nothing")
        best = shift + basis @ np.linalg.lstsq(basis, b - shift)[0]
        np.testing.assert_allclose(A @ np.float64(solution.x), best, atol=0.01 * b.std())
        expected = np.linalg.norm(b - best) / np.linalg.norm(b)
        assert solution.residual == pytest.approx(expected, rel=0.02)


def test_the_solution_is_still_the_shortest():
    A, b = np.column_stack([np.ones(N), 1e6 + STEPS, 1e6 + 5 + STEPS]), 0.05 * STEPS
    line = np.array([-5e4, 0.05, 0])
    null = np.array([5, 1, -1]) / 27**0.5
    np.testing.assert_allclose(js.lstsq(KEY, A, b).x, line - null * (null @ line), rtol=1e-4)


@settings(max_examples=80)
@given(
    offset=OFFSETS, power=st.integers(-50, 50), form=st.sampled_from(["plain", "turned", "whole", "sparse"])
)
def test_a_matrix_keeps_what_varies_or_warns(offset, power, form):
    table = np.column_stack([NOISE[0], offset + NOISE[1], NOISE[2]])
    table = np.int64(100 * table) if form == "whole" else table * 10.0**power
    forms = {"turned": table.T, "sparse": sp.csr_array(table)}
    op, messages = told(lambda: js.as_operator(forms.get(form, table)))
    if abs(offset) < 1000 and abs(power) < 30:
        assert not messages
    if not messages:
        (found,) = map(np.asarray, jax.tree.leaves(op))
        assert (abs((found.T if form == "turned" else found) - table) <= 2e-4 * table.std(0)).all()


def test_the_message_names_the_argument_the_column_the_remedy_and_the_callers_line():
    frame = pd.DataFrame({"size": NOISE[0], "time": 1_700_000_000 + STEPS})
    pattern = r"Column 'time' of A loses precision: it runs from 1700000000 to 1700000199.*subtracting.*x64"
    with pytest.warns(js.PrecisionWarning, match=pattern) as caught:
        js.as_operator(frame)
    assert [warning.filename for warning in caught] == [__file__]
    with jax.enable_x64(True):
        js.as_operator(frame)


STAMPS = np.column_stack([np.ones(N), 1.7e9 + STEPS])
ENTRANCES = {
    "ridge": lambda key: js.lstsq(key, STAMPS, NOISE[0], 1.0),
    "traced b": lambda key: js.lstsq(key, STAMPS, jax.random.normal(key, (N,))),
    "sketch": lambda key: js.sketches.count_sketch(key, 4, N) @ STAMPS,
    "rows": lambda key: js.sketches.count_sketch(key, 4, N).apply_rows(sp.csc_array(STAMPS), 0),
    "listed": lambda key: js.lowrank.observed(STEPS, STEPS, STAMPS[:, 1]),
    "gaps": lambda key: js.lowrank.weighted(key, np.where(NOISE[:2].T < 1, np.nan, STAMPS), 1),
    "observations": lambda key: js.spectral.gp_log_likelihood(key, np.eye(N), STAMPS[:, 1], N, 1.0),
    "field": lambda key: js.fields.REALS.rank(STAMPS),
}


@pytest.mark.parametrize("name", ENTRANCES)
def test_every_entrance_warns(name):
    with pytest.raises(js.PrecisionWarning):
        jax.eval_shape(ENTRANCES[name], KEY)


@given(seed=st.integers(0, 99), shape=st.sampled_from([(2, 3000), (3000, 2), (5, 5), (40, 300), (300, 40)]))
def test_data_that_float32_serves_is_silent(seed, shape):
    rng = np.random.default_rng(seed)
    noise, t = rng.normal(size=shape), np.linspace(0, 1, shape[0])
    for table in (
        noise,
        1013 + 60 * noise,
        rng.integers(1900, 2100, shape),
        np.where(noise < 1, np.nan, rng.random(shape)),
        np.eye(*shape) + 0.1,
        np.vander(t, shape[1]),
        np.exp(-((t[:, None] - np.linspace(0, 1, shape[1])) ** 2) * 500),
        np.full(shape, 0.1) + 0.2 * noise - 0.2 * noise,
    ):
        js.as_operator(table)


def difference(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2) / (2 * 600.0**2))


def scaled_first(a, b):
    return jnp.exp(-jnp.sum((a / 600 - b / 600) ** 2) / 2)


@pytest.mark.thorough
@settings(max_examples=120)
@given(
    k=st.sampled_from([difference, scaled_first]),
    offset=OFFSETS,
    stretch=st.sampled_from([0, 1e5, 1e7]),
    dtype=st.sampled_from([np.float64, np.int64, np.uint64, np.int32]),
)
def test_a_kernel_is_right_or_warns(k, offset, stretch, dtype):
    x = (
        (abs(offset) % 1.9e9 if dtype == np.int32 else abs(offset))
        + 60 * STEPS[:20]
        + stretch * (STEPS[:20] > 9)
    )
    x = x.astype(dtype)
    op, messages = told(lambda: js.operators.kernel(k, x))
    assert not messages or stretch > 1e5 or (k is scaled_first and abs(offset) > 1e5)
    if not messages:
        x = np.float64(x)
        np.testing.assert_allclose(
            op.to_dense(), np.exp(-((x[:, None] - x) ** 2) / (2 * 600.0**2)), atol=2e-3
        )


def test_many_points_near_zero_are_silent_unless_the_kernel_is_that_fine():
    x = np.random.default_rng(0).random(100_000)
    js.operators.kernel(lambda a, b: jnp.exp(-(((a - b) / 0.1) ** 2)), x)
    with pytest.warns(js.PrecisionWarning, match="x loses precision"):
        js.operators.kernel(lambda a, b: jnp.exp(-(((a - b) / 1e-5) ** 2)), x)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int32, np.uint32, bool])
@pytest.mark.parametrize("is_traced", [False, True])
def test_integer_points_never_wrap(dtype, is_traced):
    ends = (0, 1) if dtype is bool else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    x = np.random.default_rng(0).integers(*ends, (4, 3), dtype, endpoint=True)
    wide = np.float64(x)

    def dense(x):
        return js.operators.kernel(lambda a, b: jnp.sum((a - b) ** 2), x).to_dense()

    found = (jax.jit(dense) if is_traced else dense)(x)
    np.testing.assert_allclose(found, ((wide[:, None] - wide) ** 2).sum(2), rtol=1e-5)


def test_integer_points_may_still_index_and_be_compared():
    table, ids = jnp.arange(9.0).reshape(3, 3), np.array([2**30, 2**30 + 1])
    assert js.operators.kernel(lambda i, j: table[i, j], [2, 0]).to_dense().tolist() == [[8, 6], [2, 0]]
    assert js.operators.kernel(lambda a, b: jnp.sum(a == b), ids).to_dense().tolist() == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="32 bits cannot hold"):
        js.operators.kernel(lambda i, j: table[i, j], ids * 8)


def test_other_integers_never_wrap():
    op = js.as_operator(lambda v: v, like={"a": jnp.zeros(1)})
    assert (op @ {"a": np.array([2**40])})["a"] == 2.0**40
    assert jax.tree.leaves(op * 2**70)[0] == 2.0**70
    with pytest.raises(ValueError, match="32 bits cannot hold"):
        js.search.minimize(lambda i, data: data[i[0]], js.search.combinations(2, 1), np.array([1, 2**32]))


@pytest.mark.thorough
@settings(max_examples=30)
@given(power=st.floats(-5.3, 0), copies=st.sampled_from([1, 4]), error=st.sampled_from([0, 0.1]))
def test_the_exact_paths_have_the_truth_within_their_error(power, copies, error):
    x, noise = np.repeat(np.linspace(0, 1, N // copies), copies), 10**power
    K, y = np.exp(-((x[:, None] - x) ** 2) / 0.08), np.sin(6 * x) + error * NOISE[0]
    C = K + noise * np.eye(N)
    logdet = np.linalg.slogdet(C)[1]
    likelihood = -(y @ np.linalg.solve(C, y) + logdet + N * np.log(2 * np.pi)) / 2
    for estimate, truth in (
        (js.logdet(KEY, K, N, noise), logdet),
        (js.spectral.gp_log_likelihood(KEY, K, y, N, noise), likelihood),
        (js.trace_of(KEY, jnp.log, C, N), logdet),
        (js.spectral.schatten_norm(KEY, C, N, 0.5), np.sqrt(np.linalg.eigvalsh(C)).sum() ** 2),
    ):
        assert not estimate.converged or abs(estimate.value - truth) <= 3 * estimate.stderr
        assert noise < 0.1 or (estimate.converged and estimate.stderr < 1e-4 * (N + abs(truth)))


def test_an_exact_trace_has_an_error_only_if_its_entries_cancel():
    estimate = js.trace(KEY, np.diag([1e8, 1.5, -1e8]), 3)
    assert abs(estimate.value - 1.5) < estimate.stderr
    assert [js.trace(KEY, np.diag(d), 3).stderr for d in ([1, 0, -1], [0.1, 0.2, -0.4])] == [0, 0]
