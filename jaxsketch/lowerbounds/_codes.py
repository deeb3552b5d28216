"""The minimum distance of a linear code, and rank d − 1 over a finite field."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import MAX_ENTRIES, check_entries
from jaxsketch._internal._public import public
from jaxsketch.fields import GF, FiniteField
from jaxsketch.fields._finite import check_finite
from jaxsketch.lowerbounds._hyperplane import check_columns, check_normal
from jaxsketch.lowrank import DiscreteFactorization
from jaxsketch.lowrank.finite._input import Symbols
from jaxsketch.lowrank.finite._result import as_result

_MOST_BASES = 16
_BATCHES = la.search_batches(2**20, most_on_cpu=2**16)
# Rounds this small are made before the size of the search is judged, since they usually shrink it.
_CHEAP = 10**6


class Codeword(NamedTuple):
    """A `word` = `message` @ generator, whose `distance` nonzero entries are the fewest of any but 0."""

    distance: int
    word: np.ndarray
    message: np.ndarray


class _Basis(NamedTuple):
    """`words` = `messages` @ generator are the identity on k columns; earlier bases use `shared` of them."""

    words: np.ndarray
    messages: np.ndarray
    shared: int


@public
def minimum_distance(
    generator: Any,
    field: FiniteField = GF(2),
    *,
    max_candidates: int = search.MAX_CANDIDATES,
    progress: bool = False,
) -> Codeword:
    """The exact minimum distance of the code that the rows of `generator` span, with a word that has it.

    The method is Brouwer and Zimmermann's. The generator is made the identity on several sets of columns.
    Once all combinations of w rows of each are seen, any other word has over w nonzeros in each set, and the
    search ends when that adds up to the best word's. This is a host driver, and cannot run under `jit`.

    Args:
        generator: A matrix over the field. Its rows may be dependent.
        field: `js.fields.GF(q)`.
        max_candidates: A search of more words is refused, with the bounds that the first rounds give.
        progress: Show a progress bar for each round.

    Examples:
        >>> import numpy as np, jaxsketch as js
        >>> hamming = [np.roll([1, 1, 0, 1, 0, 0, 0], shift) for shift in range(4)]
        >>> js.lowerbounds.minimum_distance(hamming).distance
        3
    """
    G = check_finite(field)._checked("generator", generator)
    search.check_on_host(G)
    if G.ndim != 2 or not G.any():
        raise ValueError(f"generator has shape {G.shape}; pass a matrix with an entry that is not 0.")
    check_entries(len(G), sum(G.shape), MAX_ENTRIES, "pass independent rows, from field.row_reduce")
    bases = _bases(np.asarray(G), field)
    k, best, spent = len(bases[0].words), _lightest_row(bases), 0
    for weight in range(2, k + 1):
        if _bound(bases, weight - 1) >= best.distance:
            break
        bases = min(
            (bases[:count] for count in range(1, len(bases) + 1)),
            key=lambda kept: _planned(kept, field, weight, best.distance),
        )
        space = search.product(search.combinations(k, weight), *[field.order - 1] * (weight - 1))
        if (count := space.count * len(bases)) > min(_CHEAP, max_candidates - spent):
            remedy = f"be content with a distance from {_bound(bases, weight - 1)} to {best.distance}"
            search.check_size(spent + _planned(bases, field, weight, best.distance), max_candidates, remedy)
        spent += count
        found = _lightest_sum(bases, field, space, _bound(bases, weight - 1), progress)
        best = min(best, found, key=lambda word: word.distance)
    return best


def _bases(G: np.ndarray, field: FiniteField) -> list[_Basis]:
    """Each takes as many of its pivots as it can from the columns that none before has."""
    (rows, n), bases = G.shape, list[_Basis]()
    is_used = np.zeros(n, bool)
    while len(bases) < _MOST_BASES:
        order = np.argsort(is_used, kind="stable")
        form = jax.device_get(field.row_reduce(np.hstack([G[:, order], np.eye(rows, dtype=G.dtype)])))
        pivots = order[form.columns[form.columns < n]]
        if is_used[pivots].all():
            break
        reduced = form.matrix[: len(pivots)]
        bases.append(_Basis(reduced[:, np.argsort(order)], reduced[:, n:], int(is_used[pivots].sum())))
        is_used[pivots] = True
    return bases


def _bound(bases: list[_Basis], weight: int) -> int:
    """The fewest nonzeros of a word that is no combination of so many rows of any basis."""
    return sum(max(0, weight + 1 - basis.shared) for basis in bases)


def _planned(bases: list[_Basis], field: FiniteField, first: int, distance: int) -> int:
    """The words to try, from round `first` on, to prove that none is lighter than `distance`."""
    k = len(bases[0].words)
    rounds = [w for w in range(first, k + 1) if _bound(bases, w - 1) < distance]
    return len(bases) * sum(math.comb(k, w) * (field.order - 1) ** (w - 1) for w in rounds)


def _lightest_row(bases: list[_Basis]) -> Codeword:
    return _lightest(np.vstack([b.words for b in bases]), np.vstack([b.messages for b in bases]))


def _lightest(words: np.ndarray, messages: np.ndarray) -> Codeword:
    weights = np.count_nonzero(words, axis=1)
    return Codeword(int(weights.min()), words[weights.argmin()], messages[weights.argmin()])


def _lightest_sum(
    bases: list[_Basis], field: FiniteField, space: search.Space, enough: int, progress: bool
) -> Codeword:
    """A candidate is w rows, and the coefficients less 1 of all but the first."""
    table = np.stack([basis.words for basis in bases], axis=1)
    if field.order == 2:
        packed = np.packbits(np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % 32))), axis=2)
        table = np.ascontiguousarray(packed).view(np.uint32)
    best = search.minimize(
        _weight,
        space,
        table,
        field,
        good_enough=enough,
        batch_size=_BATCHES.size(table[0].size),
        max_candidates=space.count,
        progress=progress,
    )
    rows, coefficients = np.split(best.candidates[0], [(space.width + 1) // 2])
    combination = np.zeros(len(table), np.int32)
    combination[rows] = [1, *(coefficients + 1)]
    sums = [np.asarray(field.matmul(combination, np.hstack(basis[:2]))) for basis in bases]
    return _lightest(*np.hsplit(np.stack(sums), [bases[0].words.shape[1]]))


def _weight(candidate: Array, table: Array, field: FiniteField) -> Array:
    count = (len(candidate) + 1) // 2
    word = table[candidate[0]]
    for place in range(1, count):
        row = table[candidate[place]]
        word = (
            word ^ row
            if field.order == 2
            else field._add(word, field._multiply(candidate[count + place - 1] + 1, row))
        )
    return jnp.min(
        jnp.sum(lax.population_count(word) if field.order == 2 else word != 0, axis=1, dtype=jnp.int32)
    )


@public
def discrete_hyperplane(
    A: Any, field: FiniteField = GF(2), *, max_candidates: int = search.MAX_CANDIDATES, progress: bool = False
) -> DiscreteFactorization:
    """The best fit of rank d − 1 to d columns over a finite field, exactly.

    By Lemma 2.2.3 of Ban, "Sketches and Traces", its wrong entries are as many as the minimum distance of the
    code that A's columns span, or none if they are dependent. The options are those of `minimum_distance`.
    This is a host driver, and cannot run under `jit`.
    """
    A = check_finite(field)._checked("A", A)
    search.check_on_host(A)
    check_columns(A.shape)
    kernel = field.null_space(A)
    if kernel.dimension:
        return discrete_fit_from_normal(A, kernel.basis[0], field)
    lightest = minimum_distance(A.T, field, max_candidates=max_candidates, progress=progress)
    return discrete_fit_from_normal(A, lightest.message, field)


@public
def discrete_fit_from_normal(A: Any, normal: Any, field: FiniteField = GF(2)) -> DiscreteFactorization:
    """Change one entry in each row a of A with a · x ≠ 0, so that all rows are orthogonal to the normal x.

    The fit has rank d − 1, and its `loss` is the number of nonzeros of A x. `normal_from_fit` goes back.
    """
    A, normal = check_finite(field)._checked("A", A), check_finite(field)._checked("normal", normal)
    check_columns(A.shape)
    check_normal(normal, A.shape)
    return _discrete_fit_from_normal(field, A, normal)


@jax.jit
def _discrete_fit_from_normal(field: FiniteField, A: Array, x: Array) -> DiscreteFactorization:
    # All columns are kept but one in which x is not 0, and that one follows from the others.
    changed, places = jnp.argmax(x != 0), jnp.arange(len(x), dtype=jnp.int32)
    kept = places[:-1] + (places[:-1] >= changed)
    factors = field._negative(field._divide(x[kept], jnp.maximum(x[changed], 1)))
    right = jnp.where(places == changed, factors[:, None], places == kept[:, None])
    is_valid = (A >= 0).all() & (x >= 0).all() & x.any()
    return as_result(field, Symbols(A, is_valid), A[:, kept].T, right, True, 0)
