"""Principal component analysis."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, as_numbers, is_array_like
from jaxsketch._internal._checks import (
    check_count,
    check_key,
    check_positive,
    check_rank,
    is_scipy_sparse,
    is_traced,
    module_for,
    working_dtype,
)
from jaxsketch._internal._compile import compiled, is_plain
from jaxsketch._internal._frames import Labels, labels_of, matched_row
from jaxsketch._internal._padding import by_rows, head, on_device
from jaxsketch._internal._precision import is_narrowed, offset_columns
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._centred import centred, full_means, less
from jaxsketch.operators._rows import check_adjoint
from jaxsketch.operators.streams._stream import Stream, is_block_source, is_streamed
from jaxsketch.spectral.eigen._converged import MOST_RESTARTS, converged_triplets
from jaxsketch.spectral.eigen._streamed import SPARE, Solver, right_vectors

# A mean keeps its float64 if rounding it would move the rows by this share of their spread.
_MOVED = 2.0**-16
# The fewest entries to which new rows are padded: their product takes less than a call does.
_PADDED = 2**14
# So many components take about as long as one does, beside their compilation.
_FIRST_RANK = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PCA:
    """Principal components, largest first. It is a pytree.

    Attributes:
        components: Orthonormal rows, of shape (rank, d), each with its largest entry real and positive.
        explained_variance: The variance of the rows along each, with n − 1 as the divisor.
        explained_variance_ratio: Its share of the variance in all directions.
        mean: Of the rows. It is a NumPy array of float64 if JAX's precision would spoil it.
        residuals: For each component's singular value s and vectors, ‖C v − s u‖ / s or ‖Cᴴ u − s v‖ / s,
            whichever is not 0, where C is the centred matrix. It is NaN if no pass was left to find it.
        converged: Whether each component has met the tolerance at its own scale, as in `js.svd`.
    """

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    residuals: Array
    converged: Array
    _labels: Labels = dataclasses.field(default=None, repr=False, metadata={"static": True})

    @public
    def transform(self, X: Any, *, progress: bool = False) -> Array:
        """(X − mean) componentsᴴ, for one row or for rows in any form that `pca` takes.

        Named columns are matched to those of the fit.
        """
        if is_streamed(X, None, progress, self.components):
            stream = Stream(X, progress, labels=self._labels)
            self._check_width(stream.num_columns)
            return jnp.asarray(np.concatenate([self._on_host(rows) for rows in stream]))
        if is_scipy_sparse(X) and X.ndim == 2 and is_plain(self):
            self._check_width(X.shape[1])
            return on_device(self._on_host(X))
        if is_array_like(X):
            X = as_numbers("X", matched_row("X", X, self._labels))
            self._check_width(X.shape[-1] if X.ndim else 0)
            # A masked array keeps its mask, and is refused.
            is_exact = isinstance(X, np.ndarray) and isinstance(self.mean, np.ndarray)
            rows = as_float_array("X", X - self.mean if is_exact else X)
            model = 0 if is_exact else self.mean, self.components
            if rows.ndim != 2:
                return _scores(model, rows)
            return by_rows(_scores, model, rows, least=max(1, _PADDED // rows.shape[1]))
        self._check_width((op := as_operator(X)).shape[1])
        return _operator_scores(op, self.mean, self.components)

    @public
    def inverse_transform(self, scores: Any) -> Array:
        """scores @ components + mean: the rows as far as the components explain them."""
        scores, rank = as_float_array("scores", scores), len(self.components)
        if scores.shape[-1:] != (rank,):
            raise ValueError(
                f"scores has shape {scores.shape}; pass {rank} for each row, as transform gives."
            )
        rows: Any = la.matmul(scores, self.components)
        return (
            np.asarray(rows) if isinstance(self.mean, np.ndarray) and not is_traced(rows) else rows
        ) + self.mean

    def _on_host(self, rows: Any) -> np.ndarray:
        mean, basis = np.asarray(self.mean), np.asarray(self.components).conj().T
        if isinstance(rows, np.ndarray):
            return ((rows - mean) @ basis).astype(basis.dtype)
        wide = basis.astype(np.result_type(basis, float))
        return (rows @ wide - mean @ wide).astype(basis.dtype)

    def _check_width(self, width: int) -> None:
        if self.components.ndim != 2:
            raise ValueError(f"This is a stack of results, of shape {self.components.shape}; use jax.vmap.")
        if width != self.components.shape[1]:
            raise ValueError(f"X has {width} columns, but the components have {self.components.shape[1]}.")


@jax.jit
def _scores(model: tuple[Array, Array], rows: Array) -> Array:
    mean, components = model
    return la.matmul(rows - mean, la.adjoint(components))


@jax.jit
def _operator_scores(op: Operator, mean: Array, components: Array) -> Array:
    return op._matmat(la.adjoint(components)) - la.matmul(mean, la.adjoint(components))


@public
def pca(
    key: Array,
    A: Any,
    rank: int | float,
    *,
    rtol: float | Array = 1e-3,
    max_restarts: int = MOST_RESTARTS,
    fallback: bool = True,
    progress: bool = False,
    like: Any = None,
) -> PCA:
    """The `rank` directions in which the rows of A vary most.

    The columns are centred, but not scaled. A sparse matrix or an operator is centred within each product,
    and so stays as it is. Block Lanczos restarts until every residual meets the tolerance. Each variance is
    then within a share 2 · rtol of a true one, and far closer if it stands apart from the others. That holds
    for columns of very different scales too, up to a ratio of about 1e10 in float32.

    A large memory map, or an iterable of blocks of rows, is read on the host in memory that does not grow
    with the rows. An iterator is read once; beyond 4,096 columns that is an approximation, and not
    `converged`.

    First derivatives are as for `js.svd`.

    Args:
        key: A JAX random key.
        A: A row for each sample: anything that `as_operator` takes, with an adjoint; or blocks of rows.
        rank: How many components; or a share between 0 and 1, for the fewest that explain so much of the
            variance. That takes several fits, outside jit.
        rtol: The accepted residual of each component, as a share of its singular value.
        max_restarts: The most restarts, or further passes over blocks of rows.
        fallback: As for `js.svd`.
        progress: Show a bar for each pass over a memory map or over blocks.
        like: An example input, if A is a function.

    Returns:
        A `PCA`. An A that is not finite gives NaN; `js.lowrank.complete` fills missing entries.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = 10 + jnp.outer(jnp.array([-1, 0, 1]), jnp.array([3, 4]))
        >>> found = js.spectral.pca(jax.random.key(0), A, 1)
        >>> print(*(f"{x:.2f}" for x in (*found.components[0], *found.explained_variance)))
        0.60 0.80 25.00
        >>> print(f"{found.transform([13, 14])[0]:.2f}")
        5.00
    """
    key, rtol = check_key(key), check_positive("rtol", rtol)
    restarts = check_count("max_restarts", max_restarts, 0)
    if isinstance(rank, float | np.floating) and 0 < rank < 1:
        options = {"rtol": rtol, "max_restarts": restarts, "fallback": fallback, "progress": progress}
        fit = partial(pca, key, A, **options, like=like)
        return _explaining(float(rank), fit, _shape(A, like, rank), rtol)
    rank = check_count("rank", rank)
    solve = partial(converged_triplets, key, rank=rank, rtol=rtol, restarts=restarts, fallback=fallback)
    if is_streamed(A, like, progress, key, rtol):
        return _of_stream(key, Stream(A, progress), Solver(solve, rank, rank + SPARE, restarts + 1, rtol))
    shift, labels = None, labels_of(A)
    if (
        is_scipy_sparse(A)
        and A.ndim == 2
        and is_narrowed(np.ones(1, A.dtype), dtype := working_dtype(A.dtype))
    ):
        full = np.flatnonzero(means := full_means(A))
        if full.size and offset_columns(A.tocsr()[:, full].toarray(), dtype)[0].size:
            A, shift = less(A, means), means
    elif is_array_like(A) and (numbers := as_numbers("A", A)).ndim == 2:
        dtype = working_dtype(numbers.dtype)
        if is_narrowed(numbers, dtype) and offset_columns(numbers, dtype)[0].size:
            shift = np.asarray(numbers.mean(axis=0))
            A = numbers - shift
    op = as_operator(A, like)
    check_adjoint(op, "PCA")
    check_rank(rank, op.shape)
    _check_rows(op.shape[0])
    op, mean, length = _centred(op)
    (v, s, _), residuals, is_met = solve(op.H)
    found = _as_pca(s, v, residuals, is_met, mean, length, float(op.shape[0]))
    if shift is not None and is_scipy_sparse(A):
        shift = shift + module_for(mean).asarray(mean)
    return dataclasses.replace(found, mean=found.mean if shift is None else shift, _labels=labels)  # type: ignore[arg-type]


def _shape(A: Any, like: Any, share: float) -> tuple[int, ...]:
    if isinstance(A, Iterator):
        raise ValueError(f"rank={share} takes several fits, but an iterator is read once; pass a list.")
    if is_block_source(A, like):
        stream = Stream(A, False)
        return sum(rows.shape[0] for rows in stream), stream.num_columns
    return as_operator(A, like).shape if callable(A) else np.shape(A)


def _explaining(share: float, fit: Callable[[int], PCA], shape: tuple[int, ...], rtol: Any) -> PCA:
    rank = min(_FIRST_RANK, *shape)
    while True:
        if is_traced((found := fit(rank)).converged):
            raise ValueError(f"rank={share} is found on the host; under jit, vmap or grad, pass an integer.")
        totals = np.cumsum(ratios := np.asarray(found.explained_variance_ratio, float))
        if not (ratios[-1] > 0 and totals[-1] < share) or rank == min(shape):
            break
        # No further component explains more than the last.
        rank = min(max(4 * rank, int(rank + 2 * (share - totals[-1]) / ratios[-1])), *shape)
    count = min(1 + int(np.sum(totals < share)), max(1, int(np.sum(ratios > 0))))
    names = "components", "explained_variance", "explained_variance_ratio", "residuals"
    found = dataclasses.replace(found, **{name: head(getattr(found, name), count) for name in names})
    # What was dropped, such as the variance 0 of a constant column, need not have converged.
    return dataclasses.replace(found, converged=found.converged | np.all(np.asarray(found.residuals) <= rtol))


def _check_rows(count: int) -> None:
    if count < 2:
        raise ValueError("A has one row, which has no variance; pass a row for each sample.")


@compiled()
def _as_pca(s: Array, v: Array, residuals: Array, is_met: Array, mean: Array, length: Array, n: float) -> PCA:
    variances, shares = (s / jnp.sqrt(n - 1)) ** 2, (s / jnp.where(length == 0, 1, length)) ** 2
    residuals = lax.stop_gradient(residuals / jnp.where(s == 0, 1, s))
    return PCA(la.adjoint(v), variances, shares, mean, residuals, jnp.all(is_met))


_centred = compiled()(centred)


def _of_stream(key: Array, stream: Stream, solver: Solver) -> PCA:
    (s, v, residuals, is_met), moments = right_vectors(key, stream, solver, True)
    _check_rows(moments.count)
    dtype, length = working_dtype(stream.dtype), np.sqrt(max(moments.squares, 0))
    real = np.finfo(dtype).dtype
    vectors, mean = jnp.asarray(v.astype(dtype)), moments.mean.astype(dtype)
    parts = s.astype(real), vectors * la.fixing_signs(vectors), residuals.astype(real), is_met, mean
    found = _as_pca(*parts, real.type(length), float(moments.count))
    found = dataclasses.replace(found, _labels=stream.labels)
    is_spoiled = np.linalg.norm(moments.mean - mean) * np.sqrt(moments.count) > _MOVED * s[-1]
    return dataclasses.replace(found, mean=moments.mean) if is_spoiled and stream.dtype != dtype else found
