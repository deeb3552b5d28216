"""Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation"."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_between, check_count, check_level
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


class _Plan(NamedTuple):
    budgets: tuple[int, ...]  # the vectors for a node of each level; the root is last
    stride: int  # steps from one estimate to the next
    change: float  # the most that the trace moves in a step


@public
def binary_tree(
    num_matvecs: int | None = None,
    *,
    period: int | None = None,
    p: float = 1.0,
    epsilon: float | None = None,
    drift: float | None = None,
    delta: float = 0.05,
    norm: float = 1.0,
) -> Tracker:
    """Track tr Aₜ for a slowly changing sequence of matrices, by sums over a binary tree.

    Every `period` steps Hutch++ estimates the trace afresh. In between, step t adds tr(Aₜ − Aₛ) to the
    estimate of step s, which is t without its lowest binary 1. So no estimate has more than 1 + log₂ period
    terms. A difference over 2ˡ steps gets products in proportion to 2ˡᵖ, which gives all the same error.

    Give `num_matvecs`, or `epsilon` and `drift`, or all three. If ‖Aₜ‖ ≤ norm and ‖Aₜ₊₁ − Aₜ‖ ≤ drift · norm
    in the Schatten p-norm, the products that follow from `epsilon` keep each error within epsilon · norm,
    except with chance about `delta`. Their number has the upper rate of `js.lowerbounds.tracking_rates`. It
    suits the worst matrices, and most need far fewer.

    For p = 1 the trace moves by at most drift · norm a step. So the ⌊epsilon / (2 · drift)⌋ steps after each
    estimate are skipped: they repeat it without a product, and their `stderr` grows by that bound. The tree
    counts only the other steps, whose estimates are unbiased.

    The state holds log₂ period earlier operators, which are used again: a `LinearOperator` must not change
    afterwards. All operators must be of one kind and shape.

    Args:
        num_matvecs: The mean number of products for a step that is not skipped; single steps take more and
            fewer. At least 4 (1 + log₂ period).
        period: A power of two from 2 to 1,024. By default the steps in which A may change by half its norm,
            or 8 without a `drift`.
        p: From 1, the nuclear norm, to 2, the Frobenius norm.
        epsilon: The accepted error, as a share of `norm`.
        drift: The most change in a step, as a share of `norm`.
        delta: The chance that one estimate misses `epsilon`.
        norm: A bound on the Schatten p-norm of every matrix.

    Returns:
        A `Tracker`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> tracker = js.spectral.binary_tree(epsilon=0.1, drift=0.02, norm=1000)
        >>> state = tracker.init(jax.random.key(0), jnp.eye(900))
        >>> for step in range(1, 4):
        ...     estimate, state = tracker.update((1 + step / 100) * jnp.eye(900), state)
        ...     print(estimate.num_matvecs > 0, abs(estimate.value - 900 - 9 * step) < 100)
        False True
        False True
        True True

    References:
        Woodruff, Zhang and Zhang, "Optimal Query Complexities for Dynamic Trace Estimation".
    """
    p, delta = check_between("p", p, 1, 2, may_equal=True), check_level(delta, "delta")
    norm = check_between("norm", norm, 0, math.inf)
    epsilon = None if epsilon is None else check_level(epsilon, "epsilon")
    drift = None if drift is None else check_level(drift, "drift")
    if drift is None and (epsilon is not None or num_matvecs is None):
        raise ValueError("drift=None; pass num_matvecs alone, or epsilon with the drift of a step.")
    stride = 1 + min(int(epsilon / (2 * drift) + 1e-9), 2**20) if epsilon and drift and p == 1 else 1
    if period is None:
        period = 2 ** int(math.log2(min(max(0.5 / (drift * stride), 2), _LONGEST_PERIOD))) if drift else 8
    period = check_count("period", period, 2)
    if period & (period - 1) or period > _LONGEST_PERIOD:
        raise ValueError(f"period={period} must be a power of two, at most {_LONGEST_PERIOD}.")
    levels = period.bit_length()
    if num_matvecs is not None:
        budgets = _shared(check_count("num_matvecs", num_matvecs, FEWEST_FOR_HUTCHPP * levels), levels, p)
    elif epsilon and drift:
        norms = [min(drift * stride * 2**level, 2) for level in range(levels - 1)] + [1]
        # The terms of an estimate are independent, and share what the skipped steps leave of epsilon.
        allowed = (epsilon - (stride - 1) * drift) / math.sqrt(levels)
        budgets = tuple(_for_error(allowed / size, delta, p) for size in norms)
    else:
        raise ValueError("num_matvecs and epsilon are both None; pass one of them.")
    return make_tracker(_start, _step, _Plan(budgets, stride, (drift or 0) * norm))


def _shared(num_matvecs: float, levels: int, p: float) -> tuple[int, ...]:
    """A difference over 2ˡ steps costs two products a vector, and comes once in 2ˡ⁺¹ steps."""
    budgets = []
    for level in range(levels):
        share = num_matvecs / sum(2 ** (above * (p - 1)) for above in range(levels - level))
        vectors = max(share * 2**level, FEWEST_FOR_HUTCHPP)
        budgets.append(int(vectors + 1e-9))
        num_matvecs -= vectors / 2**level
    return tuple(budgets)


def _for_error(epsilon: float, delta: float, p: float) -> int:
    """The products with which Hutch++ errs by at most epsilon · ‖A‖_p.

    With 6k products its basis leaves about twice ‖A − Aₖ‖²_F ≤ tail · k^(1 − 2/p) ‖A‖_p², and its 2k probes
    have that over k as their variance. The error is taken as Gaussian.
    """
    tail = p / 2 * (1 - p / 2) ** (2 / p - 1)
    k = (2 * math.sqrt(tail * math.log(2 / delta)) / epsilon) ** p
    return math.ceil(6 * k + 3 * math.log(2 / delta)) + 1


def _start(key: Array, op: Operator, plan: _Plan) -> tuple[Estimate, Any]:
    root = hutchpp_term(key, op, plan.budgets[-1])
    anchors = [(snapshot(op), root) for _ in plan.budgets[:-1]]
    return root.estimate(min(plan.budgets[-1], op.shape[0])), (jnp.int32(0), anchors)


def _step(key: Array, op: Operator, state: TrackerState, _: Any, plan: _Plan) -> tuple[Estimate, Any]:
    """Anchor l is the operator and the estimate of the last leaf whose number is a multiple of 2ˡ⁺¹."""
    (step, anchors), (budgets, stride, change) = state.memory, plan
    check_same_size(op, anchors[0][0].shape[0])
    if _form(op) != _form(anchors[0][0]):
        raise ValueError(
            "A differs from the earlier matrices in its kind, its dtype or its number of stored entries; "
            "use delta_shift, which takes any sequence."
        )
    n, root = op.shape[0], len(anchors)
    step = (step + 1) % (stride << root)
    leaf, age = jnp.divmod(step, stride)
    level = jnp.where(age > 0, -1, jnp.where(leaf == 0, root, lax.population_count((leaf & -leaf) - 1)))

    def skipped() -> Estimate:
        last = Term.of(state.estimate)
        # With the earlier steps' shares, the squares add up to (age · change)².
        error = jnp.hypot(last.error, change * jnp.sqrt((2 * age - 1).astype(last.error.dtype)))
        return last._replace(error=error).estimate(0)

    def node(level: int) -> Estimate:
        if level == root:
            return hutchpp_term(key, op, budgets[level]).estimate(min(budgets[level], n))
        earlier, term = anchors[level]
        return term.plus(difference_term(key, op, earlier, budgets[level])).estimate(
            2 * min(budgets[level], n)
        )

    nodes: list[Any] = [functools.partial(node, at) for at in range(root + 1)]
    estimate: Estimate = la.switch(level + 1, [skipped, *nodes])
    anchors = [la.select(level > at, (op, Term.of(estimate)), anchor) for at, anchor in enumerate(anchors)]
    return estimate, (step, anchors)


def _form(op: Operator) -> Any:
    leaves, tree = jax.tree.flatten(op)
    return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]
