"""Several cores, whose vote corrects the errors that each makes alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.fields import REALS, Field
from jaxsketch.local._core import Core, line_places
from jaxsketch.local._cross import Cross, error_rate, predict
from jaxsketch.local._reconstruct import reconstruct
from jaxsketch.local._sizes import default_checks
from jaxsketch.local._source import Source, draw_places


@pytree
class Committee:
    """Cores that vote on each entry. The answers need not belong to a matrix of low rank.

    Attributes:
        cores: A `Core` whose arrays have a first axis for the members.
        error: The share of entries at which the vote differs from M, on a fresh sample. Where the vote is
            right, this is the share of M that is corrupt.
        stderr: The standard error of that measurement.
        num_reads: The entries that were read to make and to measure it.
    """

    cores: Core
    error: Array
    stderr: Array
    num_reads: Array

    def __repr__(self) -> str:
        return f"Committee({self.cores.field}, shape={self.cores.shape}, error={self.error})"

    @public
    def query(self, entries: Any, i: Any, j: Any) -> Array:
        """The commonest answer of the members, or in a tie the best member's. Otherwise as `Core.query`.

        It reads as many entries as all members together, and gives up the promise of low rank.
        """
        cores = self.cores
        if cores.rows.ndim != 2:
            raise ValueError("This is a stack of committees; use jax.vmap.")
        source = Source("entries", entries, cores.shape, cores.field)
        i, j, is_inside = source.places(i, j)
        return _vote(cores, *source.read(*line_places(cores.rows, cores.columns, i, j)), is_inside)


@public
def committee(
    key: Array,
    entries: Any,
    shape: tuple[int, int] | None,
    rank: int,
    epsilon: float = 0.01,
    field: Field = REALS,
    *,
    num_cores: int = 5,
    **options: Any,
) -> Committee:
    """Independent cores of M, which together recover the clean matrix almost everywhere.

    A core errs where one of the 2 · rank entries that it reads is corrupt. The members read different
    entries, so with scattered noise a majority seldom errs at once. No vote can restore a row or column that
    is itself mostly corrupt. Unlike those of one core, the answers need not form a matrix of low rank.

    Args:
        key: A JAX random key.
        entries: As for `reconstruct`, like `shape`, `rank`, `epsilon` and `field`.
        num_cores: The members. Over GF(2), take an odd number.
        **options: For `reconstruct`.

    Returns:
        A `Committee`.
    """
    key, source = check_key(key), Source("entries", entries, shape, field)
    keys = jax.random.split(key, check_count("num_cores", num_cores) + 1)
    members = [
        reconstruct(each, source.matrix, source.shape, rank, epsilon, field, **options) for each in keys[1:]
    ]
    cores = _best_first(members)
    i, j = draw_places(keys[0], 0, source.shape, options.get("num_checks") or default_checks(epsilon))
    left, right, checked = source.read(*line_places(cores.rows, cores.columns, i, j), (i, j))
    error, stderr = error_rate(
        field, _vote(cores, left, right, True), checked, cores._scale[0], (left, right)
    )
    return Committee(cores, error, stderr, cores.num_reads.sum(dtype=jnp.int32) + source.num_reads)


@jax.jit
def _best_first(members: list[Core]) -> Core:
    order = jnp.argsort(jnp.stack([core.error for core in members]))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[order], *members)


@jax.jit
def _vote(cores: Core, left: Array, right: Array, is_inside: Any) -> Array:
    field = cores.field
    answers = jax.vmap(predict, (None, 0, 0, 0))(field, Cross(cores._block, cores.inverse), left, right)
    support = jax.lax.map(lambda own: field._is_near(own, answers, cores._scale[0]).sum(0), answers)
    winner = jnp.take_along_axis(answers, support.argmax(0)[None], 0)[0]
    return field._only_if(is_inside, winner)
