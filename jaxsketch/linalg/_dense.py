"""Dense products at full precision, and norms that neither overflow nor underflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch.linalg._loops import fori_loop, while_loop

_HIGHEST = lax.Precision.HIGHEST
_SMALL = 128


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=_HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """aᴴ b, without materialising the transpose."""
    return lax.dot_general(a.conj(), b, (((0,), (0,)), ((), ())), precision=_HIGHEST)


def column_dots(a: Array, b: Array) -> Array:
    """The diagonal of aᴴ b."""
    return jnp.sum(a.conj() * b, axis=0)


class Forms(NamedTuple):
    """The diagonal of aᴴ b, and the size of the terms that may have cancelled in its first entry."""

    values: Array
    size: Array


def forms_of(a: Array, b: Array) -> Forms:
    return Forms(column_dots(a, b), jnp.sum(jnp.abs(a[:, 0] * b[:, 0])))


def adjoint(a: Array) -> Array:
    return a.conj().T if a.dtype.kind == "c" else a.T


def diagonal(a: Array) -> Array:
    """Of a square matrix. Unlike the gather of `jnp.diagonal`, it fuses with its neighbours on a CPU."""
    return lax.slice(a.ravel(), (0,), (a.size,), (len(a) + 1,))


def squared(a: Array) -> Array:
    """|a|², entry by entry."""
    return (a.conj() * a).real if a.dtype.kind == "c" else a * a


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def magnitude(a: Array, axis: int | None = None) -> Array:
    """The largest |entry|, or 1 where all vanish: a divisor that makes squaring safe."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(a)), axis=axis, keepdims=axis is not None, initial=0)
    return jnp.where(largest == 0, 1, largest)


def norm(a: Array, axis: int | None = None) -> Array:
    """The Euclidean norm of all entries, or along an axis."""
    scale = jnp.max(jnp.abs(lax.stop_gradient(a)), axis=axis, keepdims=True, initial=0)
    return scale.squeeze(axis) * jnp.sqrt(jnp.sum(squared(_over(a, scale)), axis=axis))


def _over(a: Array, scale: Array) -> Array:
    # A tiny floor would not do: XLA may multiply it by an earlier divisor, and get 0.
    return a / jnp.where(scale == 0, 1, scale)


def norms(*vectors: Array) -> Array:
    """Of vectors of one length. Together they take no longer to compile than one."""
    return norm(jnp.stack(vectors), axis=1)


def pivots(vectors: Array, of: Array) -> Array:
    """The entries where `of` is largest. Of near ties the first counts, so that rounding does not decide."""
    sizes = jnp.abs(of)
    is_top = sizes >= (1 - epsilon(of.dtype) ** 0.5) * jnp.max(sizes, axis=0)
    return jnp.take_along_axis(vectors, jnp.argmax(is_top, axis=0, keepdims=True), axis=0)


def fixing_signs(vectors: Array) -> Array:
    """For each column, the factor that makes its largest entry real and positive."""
    return jnp.sign(pivots(vectors, vectors)).conj()


def is_hermitian(a: Array) -> Array:
    """To within what rounding in long sums can explain."""
    return jnp.max(jnp.abs(a - adjoint(a)), initial=0) <= epsilon(a.dtype) ** (1 / 3) * magnitude(a)


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of the Hermitian part, at any scale."""
    scale = magnitude(a)
    vectors, values = lax.linalg.eigh(a / scale)
    return scale * values, vectors


def dense_svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin SVD at any scale; NaN if a is not finite, where LAPACK might never return."""
    scale = jnp.sum(jnp.abs(lax.stop_gradient(a)) * (1 / max(a.size, 1)))
    is_finite = jnp.isfinite(scale)
    u, s, vh = jnp.linalg.svd(jnp.where(is_finite, _over(a, scale), 0), full_matrices=False)
    return jnp.where(is_finite, u, jnp.nan), scale * s, jnp.where(is_finite, vh, jnp.nan)


def cholesky(a: Array, shift: Array | float = 0.0) -> Array:
    """Upper triangular r with rᴴ r = a + shift·I; NaN unless that is positive definite."""
    a = a + shift * jnp.eye(len(a), dtype=a.dtype)
    return adjoint(lax.linalg.cholesky(a))


def definite_root(a: Array, shift: Array, growth: int, limit: Array | float) -> tuple[Array, Array]:
    """`cholesky` with the first growing shift below the limit that it accepts, or NaN; and that shift."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return cholesky(a, growth * state[1]), growth * state[1]

    start = jnp.full_like(a, jnp.nan), shift / growth
    return while_loop(lambda s: jnp.isnan(s[0][-1, -1]) & (growth * s[1] < limit), attempt, start)


@jax.jit
def invert_upper(r: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    k = len(r)
    if k > _SMALL:
        return solve_triangular(r, jnp.eye(k, dtype=r.dtype))

    # LAPACK's solver leaves threads spinning that slow the next large product by half. So join the inverses
    # of diagonal blocks pairwise instead: [[A, B], [0, D]]⁻¹ has the corner −A⁻¹ B D⁻¹.
    def join(level: Array, inverse: Array) -> Array:
        blocks = jnp.arange(k, dtype=jnp.int32) >> level
        corners = jnp.where(blocks[:, None] ^ blocks == 1, r, 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    inverse = fori_loop(jnp.int32(0), (k - 1).bit_length(), join, jnp.eye(k, dtype=r.dtype) / diagonal(r))
    # Joining multiplies the errors of the blocks. A Newton step makes r @ inverse as near I as a solver's.
    return inverse + matmul(inverse, jnp.eye(k, dtype=r.dtype) - matmul(r, inverse))
