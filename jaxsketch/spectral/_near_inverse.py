"""A preconditioner as an operator, which a user builds once for many solves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_key, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._layout import Layout
from jaxsketch.spectral._preconditioner import (
    Preconditioner,
    check_diagonal,
    known_diagonal,
    precondition,
)
from jaxsketch.spectral._solve import preconditioner_rank


@public
def preconditioner(
    key: Array,
    A: Any,
    shift: float | Array = 0.0,
    *,
    rank: int | None = None,
    diagonal: Any = None,
    like: Any = None,
) -> Operator:
    """A Nyström preconditioner for A + shift·I, to build once and pass to many calls of `solve`.

    With a rank of about twice Σ λ / (λ + shift) over A's eigenvalues λ, the expected condition number is
    below 28. It stays valid, if less good, as A and the shift change. It has no derivative.

    Args:
        key: A JAX random key.
        A: A positive semidefinite matrix: anything that `as_operator` takes.
        shift: A real number.
        rank: The products spent, and the vectors kept. By default 256, or as many as the memory budget
            allows; at most n/2.
        diagonal: The diagonal of A or an approximation, as in `logdet`.
        like: An example input, if A is a function.

    Returns:
        A positive definite operator near (A + shift·I)⁻¹.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> key, t = jax.random.key(0), jnp.linspace(0, 1, 500)
        >>> K = jnp.exp(-20 * (t - t[:, None]) ** 2)
        >>> P = js.spectral.preconditioner(key, K, 0.1, rank=20)
        >>> print(js.spectral.solve(key, K, jnp.sin(6 * t), 0.1, preconditioner=P).num_matvecs < 8)
        True

    References:
        Frangella, Tropp and Udell, "Randomized Nyström preconditioning".
    """
    key, op = check_key(key), square_operator("A preconditioner", A, like)
    inputs = lax.stop_gradient((op, check_real("shift", shift), check_diagonal(diagonal, op)))
    S = _build(key, *inputs, preconditioner_rank(op, rank))
    return _NearInverse(S, op._layouts[1], structure="psd")


@compiled("rank")
def _build(key: Array, op: Operator, shift: Array, diagonal: Operator | None, rank: int) -> Preconditioner:
    shift = jnp.asarray(shift, jnp.finfo(op.dtype).dtype)
    return precondition(key, op, shift, known_diagonal(op, diagonal), rank, False)


@pytree
class _NearInverse(Operator):
    S: Preconditioner
    layout: Layout | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.S.basis), len(self.S.basis)

    @property
    def dtype(self) -> np.dtype:
        return self.S.basis.dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.layout, self.layout

    def _apply(self, block: la.Block) -> la.Block:
        return self.S.solve(block)
