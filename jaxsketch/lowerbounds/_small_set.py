"""Small-set expansion of a regular graph, as the 2→q norm of a projector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import MAX_ENTRIES, check_between, is_traced, module_for
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowerbounds._input import as_mask, real_matrix


@pytree
class SmallSetProjector:
    """The top eigenspace of a graph's random walk. It is a pytree. Make one with `small_set_projector`.

    Attributes:
        matrix: The projector P onto the eigenvectors whose eigenvalues are `threshold` or more.
        dimension: Its rank.
        threshold: λ, as given.
    """

    matrix: Array
    dimension: Array
    _walk: Array
    threshold: float = static()

    def __repr__(self) -> str:
        return f"SmallSetProjector(shape={self.matrix.shape}, dimension={self.dimension})"

    @public
    def expansion(self, members: Any) -> Array:
        """The chance that a step from a random member leaves the set: truth values, or a list of vertices."""
        is_member = as_mask("members", members, len(self.matrix)).astype(self.matrix.dtype)
        return la.inner(is_member, la.matmul(self._walk, 1 - is_member)) / jnp.sum(is_member)

    @public
    def least_expansion(self, share: float, q: float = 4.0, norm: Any = None) -> Array:
        """No set of at most this share of the n vertices expands less. A value below 0 says nothing.

        It is 1 − λ − ε², with ε = ‖P‖_{2→q} · (share · n)^(1/2 − 1/q), by Theorem 5.3.1 of Ban, "Sketches and
        Traces". The norm is that of sums, as in `p_to_q_norm`, where the thesis takes means.

        Args:
            share: A Python number from 0 to 1.
            q: A Python number from 2 to infinity.
            norm: An upper bound on ‖P‖_{2→q}. By default it is interpolated between q = 2 and infinity, where
                the norm is known. `p_to_q_norm` gives a lower bound, and so an estimate that proves nothing.
        """
        share = check_between("share", share, 0, 1, may_equal=True)
        power = 1 - 2 / check_between("q", q, 2, math.inf, may_equal=True)
        squared = (
            jnp.max(jnp.diagonal(self.matrix)) ** power if norm is None else as_float_array("norm", norm) ** 2
        )
        return 1 - self.threshold - squared * (share * len(self.matrix)) ** power


@public
def small_set_projector(
    adjacency: Any, threshold: float = 0.5, *, max_entries: int = MAX_ENTRIES
) -> SmallSetProjector:
    """Turn the question whether all small sets of a graph expand into one on a 2→q norm.

    The indicator of a set that few edges leave lies near the range of P, and if the set is small it has a
    large q-norm for q > 2. Conversely, P has a small norm if small sets expand almost perfectly. So the norm
    is hard to approximate, if small-set expansion is; `norm_to_minimum` carries that on to low rank in ℓp.

    Args:
        adjacency: That of a regular graph: symmetric, 0 or more, and with equal row sums. A traced one that
            is not gives NaN. The result has no derivative.
        threshold: λ, a Python number between 0 and 1, both excluded. Eigenvalues within rounding of it count.
        max_entries: A sparse matrix with more entries, zeros included, is refused.

    Examples:
        >>> import numpy as np, jaxsketch as js
        >>> two_cliques = np.kron(np.eye(2), 1 - np.eye(8))
        >>> reduced = js.lowerbounds.small_set_projector(two_cliques, 0.25)
        >>> print(reduced.dimension, f"{reduced.least_expansion(1 / 8):.2f} {reduced.expansion([0, 1]):.2f}")
        2 0.25 0.86

    References:
        Barak, Brandão, Harrow, Kelner, Steurer and Zhou, "Hypercontractivity, sum-of-squares proofs, and
        their applications".
    """
    A = real_matrix("adjacency", adjacency, None, max_entries)
    if len(A) != A.shape[1] or not (is_traced(A) or _is_regular(np.asarray(A))):
        raise ValueError(
            f"adjacency, of shape {A.shape}, is not that of a regular graph: symmetric, 0 or more, and with "
            "equal row sums above 0. Self-loops can make up for low degrees."
        )
    return _small_set_projector(A, check_between("threshold", threshold, 0, 1))


def _is_regular(A: Any) -> Any:
    lib, degrees = module_for(A), A.sum(axis=1)
    slack = 16 * la.epsilon(A.dtype) * degrees.max()
    is_even = (degrees.max() - degrees.min() <= slack) & (lib.abs(A - A.T).max() <= slack)
    return is_even & (A.min() >= 0) & (degrees.min() > 0)


@jax.jit(static_argnums=1)
def _small_set_projector(A: Array, threshold: float) -> SmallSetProjector:
    A = lax.stop_gradient(A)
    walk = jnp.where(_is_regular(A), A / jnp.mean(jnp.sum(A, axis=1)), jnp.nan)
    values, vectors = la.eigh(walk)
    # Symmetric graphs have eigenvalues of just 1/2. To keep one that is a little lower leaves the bound true.
    is_kept = values >= threshold - 16 * len(A) ** 0.5 * la.epsilon(A.dtype)
    projector = la.matmul(vectors * is_kept, vectors.T) + 0 * walk
    return SmallSetProjector(projector, jnp.sum(is_kept, dtype=jnp.int32), walk, threshold)
