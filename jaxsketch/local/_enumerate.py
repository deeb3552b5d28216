"""Algorithm 1 of David, Goldenberg and Krauthgamer: try every core within a sampled submatrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_count
from jaxsketch.fields import Field
from jaxsketch.local._cross import make_cross, misfit, predict
from jaxsketch.local._sizes import affordable_sample_size, core_sizes, num_cores

_BATCHES = la.search_batches(2**20)
# By default the enumeration judges this many cores, on this many entries each.
_DEFAULT_CORES, _DEFAULT_JUDGES = 200_000, 500


class Evidence(NamedTuple):
    """M[R, C], and for the checked places (i, j) all of M[i, C], M[R, j] and M[i, j]."""

    sample: Array
    left: Array
    right: Array
    entries: Array
    scale: Array


def planned(
    rank: int,
    epsilon: float,
    gap: float | None,
    size: int | None,
    num_checks: int | None,
    max_candidates: int,
) -> tuple[int, int]:
    """The side of the sample, and the entries to judge by. A search that is too large is refused."""
    size = size or affordable_sample_size(rank, epsilon, gap, min(_DEFAULT_CORES, max_candidates))
    count = num_cores(size, core_sizes(rank, gap))
    search.check_size(count, max_candidates, 'lower sample_size, or use method="greedy"')
    return size, _DEFAULT_JUDGES if num_checks is None else check_count("num_checks", num_checks)


def best_core(
    field: Field, evidence: Evidence, sizes: range, max_candidates: int
) -> tuple[np.ndarray, np.ndarray, np.int32]:
    """As `grow` returns it. The best core wins, where the paper takes the first that is good enough."""
    chosen, least = np.zeros((2, sizes[-1]), np.int32), float(_score_of_zero(field, evidence))
    found = 0
    for size in sizes:
        if least == 0:
            break
        subsets = search.combinations(len(evidence.sample), size)
        best = search.minimize(
            _score,
            search.product(subsets, subsets),
            field,
            evidence,
            good_enough=0,
            batch_size=_BATCHES.size(size * len(evidence.entries)),
            max_candidates=max_candidates,
        )
        if len(best.scores) and best.scores[0] < least:
            chosen[:, :size], least, found = best.candidates[0].reshape(2, size), best.scores[0], size
    return chosen[0], chosen[1], np.int32(found)


@jax.jit
def _score_of_zero(field: Field, evidence: Evidence) -> Array:
    return misfit(field, evidence.entries, evidence.entries, evidence.scale)[1]


def _score(candidate: Array, field: Field, evidence: Evidence) -> Array:
    rows, columns = candidate.reshape(2, -1)
    cross = make_cross(field, evidence.sample[rows[:, None], columns], len(rows))
    residual = field._subtract(
        evidence.entries, predict(field, cross, evidence.left[columns], evidence.right[rows])
    )
    score = misfit(field, residual, evidence.entries, evidence.scale)[1]
    return jnp.where(field._is_defined(cross.inverse).all(), score, jnp.nan)
