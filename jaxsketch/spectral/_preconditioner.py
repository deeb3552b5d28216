"""A preconditioner for A + shift·I from its diagonal, a Nyström approximation F Fᴴ of A, or both.

With both, the diagonal is that of A − F Fᴴ + shift·I. Scaling by A's own would scatter the cluster of
eigenvalues at the shift, on which the Nyström preconditioner relies.

See Frangella, Tropp and Udell, "Randomized Nyström preconditioning".
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_real
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._layout import flatten
from jaxsketch.operators._rows import check_adjoint

_TRIAL_PROBES = 4
# A basis is worth its products if the effective rank is at most this multiple of its size.
_WORTHWHILE = 2


class Links(NamedTuple):
    """A real matrix B that is strictly triangular in some order. Column i of these gives its row i."""

    places: Array
    weights: Array

    def residuals(self, block: Array) -> Array:
        """(I − B) block."""
        return la.scan(lambda rest, b: (rest - b.weights[:, None] * block[b.places], None), block, self)[0]

    def transposed_residuals(self, block: Array) -> Array:
        return la.scan(
            lambda rest, b: (rest.at[b.places].add(-b.weights[:, None] * block), None), block, self
        )[0]


class Given(NamedTuple):
    """The user's own: an operator near (A + shift·I)⁻¹, or a factor G of one, G Gᴴ, with log |det G|."""

    inverse: Operator | None = None
    factor: Operator | None = None
    logdet: Any = 0.0

    def solve(self, block: Array) -> Array:
        if self.factor is not None:
            return self.factor._matmat(self.factor.H._matmat(block))
        return block if self.inverse is None else self.inverse._matmat(block)


def check_preconditioner(preconditioner: Any, op: Operator) -> Given | None:
    if preconditioner is None:
        return None
    is_pair = (
        isinstance(preconditioner, tuple) and len(preconditioner) == 2 and not np.ndim(preconditioner[1])
    )
    like = jax.eval_shape(op.unflatten, jax.ShapeDtypeStruct(op.shape[1:], op.dtype))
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

    scales: Array
    basis: Array  # U, orthonormal or 0
    factors: Array
    has_basis: Array
    noise: Array  # the rounding error of a product with M, beyond ε times its size
    num_matvecs: Array
    links: Links | None = None  # B
    given: Given | None = None

    def apply(self, block: Array) -> Array:
        if self.given is not None and self.given.factor is not None:
            return self.given.factor._matmat(block)
        block = self.scales[:, None] * self._stretch(block, self.factors)
        return block if self.links is None else self.links.transposed_residuals(block)

    def apply_adjoint(self, block: Array) -> Array:
        if self.given is not None and self.given.factor is not None:
            return self.given.factor.H._matmat(block)
        block = block if self.links is None else self.links.residuals(block)
        return self._stretch(self.scales[:, None] * block, self.factors)

    def solve(self, block: Array) -> Array:
        """S Sᴴ block, which is near (A + shift·I)⁻¹ block."""
        # In one step, with factors², the large directions would be lost to rounding.
        return self.apply(self.apply_adjoint(block)) if self.given is None else self.given.solve(block)

    def solve_whitened(self, block: Array) -> Array:
        """Near M⁻¹ block."""
        if self.given is None or self.given.inverse is None:
            return block
        inverse = self._replace(scales=1 / self.scales, factors=1 / self.factors)
        return inverse.apply_adjoint(self.given.solve(inverse.apply(block)))

    @property
    def logdet(self) -> Array:
        """log det(A + shift·I) − log det M."""
        # Like terms round alike in a sum, but their differences from the mean do not add up.
        mean = jnp.mean(logs := jnp.log(jnp.hstack([self.scales, self.factors])))
        own = len(logs) * mean + jnp.sum(logs - mean)
        return -2 * (own if self.given is None else own + jnp.asarray(self.given.logdet, own.dtype))

    def _stretch(self, block: Array, factors: Array) -> Array:
        def stretched() -> Array:
            return block + la.matmul(self.basis, (factors - 1)[:, None] * la.inner(self.basis, block))

        return la.when(self.has_basis, stretched, block) if self.basis.size else block


