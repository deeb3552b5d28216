"""Sums, products, multiples, powers and conjugates of operators."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator
from jaxsketch.operators._layout import Layout


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Binary(Operator):
    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.left.dtype, self.right.dtype)


@pytree
class _Sum(_Binary):
    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        left, right = self.left._layouts, self.right._layouts
        return left[0] or right[0], left[1] or right[1]

    def _apply(self, block: la.Block) -> la.Block:
        return self.left._times(block) + self.right._times(block)

    def _adjoint(self) -> Operator:
        return _Sum(self.left.H, self.right.H)


@pytree
class _Product(_Binary):
    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.left._layouts[0], self.right._layouts[1]

    def _apply(self, block: la.Block) -> la.Block:
        return self.left._times(self.right._times(block))

    def _adjoint(self) -> Operator:
        return _Product(self.right.H, self.left.H)


class _Unary(Operator):
    base: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        return self.base._layouts


@pytree
class _Scaled(_Unary):
    factor: Array
    base: Operator

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.factor.dtype, self.base.dtype)

    def _apply(self, block: la.Block) -> la.Block:
        return self.factor * self.base._times(block)

    def _forms(self, block: la.Block) -> la.Forms:
        if self.dtype != self.base.dtype:
            return super()._forms(block)
        values, size = self.base._forms(block)
        return la.Forms(self.factor * values, jnp.abs(self.factor) * size)

    def _adjoint(self) -> Operator:
        return _Scaled(self.factor.conj(), self.base.H)

    def _fitted_to(self, other: Operator) -> Operator:
        return dataclasses.replace(self, base=self.base._fitted_to(other))


@pytree
class _Power(_Unary):
    base: Operator
    exponent: int = static()

    @property
    def _work(self) -> float:
        return max(1, self.exponent) * self.base._work

    def _apply(self, block: la.Block) -> la.Block:
        # A rolled loop copies the block on each turn, so short powers are written out.
        return la.fori_loop(0, self.exponent, lambda _, x: self.base._matmat(x), block, unroll=4)

    def _forms(self, block: la.Block) -> la.Forms:
        def whole() -> la.Forms:
            return la.forms_of(block, self._matmat(block))

        def halved() -> la.Forms:
            """For Hermitian A, xᴴ A³ x = (A x)ᴴ A (A x), and likewise for other powers."""
            half = _Power(self.base, self.exponent // 2)._matmat(block)
            return la.forms_of(half, self.base._matmat(half) if self.exponent % 2 else half)

        if self.base.structure != "general":
            return halved()
        is_hermitian = self.base._equals_adjoint() if self.exponent > 1 else None
        if is_hermitian is None:
            return whole()
        values, size = lax.stop_gradient(la.cond(is_hermitian, halved, whole))
        # Nothing promises that a perturbation is Hermitian too. Without one, the compiler drops this call.
        return la.Forms(la.with_derivative_of(whole().values, values), size)

    def _adjoint(self) -> Operator:
        return _Power(self.base.H, self.exponent)


@pytree
class _WithAdjoint(_Unary):
    """For an operator whose adjoint is known by another route than transposition."""

    base: Operator
    adjoint: Operator

    @property
    def _coarseness(self) -> float:
        return self.base._coarseness

    @property
    def _work(self) -> float:
        return self.base._work

    def _apply(self, block: la.Block) -> la.Block:
        return self.base._times(block)

    def _adjoint(self) -> Operator:
        return _WithAdjoint(self.adjoint, self.base)


@pytree
class _Conjugate(_Unary):
    base: Operator

    def _apply(self, block: la.Block) -> la.Block:
        return self.base._times(block.conj()).conj()

    def _adjoint(self) -> Operator:
        return _Conjugate(self.base.H)
