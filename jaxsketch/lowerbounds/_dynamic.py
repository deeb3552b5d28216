"""From the traces of unrelated matrices to those of one sequence that changes slowly."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import check_indices
from jaxsketch._internal._checks import check_between, check_count, is_array, is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowerbounds._instance import TraceInstance
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._core import declare


@pytree
class DynamicReduction:
    """A sequence that rises from 0 to each of some matrices in turn, and falls back. It is a pytree.

    Make one with `static_to_dynamic`.
    """

    _stacked: Operator
    _count: int = static()
    _rise: int = static()

    def __repr__(self) -> str:
        return f"DynamicReduction(num_steps={self.num_steps})"

    @property
    def num_steps(self) -> int:
        """The length of the sequence."""
        return 2 * self._rise * self._count

    @property
    def peaks(self) -> np.ndarray:
        """For each of the matrices, the step that equals it. A tracker's estimate there is its trace's."""
        return self._rise * (2 * np.arange(self._count, dtype=np.int32) + 1)

    @public
    def matrix(self, step: int | Array) -> Operator:
        """That of a step, from 0. The step may be traced; one outside the sequence then gives NaN."""
        step = check_indices("step", step)
        if step.ndim or not (is_traced(step) or 0 <= step < self.num_steps):
            raise ValueError(f"step={step} must be one integer from 0 to {self.num_steps - 1}.")
        return _matrix(self, step.astype(np.int32))


@jax.jit
def _matrix(sequence: DynamicReduction, step: Array) -> Operator:
    number, phase = jnp.divmod(step, 2 * sequence._rise)
    op = jax.tree.map(lambda stack: stack[number], sequence._stacked)
    height = (sequence._rise - jnp.abs(phase - sequence._rise)).astype(jnp.finfo(op.dtype).dtype)
    is_inside = (step >= 0) & (step < sequence.num_steps)
    return declare(op * jnp.where(is_inside, height / sequence._rise, jnp.nan), op.structure)


@public
def static_to_dynamic(matrices: Sequence[Any] | Array, drift: float) -> DynamicReduction:
    """Hide m unrelated matrices in one sequence of 2 m ⌈1/drift⌉ steps, which changes slowly.

    In any norm, a step changes the sequence by at most `drift` times the largest of the matrices. A product
    with one of its members takes one product with one of them. So a tracker that is right at every step has
    found m traces, and T steps need about drift · T / 2 times the products of one.

    Args:
        matrices: Square matrices of one kind and shape, a stack of them, or `TraceInstance`s.
        drift: A Python number above 0, and at most 1.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> sequence = js.lowerbounds.static_to_dynamic([jnp.eye(2), -jnp.eye(2)], 0.5)
        >>> print(sequence.peaks, *(sequence.matrix(step).to_dense().trace() for step in range(8)))
        [2 6] 0.0 1.0 2.0 1.0 0.0 -1.0 -2.0 -1.0

    References:
        Dharangutte and Musco, "Dynamic Trace Estimation".
    """
    if check_between("drift", drift, 0, 1, may_equal=True) == 0:
        raise ValueError("drift=0 allows no change; pass a number above 0.")
    if not (isinstance(matrices, Sequence) or (is_array(matrices) and matrices.ndim == 3)) or not len(
        matrices
    ):
        raise ValueError("matrices must be a list or a stack of square matrices; for one, pass [A].")
    ops = [
        square_operator("A trace", A.matrix if isinstance(A, TraceInstance) else A, None) for A in matrices
    ]
    if len({(jax.tree.structure(op), *map(np.shape, jax.tree.leaves(op))) for op in ops}) > 1:
        raise ValueError(
            "The matrices differ in their kind, shape or number of stored entries; make them dense."
        )
    rise = math.ceil(1 / drift)
    check_count("The number of steps", 2 * rise * len(ops))
    return DynamicReduction(jax.tree.map(lambda *leaves: jnp.stack(leaves), *ops), len(ops), rise)
