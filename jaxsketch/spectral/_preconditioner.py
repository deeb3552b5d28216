"""A preconditioner for A + shift·I from its diagonal, a Nyström approximation F Fᴴ of A, or both.

With both, the diagonal is that of A − F Fᴴ + shift·I. Scaling by A's own would scatter the cluster of
eigenvalues at the shift, on which the Nyström preconditioner relies.

See Frangella, Tropp and Udell, "Randomized Nyström preconditioning".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_real
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import FEWEST_STORED, storage_limit
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._entries import real_diagonal
from jaxsketch.operators._rows import check_adjoint
from jaxsketch.operators.matrices._diagonal import diagonal_for

_TRIAL_PROBES = 4
# A basis is worth its products if the effective rank is at most this multiple of its size.
_WORTHWHILE = 2
# The vectors' room that each of its columns takes while it is built, and that each column of a solve takes.
_COPIES, SOLVE_COPIES = 6, 8


class Links(NamedTuple):
    """A real matrix B that is strictly triangular in some order. Column i of these gives its row i."""

    places: Array
    weights: Array

    def residuals(self, block: la.Block) -> la.Block:
        """(I − B) block."""
        return la.scan(lambda rest, b: (rest - b.weights[:, None] * block[b.places], None), block, self)[0]

    def transposed_residuals(self, block: la.Block) -> la.Block:
        return la.scan(
            lambda rest, b: (rest.at[b.places].add(-b.weights[:, None] * block), None), block, self
        )[0]


class Given(NamedTuple):
    """The user's own: an operator near (A + shift·I)⁻¹, or a factor G of one, G Gᴴ, with log |det G|."""

    inverse: Operator | None = None
    factor: Operator | None = None
    logdet: Any = 0.0

    def solve(self, block: la.Block) -> la.Block:
        if self.factor is not None:
            return self.factor._matmat(self.factor.H._matmat(block))
        return block if self.inverse is None else self.inverse._matmat(block)


def check_preconditioner(preconditioner: Any, op: Operator) -> Given | None:
    if preconditioner is None:
        return None
    is_pair = (
        isinstance(preconditioner, tuple) and len(preconditioner) == 2 and not np.ndim(preconditioner[1])
    )
    layout = op._layouts[1]
    like = jax.ShapeDtypeStruct(op.shape[1:], op.dtype) if layout is None else layout.example(op.dtype)
    given = operator_of("preconditioner", preconditioner[0] if is_pair else preconditioner, like)
    if given.shape != op.shape or (given.dtype.kind == "c" and op.dtype.kind != "c"):
        raise ValueError(
            f"preconditioner is {given.dtype} of shape {given.shape}; pass one near the inverse of the "
            f"{op.dtype} matrix of shape {op.shape}."
        )
    if not is_pair:
        return Given(given)
    check_adjoint(given, "A preconditioner's factor")
    return Given(None, given, check_real("preconditioner[1]", preconditioner[1]))


class Preconditioner(NamedTuple):
    """S = (I − Bᵀ) diag(scales) (I + U diag(factors − 1) Uᴴ), such that M = Sᴴ (A + shift·I) S is near I.

    A given factor takes the place of all that. A given inverse serves only the solves, and goes without B.
    """

    scales: la.Block
    basis: la.Block  # U, orthonormal or 0
    factors: Array
    has_basis: Array
    noise: Array  # the rounding error of a product with M, beyond ε times its size
    num_matvecs: Array
    links: Links | None = None  # B
    given: Given | None = None

    def apply(self, block: la.Block) -> la.Block:
        if self.given is not None and self.given.factor is not None:
            return self.given.factor._matmat(block)
        block = self.scales[:, None] * self._stretch(block, self.factors)
        return block if self.links is None else self.links.transposed_residuals(block)

    def apply_adjoint(self, block: la.Block) -> la.Block:
        if self.given is not None and self.given.factor is not None:
            return self.given.factor.H._matmat(block)
        block = block if self.links is None else self.links.residuals(block)
        return self._stretch(self.scales[:, None] * block, self.factors)

    def solve(self, block: la.Block) -> la.Block:
        """S Sᴴ block, which is near (A + shift·I)⁻¹ block."""
        # In one step, with factors², the large directions would be lost to rounding.
        return self.apply(self.apply_adjoint(block)) if self.given is None else self.given.solve(block)

    def solve_whitened(self, block: la.Block) -> la.Block:
        """Near M⁻¹ block."""
        if self.given is None or self.given.inverse is None:
            return block
        inverse = self._replace(scales=1 / self.scales, factors=1 / self.factors)
        return inverse.apply_adjoint(self.given.solve(inverse.apply(block)))

    @property
    def logdet(self) -> Array:
        """log det(A + shift·I) − log det M."""
        # Like terms round alike in a sum, but their differences from the mean do not add up.
        parts = (la.each(jnp.log, part) for part in (self.scales, self.factors) if len(part))
        own: Any = sum(float(len(logs)) * logs.mean() + (logs - logs.mean()).sum() for logs in parts)
        return -2 * (own if self.given is None else own + jnp.asarray(self.given.logdet, own.dtype))

    def _stretch(self, block: la.Block, factors: Array) -> la.Block:
        def stretched() -> la.Block:
            return block + la.matmul(self.basis, (factors - 1)[:, None] * la.inner(self.basis, block))

        return la.when(self.has_basis, stretched, block) if self.basis.size else block


