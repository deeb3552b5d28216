"""Testing whether a matrix has low rank or is far from it, with a witness if it has not."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._internal._checks import (
    check_choice,
    check_count,
    check_key,
    check_level,
    check_rank,
    module_for,
)
from jaxsketch._internal._public import public
from jaxsketch._internal._renamed import renamed
from jaxsketch.fields import REALS, Field
from jaxsketch.fields._elimination import eliminate
from jaxsketch.local._sizes import MAX_READS, check_epsilon, check_reads
from jaxsketch.local._source import Source, draw_places, grid

_DEFAULT_TRIALS = 1000


class RankTest(NamedTuple):
    """The verdict of `rank_test`.

    Attributes:
        accepted: Whether no witness was found. It is false too if a traced entry was outside the field.
        rows: On rejection, rank + 1 rows; otherwise −1.
        columns: Likewise columns, which with those rows give an invertible submatrix.
        power: A matrix that is ε-far from this rank is rejected with at least this chance.
        num_reads: The entries read, counting repeats.
    """

    accepted: Array
    rows: Array
    columns: Array
    power: Array
    num_reads: Array


@public
@renamed(num_trials="num_samples")
def rank_test(
    key: Array,
    entries: Any,
    shape: tuple[int, int] | None,
    rank: int,
    epsilon: float = 0.01,
    field: Field = REALS,
    *,
    method: str = "adaptive",
    level: float = 0.99,
    num_samples: int | None = None,
    max_reads: int = MAX_READS,
) -> RankTest:
    """Tell a matrix of at most this rank from one that differs from all such in over a share ε of entries.

    The first kind is always accepted. For the second, a random row and column enlarge an invertible submatrix
    of size up to d with chance over ε, and d + 1 such steps give a witness. Over the reals a witness must be
    invertible to within the field's tolerance, so the power is approximate.

    Args:
        key: A JAX random key.
        entries: As for `reconstruct`, like `shape` and `field`.
        rank: The rank d.
        epsilon: The share ε.
        method: "adaptive" reads O(d² / ε) entries in d + 2 rounds (Li, Wang and Woodruff). "submatrix" reads
            O(d² / ε²) at once (Krauthgamer and Sasson). "oblivious" reads submatrices of size d + 1, each of
            which is a witness with chance over ε^(d + 1).
        level: The power to aim for.
        num_samples: Instead, the pairs of a row and a column to draw, or for "oblivious" the submatrices.
            That method takes at most 1,000 by default, so see `power`.
        max_reads: A test that would read more entries is refused at once.

    Returns:
        A `RankTest`.

    References:
        David, Goldenberg and Krauthgamer, "Local Reconstruction of Low-Rank Matrices and Subspaces", §1.5.
        Krauthgamer and Sasson, "Property testing of data dimensionality".
        Li, Wang and Woodruff, "Improved testing of low rank matrices".
    """
    key, source = check_key(key), Source("entries", entries, shape, field)
    check_choice("method", method, ("adaptive", "submatrix", "oblivious"))
    size, epsilon, level = check_rank(rank, source.shape) + 1, check_epsilon(epsilon), check_level(level)
    trials = (
        None
        if num_samples is None
        else check_count("num_samples", num_samples, 1 if method == "oblivious" else size)
    )
    trials, power = _plan(method, size, epsilon, level, trials)
    reads = {
        "adaptive": trials * (2 * size - 1) + size**2,
        "submatrix": trials**2,
        "oblivious": trials * size**2,
    }
    check_reads(reads[method], max_reads, "raise epsilon")

    rows, columns = draw_places(key, 0, source.shape, trials * (size if method == "oblivious" else 1))
    if method == "adaptive":
        rows, columns = _adapted(source, rows, columns, size)
    width = trials if method == "submatrix" else size
    rows, columns = (module_for(x).asarray(x).reshape(-1, width) for x in (rows, columns))
    (blocks,) = source.read(grid(rows, columns))
    accepted, rows, columns = _verdict(field, blocks, rows, columns, size)
    return RankTest(accepted, rows, columns, jnp.float32(power), jnp.int32(source.num_reads))


def _plan(method: str, size: int, epsilon: float, level: float, trials: int | None) -> tuple[int, float]:
    from scipy.special import bdtrc, nbdtrik

    if method != "oblivious":
        trials = trials or size + math.ceil(nbdtrik(level, size, epsilon))
        return trials, bdtrc(size - 1, min(trials, 2**31 - 1), epsilon)
    # The paper claims ε^d, but a sparse matrix of density ε needs d + 1 nonzeros in the submatrix.
    rate = -math.log1p(-max(epsilon**size, 1e-300))
    trials = trials or min(math.ceil(-math.log1p(-level) / rate), _DEFAULT_TRIALS)
    return trials, -math.expm1(-rate * trials)


def _adapted(source: Source, rows: Array, columns: Array, size: int) -> tuple[Any, Any]:
    """Eliminate on the diagonal of the sampled submatrix, reading only the rows and columns of the pivots."""
    (residual,) = source.read((rows, columns))
    left = right = jnp.zeros((size - 1, len(rows)), residual.dtype)
    places = []
    for step in range(size):
        pivot, i, j = _next_pivot(source.field, residual, rows, columns)
        places.append((i, j))
        if step < size - 1:
            lines = source.read((rows, j), (i, columns))
            residual, left, right = _deflated(source.field, residual, left, right, *lines, pivot, step)
    return tuple(module_for(places).stack(side) for side in zip(*places, strict=True))


@jax.jit
def _next_pivot(field: Field, residual: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    pivot = field._size(residual).argmax()
    return pivot, rows[pivot], columns[pivot]


@jax.jit
def _deflated(
    field: Field,
    residual: Array,
    left: Array,
    right: Array,
    column: Array,
    row: Array,
    pivot: Array,
    step: int,
) -> tuple[Array, Array, Array]:
    """`left` and `right` hold the eliminated columns and rows, at the sampled rows and columns."""
    column = field._subtract(column, field._dot(left, right[:, pivot, None]))
    row = field._subtract(row, field._dot(left[:, pivot, None], right))
    is_found = row[pivot] != 0
    column = jnp.where(is_found, field._divide(column, jnp.where(is_found, row[pivot], 1)), 0)
    return (
        field._subtract(residual, field._multiply(column, row)),
        left.at[step].set(column),
        right.at[step].set(row),
    )


@jax.jit(static_argnames="size")
def _verdict(
    field: Field, blocks: Array, rows: Array, columns: Array, size: int
) -> tuple[Array, Array, Array]:
    reduced = jax.vmap(lambda block: eliminate(field, block, steps=size))(lax.stop_gradient(blocks))
    ranks = (reduced.pivots >= 0).sum(1)
    best, is_valid = ranks.argmax(), field._is_defined(blocks).all()
    i, j = jax.tree.map(lambda x: x[best], reduced).leading(size)
    is_witness = (ranks[best] == size) & is_valid
    rows, columns = (jnp.where(is_witness, x, -1) for x in (rows[best, i], columns[best, j]))
    return ~is_witness & is_valid, rows, columns
