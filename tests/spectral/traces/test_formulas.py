"""Each method against its definition, computed naively in NumPy from the very probes that it used."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsketch as js
from tests.helpers import Recorder, assert_close, random_matrix, with_spectrum

N = 40
pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("dtype", [np.float64, np.complex128])]


def general(dtype):
    return with_spectrum(0.7 ** np.arange(N), dtype) @ (np.eye(N) + random_matrix(N, N, dtype, 1) / 10)


def run(estimator, A, *arguments, **options):
    recorder = Recorder(A)
    estimate = jax.block_until_ready(estimator(jax.random.key(0), recorder, *arguments, **options))
    assert estimate.num_matvecs == recorder.count
    return estimate, recorder.blocks


def projector(block):
    return block @ np.linalg.pinv(block)


def forms(probes, A):
    return np.einsum("ik,ij,jk->k", probes.conj(), A, probes)


def check_independent(estimate, samples):
    assert_close(estimate.value, samples.mean(), 1e-9)
    assert_close(estimate.stderr, samples.std(ddof=1) / len(samples) ** 0.5, 1e-7)
    assert estimate.degrees_of_freedom == len(samples) - 1


def check_leave_one_out(estimate, sample, k, correlation=0):
    """`sample(i, kept)` tests with probe i an approximation from the probes `kept`."""
    samples = np.array([sample(i, np.delete(range(k), i)) for i in range(k)])
    pairs = list(itertools.permutations(range(k), 2))
    change = {(i, j): samples[i] - sample(i, np.delete(range(k), [i, j])) for i, j in pairs}
    covariance = np.mean([change[i, j] * np.conj(change[j, i]) for i, j in pairs]).real
    variance = samples.var(ddof=1)
    assert_close(estimate.value, samples.mean(), 1e-9)
    assert_close(
        estimate.stderr, np.sqrt(variance * (1 / k + correlation) + np.clip(covariance, 0, variance)), 1e-6
    )


@pytest.mark.thorough(but=["sphere-complex128"])
@pytest.mark.parametrize("probes", ["rademacher", "gaussian", "sphere"])
def test_hutchinson(dtype, probes):
    A = general(dtype)
    estimate, (block,) = run(js.trace, A, 11, "hutchinson", probes=probes)
    check_independent(estimate, forms(block, A))


@pytest.mark.thorough
def test_hutchinson_over_several_blocks(dtype):
    A = random_matrix(400, 400, dtype)
    estimate, blocks = run(js.trace, A, 300, "hutchinson")
    assert len(blocks) == 3
    assert np.linalg.matrix_rank(np.hstack(blocks)) == 300
    check_independent(estimate, forms(np.hstack(blocks), A))


@pytest.mark.parametrize("probes", ["rademacher", "sphere"])
@pytest.mark.thorough
def test_default_subtracts_a_nystrom_control(dtype, probes):
    A, k = with_spectrum(0.8 ** np.arange(N), dtype), 16
    estimate, (block, _) = run(js.trace, A, 2 * k, probes=probes)

    def sample_and_control(i, kept):
        Q = np.linalg.qr(A @ block[:, kept])[0]
        away = np.eye(N) - Q @ Q.conj().T
        u = away @ block[:, i]
        u = u if probes == "rademacher" else u * (N - len(kept)) ** 0.5 / np.linalg.norm(u)
        predicted = away @ A @ Q @ np.linalg.solve(Q.conj().T @ A @ Q, Q.conj().T @ A @ away)
        test = np.trace(Q.conj().T @ A @ Q) + u.conj() @ A @ u
        return np.array([test, u.conj() @ predicted @ u - np.trace(predicted)])

    tests, controls = np.real([sample_and_control(i, np.delete(range(k), i)) for i in range(k)]).T
    weight = min(np.polyfit(controls, tests, 1)[0], 3)
    assert weight > 1
    check_leave_one_out(estimate, lambda i, kept: sample_and_control(i, kept) @ [1, -weight], k)


@pytest.mark.thorough
def test_hutchpp(dtype):
    A = general(dtype)
    estimate, (sketch, second) = run(js.trace, A, 20, "hutch++")
    assert sketch.shape[1] == 6
    P = projector(A @ sketch)
    check_independent(estimate, np.trace(P @ A) + forms((np.eye(N) - P) @ second[:, 6:], A))


@pytest.mark.thorough
@pytest.mark.parametrize(("split", "ends"), [(None, [5, 15]), ((0.5, 0.2, 0.3), [10, 14])])
def test_na_hutchpp_from_one_block(dtype, split, ends):
    A = with_spectrum(0.7 ** np.arange(N), dtype)
    estimate, (block,) = run(js.trace, A, 20, "na-hutch++", split=split)
    S, R, G = np.split(block, ends, axis=1)
    approximation = A @ R @ np.linalg.pinv(S.conj().T @ A @ R) @ S.conj().T @ A
    check_independent(estimate, np.trace(approximation) + forms(G, A - approximation))


@pytest.mark.thorough
@pytest.mark.parametrize("probes", ["rademacher", "sphere"])
def test_xtrace(dtype, probes):
    A = general(dtype)
    estimate, (block, _) = run(js.trace, A, 17, "xtrace", probes=probes)

    def sample(i, kept):
        P = projector(A @ block[:, kept])
        v = block[:, i] - P @ block[:, i]
        v = v if probes == "rademacher" else v * np.sqrt(N - len(kept)) / np.linalg.norm(v)
        return np.trace(P @ A) + v.conj() @ A @ v

    check_leave_one_out(estimate, sample, 8)


@pytest.mark.thorough
@pytest.mark.parametrize("probes", ["rademacher", "sphere"])
def test_xnystrace(dtype, probes):
    A = with_spectrum(0.7 ** np.arange(N), dtype)
    estimate, (block,) = run(js.trace, A, 9, "xnystrace", probes=probes)

    def sample(i, kept):
        Y = A @ block[:, kept]
        nystrom = Y @ np.linalg.solve(block[:, kept].conj().T @ Y, Y.conj().T)
        v = block[:, i] if probes == "rademacher" else block[:, i] - projector(block[:, kept]) @ block[:, i]
        v = v * np.sqrt(N if probes == "rademacher" else N - len(kept)) / np.linalg.norm(v)
        return (np.trace(nystrom) + v.conj() @ (A - nystrom) @ v).real

    check_leave_one_out(estimate, sample, 9, correlation=0 if probes == "rademacher" else 1 / (N - 8))


@pytest.mark.thorough
def test_diagonals(dtype):
    A = general(dtype)
    estimate, (block,) = run(js.diagonal, A, 12, "hutchinson")
    samples = block.conj() * (A @ block)
    assert_close(estimate.value, samples.mean(axis=1), 1e-9)
    assert_close(estimate.stderr, samples.std(axis=1, ddof=1) / 12**0.5, 1e-7)

    estimate, (block, _) = run(js.diagonal, A, 12, "xdiag")
    approximations = [projector(A @ np.delete(block, i, axis=1)) @ A for i in range(6)]
    samples = [np.diag(B) + v.conj() * ((A - B) @ v) for B, v in zip(approximations, block.T, strict=True)]
    assert_close(estimate.value, np.mean(samples, axis=0), 1e-9)


@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize("form", ["declared", "found", "same pattern", "other pattern"])
@pytest.mark.thorough
def test_hutchinson_on_a_power_with_or_without_the_hermitian_short_cut(dtype, power, form):
    upper = np.triu(random_matrix(N, N, dtype) * (random_matrix(N, N, seed=1) > 1.5), 1)
    A = upper + {"same pattern": 2, "other pattern": 0}.get(form, 1) * upper.conj().T + np.eye(N)
    op = js.as_operator(sp.csr_array(A), structure="hermitian" if form == "declared" else "general")
    _, (block,) = run(js.trace, A, 11, "hutchinson")

    def estimate(op):
        return js.trace(jax.random.key(0), op**power / 6, 11, "hutchinson")

    check_independent(estimate(op), forms(block, np.linalg.matrix_power(A, power) / 6))
    if form == "found":
        E = sp.csr_array(A * random_matrix(N, N, dtype, 2))
        leaves, tree = jax.tree.flatten(op)
        slope = jax.jvp(lambda v: estimate(tree.unflatten([v, *leaves[1:]])).value, [leaves[0]], [E.data])[1]
        powers = [np.linalg.matrix_power(A, i) for i in range(power)]
        change = sum(left @ E.toarray() @ right for left, right in zip(powers, powers[::-1], strict=True))
        assert_close(slope, forms(block, change / 6).mean(), 1e-9)
