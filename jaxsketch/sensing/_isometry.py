"""The restricted isometry constant: the least δ with |‖S x‖² − ‖x‖²| ≤ δ ‖x‖² for all k-sparse x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._rows import as_array, check_adjoint, dense_matrix, take_columns
from jaxsketch.operators.matrices._dense import from_dense

_MOST_ENTRIES = 2**27
_BATCHES = la.search_batches(2**22, most_on_cpu=2**14)
_CLIMBERS = 16
_MOST_STEPS = 30


class Isometry(NamedTuple):
    """A `constant` that the columns in `support` attain. If `is_exact`, no others have a larger one."""

    constant: float
    support: np.ndarray
    is_exact: bool


@public
def rip_constant(
    S: Any, sparsity: int, *, max_candidates: int = 10**7, progress: bool = False, like: Any = None
) -> Isometry:
    """The restricted isometry constant of S, from every set of `sparsity` columns.

    It is the least δ with (1 − δ) ‖x‖² ≤ ‖S x‖² ≤ (1 + δ) ‖x‖² for all x with so many nonzeros. There are
    C(n, sparsity) sets, so this suits small cases only. It is a host driver, and cannot run under `jit`.

    Args:
        S: A sketch, or anything that `as_operator` takes.
        sparsity: The most nonzeros of x.
        max_candidates: More sets than this are refused at once; `rip_lower_bound` samples them.
        progress: Show a progress bar.
        like: An example input, if S is a function.

    Examples:
        >>> import jaxsketch as js
        >>> found = js.sensing.rip_constant([[1, 0, 0.6], [0, 1, 0.8]], 2)
        >>> print(f"{found.constant:.1f}", found.support)
        0.8 [1 2]
    """
    op = operator_of("S", S, like)
    space = _supports(op, sparsity)
    search.check_size(space.count, max_candidates)
    best = _search(op, space, max_candidates=max_candidates, progress=progress)
    return _result(-best.scores[0], best.candidates[0], True)


@public
def rip_lower_bound(
    key: Array, S: Any, sparsity: int, num_samples: int = 10_000, *, progress: bool = False, like: Any = None
) -> Isometry:
    """A lower bound on `rip_constant`, which may be far below it: no sample can certify an isometry.

    The worst of `num_samples` random sets of columns are made worse by a truncated power method. If there are
    no more sets than that, all are tried. It is a host driver, and cannot run under `jit`.

    References:
        Yuan and Zhang, "Truncated power method for sparse eigenvalue problems".
    """
    key, op, count = check_key(key), operator_of("S", S, like), check_count("num_samples", num_samples)
    check_adjoint(op, "The search")
    space = _supports(op, sparsity)
    if space.count <= count:
        return rip_constant(op, sparsity, max_candidates=count, progress=progress)
    best = _search(
        op, space, keep=_CLIMBERS, num_samples=count, key=key, max_candidates=count, progress=progress
    )
    constants, supports = jax.device_get(_climb(op, best.candidates))
    return _result(constants.max(), supports[constants.argmax()], False)


def _supports(op: Operator, sparsity: int) -> search.Space:
    if check_count("sparsity", sparsity) > op.shape[1]:
        raise ValueError(f"sparsity={sparsity} is more than the {op.shape[1]} columns of S.")
    return search.combinations(op.shape[1], sparsity)


def _result(constant: Any, support: np.ndarray, is_exact: bool) -> Isometry:
    return Isometry(float(constant) if np.isfinite(constant) else np.nan, np.sort(support), is_exact)


def _search(op: Operator, space: search.Space, **options: Any) -> search.Best:
    (m, n), k = op.shape, space.width
    if max(m, n) * n <= _MOST_ENTRIES:
        return search.minimize(_from_gram, space, _gram(op), batch_size=_BATCHES.size(k**2), **options)
    if m * n <= _MOST_ENTRIES:
        op = from_dense(as_array(op))
    rows = m if dense_matrix(op) is not None else max(m, n)
    return search.minimize(_from_columns, space, op, batch_size=_BATCHES.size(k * rows), **options)


@jax.jit
def _gram(op: Operator) -> Array:
    return la.inner(*[as_array(op)] * 2)


def _score(gram: Array) -> Array:
    """Minus the constant of one set; one that is not finite wins, so that it shows."""
    values = jnp.linalg.eigvalsh(gram)
    return jnp.where(jnp.all(jnp.isfinite(gram)), jnp.minimum(values[0] - 1, 1 - values[-1]), -jnp.inf)


def _from_gram(support: Array, gram: Array) -> Array:
    return _score(gram[support[:, None], support])


def _from_columns(support: Array, op: Operator) -> Array:
    return _score(la.inner(*[take_columns(op, support)] * 2))


@jax.jit
def _climb(op: Operator, starts: Array) -> tuple[Array, Array]:
    def climb(start: tuple[Array, Array]) -> tuple[Array, Array]:
        support, end = start

        def step(support: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            columns = take_columns(op, support)
            gram = la.inner(columns, columns)
            values, vectors = la.eigh(gram)
            pulls = op.H._matvec(la.matmul(columns, vectors[:, end]))
            # Beside the support's own entries, those that a step of the power method on SᴴS − I would give.
            sizes = jnp.abs(pulls).at[support].set(jnp.abs((values[end] - 1) * vectors[:, end]))
            return lax.top_k(sizes, len(support))[1], (-_score(gram), support)

        constants, supports = la.scan(step, support, length=_MOST_STEPS)[1]
        return jnp.max(constants), supports[jnp.argmax(constants)]

    ends = jnp.repeat(jnp.array([0, -1]), len(starts))
    return lax.map(climb, (jnp.tile(starts, (2, 1)), ends))
