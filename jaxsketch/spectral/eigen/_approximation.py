"""The Nyström eigendecomposition, and the error of a low-rank approximation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_rank
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._core import declare, has_adjoint
from jaxsketch.spectral.eigen._norms import frobenius_norm, spectral_norm
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated, with_fixed_signs


class Eigendecomposition(NamedTuple):
    """A ≈ (vectors * values) @ vectors.conj().T, with the values descending and the signs of `js.svd`."""

    values: Array
    vectors: Array


@public
def nystrom(
    key: Array,
    A: Any,
    rank: int,
    *,
    oversampling: int | None = None,
    num_iterations: int = 0,
    like: Any = None,
) -> Eigendecomposition:
    """The top of the spectrum of a positive semidefinite A, from one block of products.

    The approximation A Ω (Ωᴴ A Ω)⁺ Ωᴴ A lies below A, and so does each value. Its expected error in the
    nuclear norm is at most 1 + rank / (oversampling − 1) times the best. It is NaN if the products show that
    A is not positive semidefinite. The derivatives are as in `js.svd`.

    Args:
        key: A JAX random key.
        A: Anything that `as_operator` takes.
        rank: How many eigenpairs.
        oversampling: The products beyond `rank`; by default rank + 10.
        num_iterations: Further passes, each of which multiplies Ω by A first.
        like: An example input, if A is a function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> values, vectors = js.spectral.nystrom(jax.random.key(0), jnp.diag(0.5 ** jnp.arange(100)), 2)
        >>> print(*(f"{value:.1f}" for value in values))
        1.0 0.5

    References:
        Tropp, Yurtsever, Udell and Cevher, "Fixed-rank approximation of a positive-semidefinite matrix from
        streaming data".
    """
    key, op = check_key(key), square_operator("An eigendecomposition", A, like)
    rank = check_rank(rank, op.shape)
    width = rank + (rank + 10 if oversampling is None else check_count("oversampling", oversampling, 0))
    return _decompose(
        key, op, rank, min(width, op.shape[0]), check_count("num_iterations", num_iterations, 0)
    )


@compiled("rank", "width", "iterations")
def _decompose(key: Array, op: Operator, rank: int, width: int, iterations: int) -> Eigendecomposition:
    def compute(inputs: tuple[Array, Operator], is_differentiated: bool) -> Triplets:
        key, op = inputs
        keys = jax.random.split(key, iterations + 3)

        def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            probes = la.orthonormalize(key, state[1]).q
            return (probes, op._matmat(probes)), None

        block = la.draw_probes(keys[0], "gaussian", op.shape[0], width, op.dtype)
        probes, products = la.scan(step, (block, block), keys[2:])[0]
        factor = la.orthonormalize(keys[1], la.nystrom(probes, products, op._coarseness).factor)
        core = la.inner(probes, products)
        eps = max(la.epsilon(op.dtype), op._coarseness)
        is_hermitian = la.norm(core - la.adjoint(core)) <= eps**0.5 * la.norm(products)
        u, s, _ = la.dense_svd(jnp.where(is_hermitian, factor.r * factor.scales, jnp.nan))
        vectors = la.matmul(factor.q, u[:, :rank])
        return with_fixed_signs(vectors, s[:rank] ** 2, vectors)

    u, s, v = differentiated(op if has_adjoint(op) else declare(op, "psd"), *la.freeze(compute, (key, op)))
    return Eigendecomposition(s, la.with_derivative_of((u + v) / 2, u))


@public
def approximation_error(
    key: Array, A: Any, factors: Any, num_matvecs: int = 60, norm: str = "frobenius", *, like: Any = None
) -> Estimate:
    """Estimate ‖A − Â‖ for a low-rank approximation Â, by `frobenius_norm` or `spectral_norm`.

    Args:
        key: A JAX random key, other than the one that made the factors.
        A: Anything that `as_operator` takes.
        factors: (u, s, vh) from `js.svd`, or (values, vectors) from `nystrom`.
        num_matvecs: The number of products.
        norm: "frobenius" or "spectral".
        like: An example input, if A is a function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A, keys = jnp.diag(6 / jnp.arange(1, 501)), jax.random.split(jax.random.key(0))
        >>> error = js.spectral.approximation_error(keys[0], A, js.svd(keys[1], A, 3), norm="spectral")
        >>> print(f"{error.value:.3f}")
        1.500
    """
    check_choice("norm", norm, ("frobenius", "spectral"))
    parts = [as_float_array("factors", part) for part in factors] if isinstance(factors, tuple | list) else []
    if [part.ndim for part in parts] == [1, 2]:
        parts = [parts[1], parts[0], la.adjoint(parts[1])]
    op, size = as_operator(A, like), parts[1].size if len(parts) == 3 else 0
    if [part.shape for part in parts] != [(op.shape[0], size), (size,), (size, op.shape[1])]:
        raise ValueError(f"factors must be (u, s, vh) or (values, vectors) for A of shape {op.shape}.")
    difference = op - as_operator(parts[0] * parts[1]) @ as_operator(parts[2])
    return _with_cancellation(
        (frobenius_norm if norm == "frobenius" else spectral_norm)(key, difference, num_matvecs), *parts
    )


@jax.jit
def _with_cancellation(estimate: Estimate, u: Array, s: Array, vh: Array) -> Estimate:
    """Each product with the difference has the rounding errors of its two terms."""
    size = jax.lax.stop_gradient(la.norm(la.norm(u, axis=0) * s * la.norm(vh, axis=1)))
    rounding = (4 * la.epsilon(estimate.stderr.dtype) * size).astype(estimate.stderr.dtype)
    return dataclasses.replace(estimate, stderr=jnp.hypot(estimate.stderr, rounding))
