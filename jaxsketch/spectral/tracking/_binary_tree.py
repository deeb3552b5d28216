"""Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation"."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.spectral.tracking._tracker import (
    FEWEST_FOR_HUTCHPP,
    Term,
    Tracker,
    TrackerState,
    check_same_size,
    difference_term,
    hutchpp_term,
    make_tracker,
    snapshot,
)

# Each doubling of the period is compiled apart, and keeps one more operator.
_LONGEST_PERIOD = 1024


@public
def binary_tree(num_matvecs: int, *, period: int = 8) -> Tracker:
    """Track tr Aₜ for a slowly changing sequence of matrices, by sums over a binary tree.

    Every `period` steps Hutch++ estimates the trace afresh. In between, step t adds tr(Aₜ − Aₛ) to the
    estimate of step s, which is t without its lowest binary 1. So no estimate has more than 1 + log₂ period
    terms. Each level of the tree gets the same share of the products, and the estimate is unbiased.

    If a step changes A by a share α of its nuclear norm, the period should be near 1/(2α). The products
    needed for a given error are then optimal up to logarithms.

    The state holds log₂ period earlier operators, which are used again: a `LinearOperator` must not change
    afterwards. All operators must be of one kind and shape.

    Args:
        num_matvecs: The mean number of products a step over a period; single steps take more and fewer. At
            least 4 (1 + log₂ period).
        period: A power of two from 2 to 1,024.

    Returns:
        A `Tracker`.

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    period = check_count("period", period, 2)
    if period & (period - 1) or period > _LONGEST_PERIOD:
        raise ValueError(f"period={period} must be a power of two, at most {_LONGEST_PERIOD}.")
    levels = period.bit_length()
    budget = check_count("num_matvecs", num_matvecs, FEWEST_FOR_HUTCHPP * levels)
    # A difference over 2ˡ steps costs two products a vector, and comes once in 2ˡ⁺¹ steps. The root is last.
    return make_tracker(_start, _step, tuple((budget << level) // levels for level in range(levels)))


def _start(key: Array, op: Operator, budgets: tuple[int, ...]) -> tuple[Estimate, Any]:
    root = hutchpp_term(key, op, budgets[-1])
    anchors = [(snapshot(op), root) for _ in budgets[:-1]]
    return root.estimate(min(budgets[-1], op.shape[0])), (jnp.int32(0), anchors)


def _step(
    key: Array, op: Operator, state: TrackerState, _: Any, budgets: tuple[int, ...]
) -> tuple[Estimate, Any]:
    """Anchor l is the operator and the estimate of the last step that is a multiple of 2ˡ⁺¹."""
    step, anchors = state.memory
    check_same_size(op, anchors[0][0].shape[0])
    if _form(op) != _form(anchors[0][0]):
        raise ValueError(
            "A differs from the earlier matrices in its kind, its dtype or its number of stored entries; "
            "use delta_shift, which takes any sequence."
        )
    n, root = op.shape[0], len(anchors)
    step = (step + 1) % (1 << root)
    level = jnp.where(step == 0, root, lax.population_count((step & -step) - 1))

    def node(level: int) -> Estimate:
        if level == root:
            return hutchpp_term(key, op, budgets[level]).estimate(min(budgets[level], n))
        earlier, term = anchors[level]
        return term.plus(difference_term(key, op, earlier, budgets[level])).estimate(
            2 * min(budgets[level], n)
        )

    estimate = la.switch(level, [functools.partial(node, level) for level in range(root + 1)])
    anchors = [la.select(level > at, (op, Term.of(estimate)), anchor) for at, anchor in enumerate(anchors)]
    return estimate, (step, anchors)


def _form(op: Operator) -> Any:
    leaves, tree = jax.tree.flatten(op)
    return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]
