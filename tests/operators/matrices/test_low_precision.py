"""Products under a `jax.default_matmul_precision`. A CPU rounds for those that name an algorithm."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, keys, random_matrix, with_spectrum

KEY, thorough = jax.random.key(0), pytest.mark.thorough
A, TALL = with_spectrum(0.05 + 1 / np.arange(1, 201)), random_matrix(2000, 12)
EXACT, EPS = A.astype(float), 2.0**-7
CALLS = {
    "product": lambda A: js.as_operator(A).H @ np.ones((200, 3), np.float32),
    "function": lambda A: js.as_operator(lambda x: A @ x.astype(A.dtype), jnp.zeros(200)) @ np.ones((200, 3)),
    "sketch": lambda A: js.sketches.gaussian(KEY, 8, 200) @ A,
    "trace": lambda A: js.trace(KEY, A, 40),
    "svd": lambda A: js.svd(KEY, A, 3),
}


@pytest.fixture
def rounding():
    if jax.__version_info__ < (0, 12) and js.devices.find().platform == "cpu":
        setting = "bfloat16"
    else:
        setting = "BF16_BF16_F32"
    with jax.default_matmul_precision(setting):
        yield


@thorough(but=["product"])
@pytest.mark.parametrize("name", CALLS)
def test_only_products_with_the_matrix_follow_the_setting_and_bfloat16_stays(name):
    def products(setting, dtype):
        with jax.default_matmul_precision(setting):
            exported = jax.export.export(jax.jit(CALLS[name]), platforms=["tpu"])(A.astype(dtype))
        lines = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
        assert all("HIGHEST" in line for line in lines if "<200x200x" not in line)
        return [line for line in lines if "<200x200x" in line]

    assert {("HIGHEST" in line, "bf16" in line) for line in products(None, jnp.bfloat16)} == {
        (True, name == "function")
    }
    assert {"HIGHEST" in line for line in products("tensorfloat32", np.float32)} == {False}
    halves = products("bfloat16", jnp.bfloat16)
    assert {"200x200xbf16" in line and "HIGHEST" not in line for line in halves} == {True}
    assert name == "function" or all(re.search(r"-> tensor<[\dx]*f32>", line) for line in halves)


@pytest.mark.parametrize(
    ("setting", "error"), [("bfloat16", EPS), ("tensorfloat32", 2e-5), ("highest", 1e-6)]
)
def test_a_matrix_of_bfloat16_is_multiplied_as_accurately_as_was_asked(setting, error):
    half, X = jnp.asarray(A, jnp.bfloat16), random_matrix(200, 3)
    with jax.default_matmul_precision(setting):
        op = js.as_operator(half)
        assert (op.dtype, op.matrix.dtype == half.dtype) == (np.float32, setting != "highest")
        assert_close(op @ X, np.asarray(half, float) @ X, error)
    assert_close(op.H @ X, np.asarray(half, float).T @ X, 1e-6)


@thorough
def test_intervals_allow_for_the_rounding(rounding):
    # Equal entries round alike.
    B, sampled = A / 100 + np.float32(1.0035) * np.eye(200, dtype=np.float32), keys(20)
    for call, truth in (
        (lambda key: js.trace(key, B, 60), np.trace(B)),
        (lambda key: js.logdet(key, B, 60, 0.1), np.linalg.slogdet(B + 0.1 * np.eye(200))[1]),
        (lambda key: js.trace(key, np.full((200, 200), B[0, 0]), 20, "xnystrace"), 200 * B[0, 0]),
    ):
        low, high = (found := jax.vmap(call)(sampled)).interval(0.99)
        assert found.converged.all()
        assert ((low <= truth) & (truth <= high)).all()
        assert (high - low < 4 * 200 * EPS).all()


@thorough
def test_solvers_converge_to_the_level_of_the_rounding_and_no_further(rounding):
    b = random_matrix(200, 1)[:, 0]
    solution = js.spectral.solve(KEY, A, b)
    assert solution.converged
    residual = np.linalg.norm(EXACT @ np.asarray(solution.x) - b) / np.linalg.norm(b)
    assert solution.residual == pytest.approx(residual, rel=0.02, abs=2.0**-23)
    strict = js.spectral.solve(KEY, A, b, rtol=1e-5)
    assert strict.converged == (np.linalg.norm(EXACT @ np.asarray(strict.x) - b) <= 1e-5 * np.linalg.norm(b))
    pairs, values = js.spectral.eigenpairs(KEY, A, 60, 2), np.linalg.eigvalsh(EXACT)[::-1]
    assert pairs.converged
    assert (abs(pairs.values - values[:2]) <= pairs.residuals + 1e-6).all()
    assert_close(js.svd(KEY, A, 3, rtol=1e-5).s, values[:3], EPS)


@thorough
def test_least_squares_is_exact_for_an_ill_conditioned_matrix_of_bfloat16(rounding):
    with jax.default_matmul_precision(None):
        half = jnp.asarray(TALL + 60 * TALL[:, :1], jnp.bfloat16)
    solution = js.lstsq(KEY, half, b := random_matrix(2000, 1, seed=1)[:, 0])
    assert (solution.converged, solution.rank) == (True, 12)
    assert_close(solution.x, np.linalg.lstsq(np.asarray(half, float), b)[0], 1e-3)
