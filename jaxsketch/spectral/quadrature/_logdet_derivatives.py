"""Two derivatives of log det C + yᵀ C⁻¹ y, for C = A + diag(shift), from what its estimate found.

The first is Σ leftᴴ dC right + 2 xᵀ dy − xᵀ dC x, where Σ right leftᴴ estimates C⁻¹ and x = C⁻¹ y. For the
second these move as they should: C⁻¹ by −C⁻¹ dC C⁻¹. Each side takes half of that, which keeps a Hessian
symmetric.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._varying import alike, vary, varying
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.spectral._preconditioner import Preconditioner, shifted_product
from jaxsketch.spectral._solve import solved
from jaxsketch.spectral.quadrature._sampling import summed_forms

# Well below the error of the samples.
_RTOL = 1e-4
_TWO_ONLY = "This result has first and second derivatives only; take differences of them for a third one."


class Point(NamedTuple):
    op: Operator
    shift: Array
    y: la.Block  # without columns, for a determinant alone


class Found(NamedTuple):
    left: la.Block
    right: la.Block
    x: la.Block
    S: Preconditioner


def differentiated(
    compute: Callable[[Any, Point, bool], tuple[Estimate, Found]], fixed: Any, point: Point
) -> Estimate:
    """The estimate of `compute(fixed, point, is_differentiated)`, as for `la.freeze`."""
    alone = jax.custom_jvp(lambda fixed, point: alike(compute(fixed, point, False)[0]))
    both = jax.custom_jvp(lambda fixed, point: alike(compute(fixed, point, True)))

    @public
    def first(primals: tuple[Any, Point], tangents: tuple[Any, Point]) -> tuple[Estimate, Estimate]:
        estimate, found = both(*primals)
        return estimate, _change(estimate, found, primals[1], tangents[1])

    @public
    def second(primals: tuple[Any, Point], tangents: tuple[Any, Point]) -> tuple[Any, Any]:
        fixed, point = primals[0], la.without_derivative(primals[1], _TWO_ONLY)
        estimate, found = both(fixed, point)
        return (estimate, found), (
            _change(estimate, found, point, tangents[1]),
            _drift(found, point, tangents[1]),
        )

    alone.defjvp(first, symbolic_zeros=True)
    both.defjvp(second, symbolic_zeros=True)
    return alone(lax.stop_gradient(fixed), point)


def _along(function: Callable[[Point], la.Block], point: Point, tangent: Point) -> la.Block:
    """Leaves that do not move are left out, which saves their work and any 0 · ∞."""
    (leaves, tree), changes = jax.tree.flatten(point), jax.tree.leaves(tangent)
    moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def moved(some: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(tree, (dict(enumerate(leaves)) | some).values()))

    return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))[1]


def _change(estimate: Estimate, found: Found, point: Point, tangent: Point) -> Estimate:
    # x comes last: reverse mode adds up the outer products in order, and its large entries would swallow
    # those of the top eigenvectors.
    left, right = la.hstack([found.left, -found.x]), la.hstack([found.right, found.x])

    def form(point: Point) -> Array:
        on_diagonal = (point.shift * (left.conj() * right).sum(axis=1).real).sum()
        return summed_forms(point.op, left, right) + on_diagonal + 2 * (found.x * point.y).sum().real

    change = vary(_along(form, point, tangent), varying(estimate.value))
    return dataclasses.replace(zero_from_primal(estimate, symbolic_zeros=True), value=change)


def _drift(found: Found, point: Point, tangent: Point) -> Found:
    columns = la.hstack([found.left / 2, found.right / 2, found.x])
    ends = [found.left.shape[1], 2 * found.left.shape[1]]

    solve = partial(solved, point.op, point.shift, found.S, _RTOL)

    def pushed(point: Point) -> la.Block:
        product = partial(shifted_product, point.op, point.shift)
        return la.pad_columns(point.y, ends[1], 0) - la.by_columns(product, columns, block_width(point.op))

    changes = la.by_columns(solve, _along(pushed, point, tangent), block_width(point.op))
    left, right, x = la.split_columns(vary(changes, varying(found)), ends)
    return Found(left, right, x, zero_from_primal(found.S, symbolic_zeros=True))
