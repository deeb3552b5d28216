import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import (
    METHODS,
    Recorder,
    assert_close,
    compilations,
    keys,
    random_matrix,
    with_spectrum,
    working_bytes,
)

A = with_spectrum(1 / np.arange(1.0, 101))


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_tiny_identity(self, key, method):
        def estimated(key):
            return js.trace(key, 1e-9 * np.eye(100), 10, method)

        if method in ("hutch++", "na-hutch++"):
            # These deflate sign probes without renormalising them, so some noise remains.
            found = jax.vmap(estimated)(keys(400))
            errors, stderrs = np.float64(found.value) - 1e-7, np.float64(found.stderr)
            assert abs(errors.mean()) < 4 * errors.std() / 400**0.5
            assert errors.std() < 1.3 * np.mean(stderrs**2) ** 0.5 < 1e-8
        else:
            assert_close(estimated(key).value, 1e-7)

    def test_scaling_the_matrix_scales_the_result(self, key, method):
        unit = js.trace(key, A, 10, method)
        for scale in (1e-25, 1e-12, 1e12, 1e25):
            scaled = js.trace(key, np.float32(scale) * A, 10, method)
            assert_close(scaled.value, scale * unit.value, 1e-4)
            assert_close(scaled.stderr, scale * unit.stderr, 1e-3)

    def test_rank_below_the_budget(self, key, method):
        differentiate = jax.jit(jax.value_and_grad(lambda A: js.trace(key, A, 9, method).value))
        for truth in (0, 1):
            value, gradient = differentiate(jnp.zeros((10, 10)).at[0, 0].set(truth))
            assert abs(value - truth) <= 1e-5 * truth + 1e-12
            assert np.isfinite(gradient).all()

    def test_nonfinite_input_is_visible(self, key, method):
        for bad in (np.nan, np.inf):
            estimate = js.trace(key, jnp.asarray(A).at[3, 7].set(bad), 10, method)
            assert not np.isfinite(estimate.value)
            assert np.isnan(estimate.stderr)
            assert not estimate.converged

    def test_large_budget_is_exact(self, key, method):
        estimate = js.trace(key, A[:10, :10], 50, method)
        assert_close(estimate.value, np.trace(A[:10, :10]), 1e-6)
        assert (estimate.stderr, estimate.num_matvecs, estimate.converged) == (0, 10, True)
        assert estimate.interval() == (estimate.value, estimate.value)

    def test_second_call_compiles_nothing(self, key, method):
        other = jax.random.key(1)
        first = js.trace(key, A, 10, method)
        with compilations() as seen:
            second = js.trace(other, A.T.copy(), 10, method)
        assert not seen
        assert first.value != second.value

    @pytest.mark.thorough(but=["auto", "hutchinson"])
    def test_vmap_over_keys_and_matrices_keeps_float32(self, x64, method):
        stack = np.stack([A, A @ A])
        batch = jax.vmap(lambda key, A: js.trace(key, A, 16, method))(keys(2), stack)
        single = js.trace(keys(2)[1], stack[1], 16, method)
        assert {batch.value.dtype, batch.stderr.dtype, batch.interval()[0].dtype} == {np.dtype(np.float32)}
        assert_close(batch.value[1], single.value, 1e-4)
        assert_close(batch.stderr[1], single.stderr, 1e-2)

    @pytest.mark.parametrize("platform", ["cuda", "tpu"])
    @pytest.mark.thorough(but=["cuda-auto", "tpu-auto"])
    def test_lowers_for_accelerators(self, key, method, platform):
        op = js.as_operator(A) + js.as_operator(sp.eye_array(100)) ** 2
        leaves, tree = jax.tree.flatten(op)

        def value(scale, key, leaves):
            return js.trace(key, scale * tree.unflatten(leaves), 30, method, max_stored_matvecs=20).value

        text = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=[platform])(
            2.0, key, leaves
        ).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        assert "xf64>" not in text
        assert "callback" not in text


@settings(max_examples=8)
@given(
    method=st.sampled_from(METHODS), budget=st.integers(4, 13), probes=st.sampled_from([None, "rademacher"])
)
@pytest.mark.thorough
def test_budget_is_never_exceeded_near_the_size(method, budget, probes):
    recorder = Recorder(A[:12, :12])
    estimate = jax.block_until_ready(
        js.trace(jax.random.key(budget), recorder, budget, method, probes=probes)
    )
    assert min(budget, 12) - 1 <= recorder.count == estimate.num_matvecs <= budget
    assert estimate.converged


def test_exact_trace_over_several_blocks(key):
    B = random_matrix(300, 300, np.complex64)
    assert_close(js.trace(key, B, 300).value, np.trace(B))


@pytest.mark.parametrize(("matrix", "truth"), [(np.zeros((0, 0)), 0), ([[7]], 7)])
def test_smallest_matrices(key, matrix, truth):
    assert js.trace(key, matrix, 1, "hutch++").value == js.trace(key, matrix, rtol=0.1).value == truth


