"""The result of a solver."""

import dataclasses
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A solution with its quality. It is a pytree, so it passes through jit and vmap.

    Attributes:
        x: The solution. Only this field has a derivative.
        converged: Whether the tolerance was met, for every right-hand side.
        residual: ‖b − A x‖ / ‖b‖ for each right-hand side, computed afresh from x.
        num_iterations: The iterations made.
        num_matvecs: The products spent, those for a preconditioner included.
    """

    x: Any
    converged: Array
    residual: Array
    num_iterations: Array
    num_matvecs: Array
