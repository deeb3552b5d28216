"""How a budget is divided between a stored basis, the depth of a quadrature and its probes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsketch._internal._checks import check_count
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width, fits_densely, storage_limit
from jaxsketch.spectral._preconditioner import affordable_rank
from jaxsketch.spectral.quadrature._measure import JUDGE_FROM

FEWEST_PRODUCTS = 2 * JUDGE_FROM
# The dense work grows with the square of a basis, and with the cube of the depth.
_LARGEST_RANK = 1024
_DEEPEST = 512
# The vectors' room for each column of Lanczos, and for each probe that a derivative keeps, with all else.
_LANCZOS_COPIES, _DIRECTION_COPIES = 16, 12


class Plan(NamedTuple):
    width: int  # probes in a block
    capacity: int  # the greatest depth
    steps: int  # the most block products
    kept_blocks: int  # the most blocks that serve a derivative
    has_basis: bool  # whether a derivative stores the basis of a block, or else runs its Lanczos again


def _plan(op: Operator, least: int, most: int, depth: int | None, max_stored: Any, wanted: int) -> Plan:
    """For a budget in this range. By default there is room for a depth of about twice its root."""
    fitting, basis = block_width(op, copies=_LANCZOS_COPIES), storage_limit(op, max_stored)
    if depth is None:
        width = min(fitting, max(4, wanted, 2 ** round(math.log2(most) / 2 - 1)), least // JUDGE_FROM)
        # A derivative stores the basis of one block.
        while width > 4 and width * min(_DEEPEST, most // width) > basis:
            width //= 2
    else:
        width = min(fitting, least // depth)
    width = max(min(2, fitting), width)
    steps = most // width
    # An error bar needs two probes, and a single column has no others to tell when it is deep enough.
    deepest = _DEEPEST if width > 1 else min(_DEEPEST, least // max(2, math.isqrt(least) // 4))
    capacity = min(depth or deepest, steps)
    kept = min(steps // 2, storage_limit(op, max_stored, _DIRECTION_COPIES) // width)
    return Plan(width, capacity, steps, max(1, 2 // width, kept), width * capacity <= basis)


class Division(NamedTuple):
    budget: int
    rank: int  # products for deflation or a preconditioner
    is_optional: bool  # whether they go to the probes instead where they cannot pay
    plan: Plan


def divide(
    op: Operator,
    num_matvecs: Any,
    rank: Any,
    depth: Any,
    max_stored_matvecs: Any,
    may_skip: bool,
    reserve: Callable[[int], int] = lambda budget: 0,
    usual_depth: int | None = None,
) -> Division | None:
    """Half of the budget goes to the basis, unless `rank` says otherwise. None if the answer is exact.

    The caller may spend `reserve(budget)` products on something else. If it knows that Lanczos seldom needs
    more than `usual_depth`, a block is wide enough to spend the rest at that.
    """
    budget = check_count("num_matvecs", num_matvecs)
    rank = None if rank is None else check_count("rank", rank, minimum=0)
    depth = None if depth is None else check_count("depth", depth)
    if fits_densely(op, budget, max_stored_matvecs):
        return None
    needed = max(FEWEST_PRODUCTS, 2 * (depth or 0)) + reserve(budget)
    if budget < needed + (rank or 0):
        given = "".join(
            f" with {name}={value}" for name, value in (("rank", rank), ("depth", depth)) if value
        )
        raise ValueError(f"num_matvecs={budget} is too few{given}; give at least {needed + (rank or 0)}.")
    is_optional = may_skip and rank is None
    if rank is None:
        rank = min(budget // 2, budget - needed, affordable_rank(op, max_stored_matvecs), _LARGEST_RANK)
    rank = min(rank, op.shape[0] // 2)
    plan = _plan(
        op,
        budget - rank - reserve(budget),
        budget if is_optional else budget - rank,
        depth,
        max_stored_matvecs,
        (budget - rank) // (usual_depth or budget),
    )
    return Division(budget, rank, is_optional, plan)
