"""Standard errors against statsmodels, closed forms and simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy import stats

import jaxsketch as js
from jaxsketch import losses
from jaxsketch.regression import fit
from tests.helpers import assert_close, compilations

N, RNG = 400, np.random.default_rng(0)
A = np.column_stack([np.ones(N), 50 + 10 * RNG.normal(size=N), RNG.random(N) < 0.3, RNG.exponential(size=N)])
B = A @ [3, 0.5, -2, 1] + (1 + A[:, 3]) * RNG.standard_t(4, N)
FRAME = pd.DataFrame(A, columns=["const", "age", "urban", "debt"])
GROUPS = RNG.integers(25, size=N)
CALLS = {
    "lstsq": js.lstsq,
    "huber": lambda *data, **options: fit(*data, scale="mad", **options),
    "quantile": lambda *data, **options: fit(*data, losses.quantile(0.75), **options),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def assert_same(found, expected, rtol=2e-3):
    np.testing.assert_allclose(found, expected, rtol=rtol)


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {"cov_type": "HC3"}),
        ({"covariance": "classical"}, {}),
        (
            {"clusters": np.char.add("g", GROUPS.astype(str))},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
        ),
    ],
    ids=["sandwich", "classical", "clustered"],
)
@pytest.mark.thorough(but=["sandwich"])
def test_least_squares_agrees_with_statsmodels(key, options, theirs):
    ours, theirs = js.lstsq(key, A, B, **options), sm.OLS(B, A).fit(**theirs, use_t=True)
    assert_same(ours.stderr, theirs.bse)
    assert_same(ours.covariance, theirs.cov_params(), 5e-3)
    assert_same(np.stack(ours.interval(0.9), axis=1), theirs.conf_int(0.1))
    assert f"{theirs.pvalues[3]:.2g}" == ours.summary().splitlines()[4].split()[4]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("loss", "theirs"),
    [
        (losses.huber(), lambda: sm.RLM(B, A, sm.robust.norms.HuberT()).fit()),
        (losses.tukey(), lambda: sm.RLM(B, A, sm.robust.norms.TukeyBiweight()).fit()),
        (losses.quantile(0.9), lambda: sm.QuantReg(B, A).fit(0.9, vcov="iid")),
        (losses.lp(1), lambda: sm.QuantReg(B, A).fit(0.5, vcov="iid")),
    ],
    ids=["huber", "tukey", "quantile", "l1"],
)
def test_classical_errors_of_robust_fits_agree_with_statsmodels(key, loss, theirs):
    assert_same(fit(key, A, B, loss, scale="mad", covariance="classical").stderr, theirs().bse, 0.01)


@pytest.mark.thorough
def test_weights_are_those_of_weighted_least_squares_and_rows_of_weight_0_do_not_count(key):
    weights = 1e3 * np.append(np.zeros(20), 1 + RNG.random(N - 20))
    dirty = np.where(weights[:, None] > 0, A, np.nan)
    for kind, theirs in (("classical", "nonrobust"), ("sandwich", "HC3")):
        expected = sm.WLS(B[20:], A[20:], weights[20:]).fit(cov_type=theirs).bse
        assert_same(fit(key, dirty, B, losses.lp(2), weights=weights, covariance=kind).stderr, expected)
    padded = fit(key, dirty, B, losses.quantile(0.3), weights=weights > 0)
    assert_same(padded.stderr, fit(key, A[20:], B[20:], losses.quantile(0.3)).stderr, 0.01)


@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize("name", [*CALLS, "narrow huber"])
def test_intervals_cover_under_uneven_noise(key, name):
    """At a scale of 1, Huber's quadratic part holds hardly a residual of this size."""
    runs, q = 600, 0.75 if name == "quantile" else 0.5
    noise = 300 * (0.3 + A[:, 3]) * (np.random.default_rng(1).normal(size=(runs, N)) - stats.norm.ppf(q))
    low, high = jax.jit(jax.vmap(lambda b: CALLS.get(name, fit)(key, A, b).interval(0.9)))(noise)
    # Four standard deviations of a binomial share.
    np.testing.assert_allclose(np.mean((low < 0) & (high > 0), axis=0), 0.9, atol=4 * (0.09 / runs) ** 0.5)


@pytest.mark.thorough
@each_call
def test_only_the_coefficients_that_the_data_leave_open_are_marked(key, call):
    trap = FRAME.assign(rural=1 - FRAME.urban, never=0.0)
    found, expected = call(key, trap, B), call(key, FRAME, B).stderr
    assert np.isinf(found.stderr).tolist() == [True, False, True, False, True, True]
    assert_same(np.asarray(found.stderr)[[1, 3]], np.asarray(expected)[[1, 3]], 0.05)
    assert np.isnan(found.covariance[0, 1]) and np.isinf(found.covariance[0, 0])
    assert [line.split()[0] for line in found.summary().splitlines() if "not determined" in line] == [
        "const",
        "urban",
        "rural",
        "never",
    ]


@pytest.mark.thorough
def test_no_spare_row_leaves_nothing_determined_and_an_exact_fit_has_no_error(key):
    assert np.isinf(js.lstsq(key, A[:3], B[:3]).stderr).all()
    assert np.isinf(js.lstsq(key, np.eye(4), B[:4]).interval()).all()
    for call in CALLS.values():
        assert np.max(call(key, A, A @ [1, 2, 3, 4]).stderr) < 1e-3
        assert np.max(call(key, A, 0 * B).stderr) < 1e-6


@pytest.mark.thorough
@each_call
def test_a_group_of_one_row_is_as_uncertain_as_that_row(key, call):
    noise = np.random.default_rng(2).normal(size=N)
    assert 0.7 < call(key, np.column_stack([A[:, :3], np.arange(N) == 7]), noise).stderr[3] < 2.5


