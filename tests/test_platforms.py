"""The variants for a GPU and a TPU, run here by forcing the choice; and the memory budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.linalg import hadamard

import jaxsketch as js
from benchmarks import launches
from jaxsketch import linalg as la
from jaxsketch._internal._target import platform
from jaxsketch.linalg._jacobi import one_sided_jacobi
from jaxsketch.operators.tracing._convolution import _in_six_passes
from tests.helpers import assert_close, random_matrix, with_spectrum, working_bytes

KEY, thorough = jax.random.key(0), pytest.mark.thorough
TALL, FLAT = random_matrix(3000, 70), with_spectrum(np.linspace(1, 30, 300))
STEEP = with_spectrum(0.8 ** np.arange(300))
BITS = js.strings.Channel(0.2).sample(KEY, js.strings.encode(["0110100110010111"]), 700)


def robust():
    A = random_matrix(120, 2) @ random_matrix(2, 80, seed=1)
    fit = js.lowrank.lp(KEY, A + 30 * (random_matrix(120, 80, seed=2) > 1.6), 2, fallback=False)
    assert_close(fit.left @ fit.right, A, 1e-3)
    return fit.loss


def strands():
    sources = js.strings.encode(["".join(row) for row in np.random.default_rng(0).choice([*"ACGT"], (6, 60))])
    reads = js.strings.Channel(0.03, 0.02, 0.02).sample(KEY, sources[np.arange(72) % 6])
    clusters = js.strings.cluster(KEY, reads, both_directions=False)
    found = js.strings.consensus(clusters.split(reads), 60)
    assert set(js.strings.decode(found.strings)) == set(js.strings.decode(sources))
    return clusters.labels, found.confidence


def streamed():
    blocks = np.split(TALL[:, :9].astype(float) + 100, [5, 1700])
    return js.lstsq(KEY, blocks, TALL[:, 9]).x, js.spectral.pca(KEY, blocks, 2).explained_variance


def convolutional():
    def loss(filters):
        return jnp.sum(jnp.tanh(lax.conv(TALL[:48, :6].reshape(4, 2, 6, 6), filters, (1, 1), "SAME")))

    return js.operators.hessian(loss, TALL[:6, :9].reshape(3, 2, 3, 3) / 4) @ TALL[:54, :3]


def sketched(*kinds):
    return lambda: [(S := kind(KEY, 64, 3000)) @ TALL for kind in kinds] + [S.H @ TALL[:64]]


def estimated(estimate):
    return estimate.value, estimate.num_matvecs, estimate.converged


# Each with the platforms that have a variant of it, and the tolerance.
CALLS = {
    "sketches": (sketched(js.sketches.count_sketch, js.sketches.gaussian, js.sketches.srht), "gpu tpu", 1e-5),
    "fold_sketch": (lambda: js.sketches.fold_sketch(KEY, 64, 3000) @ TALL[:, 0], "gpu", 1e-5),
    "trace": (lambda: [estimated(js.trace(KEY, A + STEEP, 40)) for A in (FLAT, 0)], "gpu", 1e-4),
    "svd": (lambda: js.svd(KEY, STEEP[:, :200], 4), "gpu", 1e-4),
    "lstsq": (lambda: vars(js.lstsq(KEY, TALL[:, :9], TALL[:, 9:11])), "gpu tpu", 1e-5),
    "logdet": (lambda: [estimated(js.logdet(KEY, A, 100, 0.01)) for A in (FLAT, STEEP)], "gpu tpu", 1e-4),
    "deflation": (lambda: estimated(js.trace_of(KEY, jnp.exp, FLAT / 30 + 9 * STEEP, 100)), "gpu", 1e-4),
    "derivative": (lambda: jax.grad(lambda s: js.logdet(KEY, FLAT, 100, s).value)(0.5), "gpu", 1e-4),
    "lp": (robust, "gpu", 1e-4),
    "deck": (lambda: [js.strings.deck(BITS, k) for k in (1, 2, 5)], "gpu", 1e-5),
    "estimate_deck": (lambda: vars(js.strings.estimate_deck(BITS, 10)), "gpu", 1e-4),
    "likelihood": (lambda: js.strings.Channel(0.1, 0.1, 0.1).log_likelihood(BITS, BITS[:1]), "gpu", 1e-5),
    "strands": (strands, "gpu", 1e-3),
    "streams": (streamed, "gpu tpu", 1e-5),
    "kernel": (lambda: js.operators.kernel(jnp.dot, TALL[:300, :3]) @ FLAT[:, :2], "tpu", 1e-5),
    "convolution": (convolutional, "tpu", 1e-5),
}


@thorough(but=["deck", "sketches"])
@pytest.mark.parametrize("name", CALLS)
def test_each_variant_gives_the_values_of_the_cpu(name):
    call, platforms, tolerance = CALLS[name]
    with platform("cpu"):
        expected = jax.tree.leaves(call())
    for forced in platforms.split():
        with platform(forced):
            for found, value in zip(jax.tree.leaves(call()), expected, strict=True):
                assert_close(np.asarray(found, float), np.asarray(value, float), tolerance)


def test_forcing_a_platform_changes_the_program_and_jit_leaves_the_choice_to_lowering():
    def program(target):
        function = jax.jit(lambda A: js.sketches.count_sketch(KEY, 8, len(A)).apply_rows(A, 0))
        return jax.export.export(function, platforms=[target])(TALL).mlir_module()

    assert "3000x128" in program("tpu")
    assert "3000x128" not in program("cpu")
    with platform("tpu"):
        assert "3000x128" in program("cpu")


@thorough
@pytest.mark.parametrize("forced", ["cpu", "gpu"])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 7), (40, 3000), (4096, 2100)])
def test_srht_is_rows_of_a_hadamard_matrix_however_it_is_tiled(forced, m, n):
    with platform(forced), js.devices.memory_budget(2**15):
        S, cut = js.sketches.srht(KEY, m, n), n * 2 // 5
        signs = np.asarray(S._signs(jnp.arange(n), jnp.float32))[:, 0]
        dense = hadamard(1 << (n - 1).bit_length(), np.int8)[np.asarray(S.rows), :n] * signs
        A, B = TALL[:n, :5], random_matrix(m, 5)
        assert_close(S @ A, dense @ A)
        assert_close(S.apply_rows(A[:cut], 0) + S.apply_rows(A[cut:], cut), dense @ A)
        assert_close(S.H @ B, dense.T @ B)
        assert_close(jax.grad(lambda A: jnp.sum(B * (S @ A)))(A), dense.T @ B)


@pytest.mark.parametrize("shape", [(700, 90, 80), (700, 800, 8)], ids=["tiled", "thin"])
def test_the_products_of_a_tpu(shape):
    a, b = random_matrix(*shape[:2], np.complex64), random_matrix(*shape[1:], np.complex64)
    with platform("tpu"):
        assert "dot_general" not in str(jax.make_jaxpr(la.matmul)(a, b).eqns[-1].primitive)
        assert_close(jax.jit(la.matmul)(a, b), product := a @ b)
        assert_close(jax.jit(la.inner)(a, product), a.conj().T @ product)


def test_a_tpu_draws_the_same_signs():
    with platform("tpu"):
        signs = la.draw_probes(KEY, "rademacher", 5000, 7, jnp.float32)
    np.testing.assert_array_equal(signs, la.draw_probes(KEY, "rademacher", 5000, 7, jnp.float32))


def test_six_passes_in_bfloat16_are_a_convolution_in_float32():
    images, filters = TALL[:48, :6].reshape(4, 2, 6, 6), TALL[:6, :9].reshape(3, 2, 3, 3)
    traced = jax.make_jaxpr(lambda *both: lax.conv(*both, (1, 2), "SAME", "highest"))(images, filters)
    found = _in_six_passes(images, filters, **traced.eqns[-1].params)
    assert_close(found, lax.conv(images, filters, (1, 2), "SAME", "highest"), 1e-6)


@pytest.mark.parametrize(
    "A",
    [FLAT[:41, :41], with_spectrum(0.5 ** np.arange(41)) * 1e-15, np.ones((41, 41)), np.zeros((41, 41))],
    ids=["plain", "graded", "equal", "zero"],
)
def test_jacobis_svd(A):
    u, s, vh = jax.jit(one_sided_jacobi)(A.astype(np.float32))
    assert_close(s, np.linalg.svd(A)[1])
    assert_close(u * s @ vh, A)
    assert_close(np.stack([u.T @ u, vh @ vh.T]), np.stack([np.eye(41)] * 2))


@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(0, 12), st.sampled_from([1e-12, 1.0, 1e12]))
def test_the_small_kernels_of_a_gpu(seed, rank, scale):
    block = random_matrix(40, rank, seed=seed) @ random_matrix(rank, 6) * np.float32(scale)
    basis, sizes = (
        np.linalg.qr(random_matrix(40, 8, seed=seed))[0],
        abs(random_matrix(41, 1, seed=seed))[:, 0],
    )
    factors = random_matrix(18, 9, seed=seed).reshape(3, 6, 9)
    grams = np.einsum("ijk,ljk->ilk", factors, factors) + np.eye(3, dtype=np.float32)[..., None]
    with platform("gpu"):
        q, r, overlap, scales = la.orthonormalize(KEY, block, basis)
        assert la.weighted_median(sizes * scale, np.ones(41, np.float32)) == np.median(sizes * scale)
        assert_close(la.invert_grams(grams).T, np.linalg.inv(grams.T))
        assert_close(la.gram_times(grams, la.solve_grams(grams, factors[:, 0])), factors[:, 0], 1e-4)
    assert_close(np.c_[basis, q].T @ np.c_[basis, q], np.eye(14))
    assert_close((q @ r + basis @ overlap) * scales, block, 1e-4)


@thorough
def test_a_gpu_samples_a_table_that_is_mostly_missing():
    values = np.where(random_matrix(400, 300) > 2.2, np.arange(120_000).reshape(400, 300), np.nan)
    with platform("gpu"):
        sample = jax.jit(lambda table: table.sample(KEY))(js.lowrank._table.Table(jnp.asarray(values), None))
    np.testing.assert_array_equal(sample.values, 300 * sample.rows + sample.columns)
    assert abs(np.median(sample.values) / np.nanmedian(values) - 1) < 4 / len(sample.values) ** 0.5


@thorough
@pytest.mark.parametrize(
    "call",
    [
        lambda A: js.sketches.gaussian(KEY, 2000, len(A)) @ A,
        lambda A: js.operators.kernel(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2)), A[:, :2]) @ A[:, :4],
        lambda A: js.as_operator(sp.random_array((90, 3000), density=0.1, dtype=np.float32, rng=0)) @ A,
    ],
    ids=["gaussian", "kernel", "sparse"],
)
def test_the_budget_bounds_the_memory_and_leaves_the_numbers(call):
    with platform("gpu"):
        expected, unbounded = call(TALL), working_bytes(call, TALL)
        with js.devices.memory_budget(2**19):
            assert working_bytes(call, TALL) < unbounded / 4
            assert_close(call(TALL), expected)


@pytest.mark.parametrize("budget", [0, np.inf, True, "1GB"])
def test_a_budget_is_a_count_of_bytes(budget):
    with pytest.raises(ValueError, match="max_bytes"), js.devices.memory_budget(budget):
        pass


def test_launches_and_round_trips_are_counted_with_nominal_and_real_rounds():
    def program(x):
        x = lax.fori_loop(0, 7, lambda _, x: jnp.sort(x) + 1, x)
        return lax.while_loop(lambda x: x[0] < 10, lambda x: lax.cond(x[1] > 0, jnp.sort, jnp.cos, x) + 1, x)

    x = jnp.zeros(4)
    visits = launches.visits_of(program, x)
    with launches.numbered():
        module = jax.jit(program).lower(x).compile().as_text()
    nominal, real = launches.count(module), launches.count(module, visits)
    assert (nominal.round_trips, real.round_trips) == (2 * 10, 2 * 3 + 1)
    assert 7 * 2 + 3 * 3 < real.launches < nominal.launches