def shifted_product(op: Operator, shift: Array, block: la.Block) -> la.Block:
    """With A + diag(shift), for one shift or one for each row."""
    return op._matmat(block) + shift[..., None] * block


def preconditioned_product(op: Operator, shift: Array, S: Preconditioner, block: la.Block) -> la.Block:
    return S.apply_adjoint(shifted_product(op, shift, S.apply(block)))


def has_low_rank(n: float, rank: int, probes: la.Block, products: la.Block) -> Array:
    """Whether (tr A)² / ‖A‖²_F is small beside `rank`, judging by isotropic probes of unit length."""
    cosine = jnp.sum(la.column_dots(probes, products).real) / la.norm(products)
    return float(n) * cosine**2 < _WORTHWHILE * rank * probes.shape[1]


def check_diagonal(diagonal: Any, op: Operator) -> Operator | None:
    return None if diagonal is None else diagonal_for("diagonal", diagonal, op)


def known_diagonal(op: Operator, given: Operator | None) -> la.Block | None:
    diagonal = real_diagonal(op if given is None else given)
    return None if diagonal is None else la.in_form(diagonal, op._rows).astype(jnp.finfo(op.dtype).dtype)


def affordable_rank(op: Operator, max_stored_matvecs: Any = None, columns: int = 1) -> int:
    """The largest that the memory budget allows beside a solve for so many columns, or 0 if that is few."""
    rank = storage_limit(op, max_stored_matvecs, _COPIES, SOLVE_COPIES * columns)
    return rank if rank >= FEWEST_STORED else 0


def precondition(
    key: Array,
    op: Operator,
    shift: Array,
    diagonal: la.Block | None,
    rank: int,
    is_optional: bool,
    given: Given | None = None,
) -> Preconditioner:
    """From `rank` products. If these are optional, the first few tell whether the rest can pay.

    An entry of diagonal + shift that is not positive gives NaN. If only A itself is indefinite, the Nyström
    approximation is left out. The shift may be a vector, of one for each row.
    """
    if given is not None:
        own = (diagonal, rank) if given.factor is None else (None, 0)
        return precondition(key, op, shift, *own, is_optional)._replace(given=given)
    n, eps = op.shape[0], la.epsilon(op.dtype)
    if diagonal is None:
        scales = la.zeros(op._rows if rank else 1, 1, shift.dtype)[:, 0] + 1
    else:
        scales = la.each(
            lambda entries: lax.rsqrt(jnp.where(entries > 0, entries, jnp.nan)), diagonal + shift
        )
        scales = la.in_form(scales, op._rows)
    no_basis = la.zeros(op._rows, rank, op.dtype), jnp.ones(rank, shift.dtype), jnp.bool_(False)
    plain = Preconditioner(scales, *no_basis, jnp.zeros((), shift.dtype), jnp.int32(0))
    if rank == 0:
        return plain
    probe_key, basis_key = la.branches(key, 2)
    probes = la.draw_probes(probe_key, "gaussian", op._rows, rank, op.dtype) / n**0.5

    def scaled(block: la.Block) -> la.Block:
        return scales[:, None] * op._matmat(scales[:, None] * block)

    def build(products: la.Block) -> Preconditioner:
        factor, remainder = la.nystrom(probes, products, op._coarseness)
        noise = eps * la.norm(products) / rank**0.5
        if diagonal is not None:
            remainder = la.each(jnp.maximum, diagonal * scales**2 - la.squared(factor).sum(axis=1), 0)
        shifts = shift * scales**2
        levels = la.each(jnp.maximum, remainder + shifts, noise)
        whitened = la.orthonormalize(basis_key, factor * la.each(lax.rsqrt, levels)[:, None])
        rotation, lengths, _ = la.square_svd(whitened.r * whitened.scales)
        eigenvalues = jnp.maximum(lengths**2 + (shifts / levels).mean(), 1)
        built = Preconditioner(
            scales=scales * la.each(lax.rsqrt, levels),
            basis=la.matmul(whitened.q, rotation),
            factors=lax.rsqrt(eigenvalues),
            has_basis=jnp.bool_(True),
            noise=noise * (1 / levels).mean(),
            num_matvecs=plain.num_matvecs,
        )
        return la.when(jnp.isfinite(lengths[0]), lambda: built, plain, is_cheap=True)._replace(
            num_matvecs=jnp.int32(rank)
        )

    if not is_optional or rank <= _TRIAL_PROBES:
        return build(scaled(probes))
    trial, rest = la.split_columns(probes, [_TRIAL_PROBES])
    products = scaled(trial)
    return la.when(
        has_low_rank(n, rank, trial, products),
        lambda: build(la.hstack([products, scaled(rest)])),
        plain._replace(num_matvecs=jnp.int32(_TRIAL_PROBES)),
    )