@pytest.mark.thorough
@each_call
def test_time_stamps_keep_their_errors_and_predictions(key, call):
    stamps = A + np.array([0, 1.7e9, 0, 0])
    found, plain = call(key, stamps, B), call(key, A, B)
    assert_same(found.stderr[1:], plain.stderr[1:], 0.02)
    assert_same(found.stderr[0], 1.7e9 * plain.stderr[1], 0.02)
    assert_close(found.predict(stamps), plain.predict(A), 1e-3)
    assert_same(np.mean(found.interval(), axis=0), found.x, 1e-9)


@pytest.mark.thorough
@each_call
def test_sparse_input_blocks_of_targets_and_scaling_agree(key, call):
    wide = np.hstack([A[:, 1:2], np.eye(25)[GROUPS]])
    expected = call(key, wide, B)
    found = call(key, sp.csr_array(wide), np.column_stack([B, 4.0**20 * B, 4.0**-20 * B]))
    assert_same(found.stderr / np.array([1, 4.0**20, 4.0**-20]), np.tile(expected.stderr, (3, 1)).T, 0.05)
    assert found.covariance.shape == (3, 26, 26) and found.interval()[0].shape == (26, 3)
    assert_close(found.predict(sp.csr_array(wide))[:, 0], expected.predict(wide), 0.01)


@pytest.mark.thorough
def test_the_errors_of_a_pytree_have_its_form(key):
    matrix, like = jnp.asarray(A), {"a": jnp.zeros(()), "b": jnp.zeros(3)}
    model = lambda p: matrix[:, 0] * p["a"] + matrix[:, 1:] @ p["b"]  # noqa: E731
    found, expected = js.lstsq(key, model, B, like=like), js.lstsq(key, A, B)
    assert_same(np.hstack(jax.tree.leaves(found.stderr)), expected.stderr)
    assert_same(found.interval()[1]["b"], expected.interval()[1][1:])
    assert_same(found.covariance, expected.covariance, 0.01)
    assert_close(found.predict(model), expected.predict(A), 1e-4)
    assert found.summary().count("x[") == 4
    assert_same(pickle.loads(pickle.dumps(found)).stderr["b"], expected.stderr[1:])


@pytest.mark.thorough
def test_nothing_is_computed_or_carried_until_it_is_asked_for(key):
    found = jax.block_until_ready(js.lstsq(key, A[:333], B[:333]))
    assert max(np.size(leaf) for leaf in jax.tree.leaves(found)) == 4
    with compilations() as seen:
        inside = jax.jit(lambda: found.stderr)()
    assert seen and np.allclose(found.stderr, inside, 1e-3)
    stored = pickle.dumps(js.lstsq(key, A[:333], B[:333]))
    assert len(stored) < 3000
    assert_same(pickle.loads(stored).stderr, inside)
    with pytest.raises(ValueError, match='pass covariance="sandwich"'):
        jax.jit(js.lstsq)(key, A, B).interval()


@pytest.mark.thorough
def test_a_stack_of_fits_keeps_the_errors_that_were_asked_for(key):
    def one(b, clusters):
        return js.lstsq(key, A, b, clusters=clusters)

    stack, single = (
        jax.jit(jax.vmap(one, (0, None)))(np.stack([B, -2 * B]), 7 * GROUPS - 3),
        one(-2 * B, GROUPS),
    )
    assert_same(stack.stderr[1], single.stderr)
    assert_same(stack.covariance[1], single.covariance, 0.01)
    assert_same(stack.interval()[0][1], single.interval()[0])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["sandwich", "classical"])
def test_blocks_of_rows_give_the_errors_of_the_whole(key, kind):
    trap, targets = FRAME.assign(rural=1 - FRAME.urban), np.column_stack([B, B**2])
    for ridge in (0.0, {"age": 500.0}):
        whole = js.lstsq(key, trap, targets, ridge, covariance=kind)
        found = js.lstsq(key, [trap[:150], trap[150:]], targets, ridge, covariance=kind)
        assert_same(found.stderr, whole.stderr, 0.01)
        assert_same(found.covariance, whole.covariance, 0.02)
    assert "debt" in found.summary()
    with pytest.raises(ValueError, match="reads A twice"):
        js.lstsq(key, iter([A[:150], A[150:]]), B, covariance="sandwich")
    with pytest.raises(ValueError, match="are not kept"):
        js.lstsq(key, [A[:150], A[150:]], B).summary()


def test_predictions_match_columns_by_name(key):
    found = js.lstsq(key, FRAME, B)
    expected = A @ np.linalg.lstsq(A, B)[0]
    assert_close(found.predict(FRAME[FRAME.columns[::-1]]), expected, 1e-4)
    assert_close(found.predict(FRAME.iloc[5][::-1]), expected[5], 1e-4)
    with pytest.raises(ValueError, match="lacks"):
        found.predict(FRAME.drop(columns="age"))
    with pytest.raises(ValueError, match="rows of 4 entries"):
        found.predict(A[:, :3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "HC1"}, "covariance='HC1'"),
        ({"covariance": "classical", "clusters": GROUPS}, "takes no clusters"),
        ({"clusters": GROUPS[:5]}, "a label for each of the 400"),
        ({"clusters": np.where(GROUPS > 0, GROUPS, np.nan)}, "missing label"),
        ({"clusters": 0 * GROUPS}, "only one"),
        ({"covariance": "sandwich", "method": "sketch-and-solve"}, "leave out the error"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.lstsq(key, A, B, **options)
