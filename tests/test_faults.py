"""Faults of past jaxlib releases. Results must be right on every release, with guards only on those."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch._internal import _faults
from tests.helpers import assert_close, keys, random_matrix, with_spectrum

# Shorter sums were not miscompiled.
U, W = random_matrix(2, 20_000)
BLOCK = random_matrix(20_000, 4, seed=1)


def rank_one(v, u=U, w=W):
    return jnp.sum(u * v) * w


with_jvp = jax.custom_jvp(lambda v: rank_one(v))
with_jvp.defjvp(lambda primals, tangents: (rank_one(*primals), rank_one(*tangents)))
with_vjp = jax.custom_vjp(lambda v: rank_one(v))
with_vjp.defvjp(lambda v: (rank_one(v), None), lambda _, cotangent: (rank_one(cotangent, W, U),))
FORMS = {
    "plain": lambda: rank_one,
    "jit": lambda: jax.jit(rank_one),
    "cond": lambda: lambda v: jax.lax.cond(jnp.any(U), rank_one, jnp.negative, v),
    "loop": lambda: lambda v: jax.lax.fori_loop(0, 1, lambda _, v: rank_one(v), v),
    "checkpoint": lambda: jax.checkpoint(rank_one),
    "custom_jvp": lambda: with_jvp,
    "custom_vjp": lambda: with_vjp,
    "traced beforehand": lambda: jax.linearize(jax.jit(rank_one), U)[1],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_long_sum_that_is_broadcast_again(form):
    op = js.as_operator(FORMS[form](), like=U)
    assert_close(op @ BLOCK, np.outer(W, U @ BLOCK))
    assert_close(op.H @ BLOCK, np.outer(U, W @ BLOCK))
    gradient = jax.jit(jax.grad(lambda block: jnp.vdot(op @ block, BLOCK)))(BLOCK)
    assert_close(gradient, np.outer(U, W @ BLOCK))


def test_such_a_sum_in_a_kernel_and_in_a_score():
    points = BLOCK.T.copy()
    exact = np.abs(np.outer(points @ U, W) + points).sum(1)

    def size(v):
        return jnp.sum(jnp.abs(rank_one(v) + v))

    assert_close(js.operators.kernel(lambda _, b: size(b), np.zeros(1), points).to_dense()[0], exact, 1e-4)
    best = js.search.minimize(lambda i, points: size(points[i[0]]), js.search.product(4), points, keep=4)
    assert_close(best.scores, np.sort(exact), 1e-4)


def lowered_for_cpu(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()


def batched_lapack_calls(module):
    return re.findall(r"custom_call @(lapack_\w+).*: \([^)]*tensor<(?:\d+x){3}", module)


A = with_spectrum(np.linspace(1, 2, 64))
FACTORING = {
    "logdet": lambda key, A: js.logdet(key, A, 40).value,
    "exact likelihood": lambda key, A: js.spectral.gp_log_likelihood(key, A, A[0], 64, 0.1).value,
    "weighted": lambda key, A: js.lowrank.weighted(key, A, 17).loss,
    "own function": lambda key, A: (js.as_operator(lambda v: jnp.linalg.solve(A, v), A[0]) @ A[0]).sum(),
    "own tridiagonal": lambda key, A: (
        js.operators.jacobian(lambda d: jax.lax.linalg.tridiagonal_solve(0 * d, d, 0 * d, A), A[0])
        .to_dense()
        .sum()
    ),
}


@pytest.mark.parametrize("name", FACTORING)
def test_lapack_gets_batches_only_where_they_cannot_hang(name):
    module = lowered_for_cpu(jax.vmap(jax.value_and_grad(FACTORING[name], 1)), keys(2), np.stack([A, A]))
    assert "lapack_" in module
    assert bool(batched_lapack_calls(module)) != _faults.HANGS_IN_BATCHES


def test_the_guards_touch_only_our_calls_and_only_faulty_releases():
    assert ("reduce_precision" in lowered_for_cpu(js.as_operator(rank_one, U).__matmul__, U)) == (
        _faults.MISCOMPILES_SUMS
    )
    assert "reduce_precision" not in lowered_for_cpu(rank_one, U)
    assert batched_lapack_calls(lowered_for_cpu(jnp.linalg.cholesky, np.stack([A, A])))