def test_one_sample_has_no_error_bar():
    estimate = js.trace(jax.random.PRNGKey(0), A, 1)
    assert estimate.interval() == (-np.inf, np.inf)


@pytest.mark.thorough
def test_declared_hermitian_gives_a_real_trace(key):
    B = with_spectrum(np.arange(50) < 3, np.complex64)
    assert js.trace(key, B, 12).value.dtype == np.complex64
    value = js.trace(key, js.as_operator(B, structure="hermitian"), 12).value
    assert value.dtype == np.float32
    assert_close(value, 3)


@pytest.mark.parametrize(
    "matrix", [-A, A - np.eye(100) / 20, A + np.triu(A)], ids=["negative", "indefinite", "asymmetric"]
)
def test_xnystrace_refuses_what_is_not_psd(key, matrix):
    estimate = js.trace(key, matrix, 10, "xnystrace")
    assert np.isnan(estimate.value)
    assert not estimate.converged


def test_triangles_of_a_sparse_graph(key):
    # Ten disjoint cliques of 30 nodes.
    graph = sp.block_diag([sp.coo_array(np.ones((30, 30)) - np.eye(30))] * 10, format="csr")
    estimate = js.trace(key, js.as_operator(graph) ** 3 / 6, 40)
    assert abs(estimate.value - 10 * 4060) < 4 * estimate.stderr < 40


@pytest.mark.thorough
def test_many_probes_of_a_long_vector_fit_in_memory(key):
    def doubling(key, scale):
        return js.trace(key, lambda v: scale * v, 10_000, "hutchinson", like=jnp.zeros(10**6)).value

    assert working_bytes(doubling, key, 2.0) < 1e9
    assert working_bytes(jax.grad(doubling, argnums=1), key, 2.0) < 1.5e9
    assert js.trace(key, lambda v: 2 * v, 200, "hutchinson", like=jnp.zeros(10**6)).value == 2e6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough(but=["auto"])
def test_interval_covers_rounding_in_long_sums(key, method):
    n = 300_000
    u = random_matrix(n, 1)[:, 0] + 1
    op = js.as_operator(lambda v: jnp.sum(u * v) * u, like=u)
    matrix = sp.diags_array(u**2) if method == "hutchinson" else op
    truth = np.sum(u.astype(np.float64) ** 2)
    estimates = jax.lax.map(lambda key: js.trace(key, matrix, 16, method), keys(3))
    assert np.all(np.abs(np.asarray(estimates.value, np.float64) - truth) < 4 * estimates.stderr)
    assert np.median(estimates.stderr) < 1e-4 * truth


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_matvecs": 2, "method": "hutch++"}, "num_matvecs=2.*at least 3"),
        ({"num_matvecs": 3, "method": "xtrace"}, "at least 4"),
        ({"num_matvecs": 9, "method": "na-hutch++", "split": (0.1, 0.5, 0.4)}, "at least 10"),
        ({"num_matvecs": 0}, "num_matvecs=0"),
        ({"num_matvecs": 2.5}, "num_matvecs=2.5"),
        ({"num_matvecs": None}, "rtol="),
        ({"method": "hutch"}, "method='hutch'.*'hutchinson'"),
        ({"probes": "normal"}, "probes='normal'"),
        ({"split": (0.2, 0.4, 0.4)}, "no meaning"),
        ({"method": "na-hutch++", "split": (0.5, 0.5, 0.5)}, "add up to 1"),
        ({"method": "na-hutch++", "split": (0.5, 0.5)}, "three"),
        ({"rtol": -1}, "rtol=-1"),
        ({"atol": float("nan")}, "atol=nan"),
        ({"rtol": 0.1, "level": 95}, "level=95"),
        ({"max_stored_matvecs": 2}, "max_stored_matvecs=2"),
        ({"A": np.ones((3, 4))}, r"square.*\(3, 4\)"),
        ({"key": 0}, "jax.random.key"),
    ],
)
def test_mistakes(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.trace(**{"key": key, "A": A, "num_matvecs": 10, **options})


def test_traced_budget_is_explained(key):
    with pytest.raises(ValueError, match="static"):
        jax.jit(js.trace)(key, A, 10)


@pytest.mark.parametrize(("width", "method"), [(64, "hutchinson"), (2048, "xtrace")])
@pytest.mark.thorough
def test_the_default_deflates_a_small_function_only_if_its_products_outweigh_that(key, width, method):
    first, second = (jnp.cos(jnp.arange(rows * width, dtype="f")).reshape(rows, -1) for rows in (16, width))
    op = js.operators.jacobian(lambda x: jnp.tanh(jnp.tanh(x @ first) @ second) @ first.T, jnp.ones(16))
    assert js.trace(key, op, 8).value == js.trace(key, op, 8, method).value