def shifted_product(op: Operator, shift: Array, block: Array) -> Array:
    """With A + diag(shift), for one shift or one for each row."""
    return op._matmat(block) + shift[..., None] * block


def preconditioned_product(op: Operator, shift: Array, S: Preconditioner, block: Array) -> Array:
    return S.apply_adjoint(shifted_product(op, shift, S.apply(block)))


def has_low_rank(n: int, rank: int, probes: Array, products: Array) -> Array:
    """Whether (tr A)² / ‖A‖²_F is small beside `rank`, judging by isotropic probes of unit length."""
    cosine = jnp.sum(la.column_dots(probes, products).real) / la.norm(products)
    return n * cosine**2 < _WORTHWHILE * rank * probes.shape[1]


def check_diagonal(diagonal: Any, op: Operator) -> Array | None:
    if diagonal is None:
        return None
    values = flatten(jax.tree.map(functools.partial(as_float_array, "diagonal"), diagonal))
    if values.shape != op.shape[:1]:
        raise ValueError(f"diagonal has {values.size} entries; A of shape {op.shape} needs {op.shape[0]}.")
    return values.real.astype(jnp.finfo(op.dtype).dtype)


def precondition(
    key: Array,
    op: Operator,
    shift: Array,
    diagonal: Array | None,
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
    ones = jnp.ones(n, shift.dtype)
    scales = (
        ones if diagonal is None else lax.rsqrt(jnp.where(diagonal + shift > 0, diagonal + shift, jnp.nan))
    )
    no_basis = jnp.zeros((n, rank), op.dtype), ones[:rank], jnp.bool_(False)
    plain = Preconditioner(scales, *no_basis, jnp.zeros((), shift.dtype), jnp.int32(0))
    if rank == 0:
        return plain
    probe_key, basis_key = la.branches(key, 2)
    probes = la.draw_probes(probe_key, "gaussian", n, rank, op.dtype) / n**0.5

    def scaled(block: Array) -> Array:
        return scales[:, None] * op._matmat(scales[:, None] * block)

    def build(products: Array) -> Preconditioner:
        factor, remainder = la.nystrom(probes, products)
        noise = eps * la.norm(products) / rank**0.5
        if diagonal is not None:
            remainder = jnp.maximum(diagonal * scales**2 - jnp.sum(la.squared(factor), axis=1), 0)
        shifts = shift * scales**2
        levels = jnp.maximum(remainder + shifts, noise)
        whitened = la.orthonormalize(basis_key, factor * lax.rsqrt(levels)[:, None])
        rotation, lengths, _ = la.square_svd(whitened.r * whitened.scales)
        eigenvalues = jnp.maximum(lengths**2 + jnp.mean(shifts / levels), 1)
        built = Preconditioner(
            scales=scales * lax.rsqrt(levels),
            basis=la.matmul(whitened.q, rotation),
            factors=lax.rsqrt(eigenvalues),
            has_basis=jnp.bool_(True),
            noise=noise * jnp.mean(1 / levels),
            num_matvecs=plain.num_matvecs,
        )
        return la.when(jnp.isfinite(lengths[0]), lambda: built, plain, is_cheap=True)._replace(
            num_matvecs=jnp.int32(rank)
        )

    if not is_optional or rank <= _TRIAL_PROBES:
        return build(scaled(probes))
    trial, rest = jnp.split(probes, [_TRIAL_PROBES], axis=1)
    products = scaled(trial)
    return la.when(
        has_low_rank(n, rank, trial, products),
        lambda: build(jnp.hstack([products, scaled(rest)])),
        plain._replace(num_matvecs=jnp.int32(_TRIAL_PROBES)),
    )
