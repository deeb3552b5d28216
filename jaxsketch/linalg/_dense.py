"""Small factorizations, and norms that neither overflow nor underflow."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch._internal import _target
from jaxsketch.linalg._data_products import coarseness
from jaxsketch.linalg._loops import fori_loop, while_loop
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._positions import positions
from jaxsketch.linalg._products import matmul
from jaxsketch.linalg._tree_array import Block, TreeArray, each

_SMALL = 128
# Up to this size, a GPU factors a few matrices in about the time of one.
_MOST_BATCHED = 512
# Between these sizes a TPU keeps to Jacobi's method, which makes about 10 n passes over the matrix.
TPU_JACOBI = 256, 2048


def column_dots(a: Block, b: Block) -> Array:
    """The diagonal of aᴴ b."""
    return (a.conj() * b).sum(axis=0)


class Forms(NamedTuple):
    """The diagonal of aᴴ b, and the size of the terms that may have cancelled in its first entry."""

    values: Array
    size: Array


def forms_of(a: Block, b: Block) -> Forms:
    return Forms(column_dots(a, b), abs(a[:, 0] * b[:, 0]).sum())


def adjoint(a: Array) -> Array:
    return a.conj().T if a.dtype.kind == "c" else a.T


def diagonal(a: Array) -> Array:
    """Of a square matrix. Unlike the gather of `jnp.diagonal`, it fuses with its neighbours on a CPU."""
    return lax.slice(a.ravel(), (0,), (a.size,), (len(a) + 1,))


def squared(a: Block) -> Block:
    """|a|², entry by entry."""
    return (a.conj() * a).real if a.dtype.kind == "c" else a * a


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def magnitude(a: Block, axis: int | None = None) -> Array:
    """The largest |entry|, or 1 where all vanish: a divisor that makes squaring safe."""
    largest = abs(lax.stop_gradient(a)).max(axis=axis, keepdims=axis is not None, initial=0)
    return jnp.where(largest == 0, 1, largest)


def norm(a: Block, axis: int | None = None) -> Block:
    """The Euclidean norm of all entries, or along an axis."""
    scale = abs(lax.stop_gradient(a)).max(axis=axis, keepdims=True, initial=0)
    length = each(jnp.sqrt, squared(_over(a, scale)).sum(axis=axis))
    return (scale[..., 0] if isinstance(scale, TreeArray) else scale.squeeze(axis)) * length


def _over(a: Block, scale: Block) -> Block:
    # A tiny floor would not do: XLA may multiply it by an earlier divisor, and get 0.
    return a / each(lambda scale: jnp.where(scale == 0, 1, scale), scale)


def norms(*vectors: Array) -> Array:
    """Of vectors of one length. Together they take no longer to compile than one."""
    return norm(jnp.stack(vectors), axis=1)


def pivots(vectors: Block, of: Block) -> Array:
    """The entries where `of` is largest. Of near ties the first counts, so that rounding does not decide."""
    sizes = abs(of)
    is_top = sizes >= (1 - epsilon(of.dtype) ** 0.5) * sizes.max(axis=0, initial=0)
    if not isinstance(vectors, TreeArray):
        return jnp.take_along_axis(vectors, jnp.argmax(is_top, axis=0, keepdims=True), axis=0)
    last = np.uint32(2**31)

    def first_top(leaf: Array, marks: Array) -> tuple[Array, Array]:
        # An argmax would need the leaf flat, and so gather it.
        axes, places = tuple(range(1, leaf.ndim)), jnp.where(marks, positions(leaf.shape[1:], 0)[1], last)
        first = jnp.min(places, axes, keepdims=True, initial=last)
        return first.ravel() < last, jnp.sum(jnp.where(places == first, leaf, 0), axes)

    has_top, entries = map(jnp.stack, zip(*map(first_top, vectors.leaves, is_top.leaves), strict=True))
    return jnp.take_along_axis(entries, jnp.argmax(has_top, axis=0, keepdims=True), axis=0)


def fixing_signs(vectors: Block) -> Array:
    """For each column, the factor that makes its largest entry real and positive."""
    return jnp.sign(pivots(vectors, vectors)).conj()


def is_hermitian(a: Array) -> Array:
    """To within what rounding in long sums, or in products at a low precision, can explain."""
    tolerance = max(epsilon(a.dtype) ** (1 / 3), 4 * coarseness(a.dtype))
    return jnp.max(jnp.abs(a - adjoint(a)), initial=0) <= tolerance * magnitude(a)


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of the Hermitian part, at any scale."""
    scale = magnitude(a)
    vectors, values = bare_eigh(a / scale)
    return scale * values, vectors


def bare_eigh(a: Array, **options: Any) -> tuple[Array, Array]:
    """`lax.linalg.eigh`. Beyond 256 rows, its default for a TPU takes ten times as long to compile."""
    plain: Any = partial(lax.linalg.eigh, **options)
    if not TPU_JACOBI[0] < a.shape[-1] <= TPU_JACOBI[1] or _target.platform.value in ("cpu", "gpu"):
        return plain(a)
    # A CPU lacks this method, even where a test has asked for the variants of a TPU.
    with _target.platform(None):
        return by_platform(
            a, tpu=partial(plain, implementation=lax.linalg.EighImplementation.JACOBI), default=plain
        )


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


def definite_root(a: Array, shift: Array, growth: int, span: float) -> tuple[Array, Array]:
    """`cholesky` with the first growing shift, below `span` times this one, that it accepts; and that shift.

    NaN if it accepts none.
    """
    tries = math.ceil(math.log(span, growth))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return cholesky(a, growth * state[1]), growth * state[1], state[2] + 1

    def in_turn() -> tuple[Array, Array]:
        start = jnp.full_like(a, jnp.nan), shift / growth, jnp.int32(0)
        return while_loop(lambda s: jnp.isnan(s[0][-1, -1]) & (s[2] < tries), attempt, start)[:2]

    def at_once() -> tuple[Array, Array]:
        shifts = shift * np.array([growth**power for power in range(tries)], shift.dtype)
        roots = jax.vmap(cholesky, (None, 0))(a, shifts)
        first = jnp.argmin(jnp.isnan(roots[:, -1, -1]))
        return roots[first], shifts[first]

    return in_turn() if len(a) > _MOST_BATCHED else by_platform(gpu=at_once, default=in_turn)


@jax.jit
def invert_upper(r: Array) -> Array:
    """The inverse of an upper triangular matrix."""

    def solved(r: Array) -> Array:
        return solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))

    return solved(r) if len(r) > _SMALL else by_platform(r, cpu=_joined_inverse, default=solved)


def _joined_inverse(r: Array) -> Array:
    k = len(r)

    # LAPACK's solver leaves threads spinning that slow the next large product by half. So join the inverses
    # of diagonal blocks pairwise instead: [[A, B], [0, D]]⁻¹ has the corner −A⁻¹ B D⁻¹.
    def join(level: Array, inverse: Array) -> Array:
        blocks = jnp.arange(k, dtype=jnp.int32) >> level
        corners = jnp.where(blocks[:, None] ^ blocks == 1, r, 0)
        return inverse - matmul(inverse, matmul(corners, inverse))

    inverse = fori_loop(jnp.int32(0), (k - 1).bit_length(), join, jnp.eye(k, dtype=r.dtype) / diagonal(r))
    # Joining multiplies the errors of the blocks. A Newton step makes r @ inverse as near I as a solver's.
    return inverse + matmul(inverse, jnp.eye(k, dtype=r.dtype) - matmul(r, inverse))
