"""Quadrature rules for a spectrum: tr f(A) ≈ Σ weight · f(node)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la

# Nodes within this many rounding errors of 0 count as 0; from further below if the domain of f ends there,
# and only from nearer if f is infinite at 0.
_ZERO = 8
_EDGE = 64
_POLE = 2
# The share of its bound by which rounding moves a typical node.
_TYPICAL = 0.25
# The share by which a dense eigensolver moves all nodes one way.
_SHARED = 0.1
# Entries rounded to half precision move an eigenvalue by about ε times the largest, over this.
_COARSE = 8


class Rule(NamedTuple):
    """All fields have one shape. A place that is not in use has weight 0."""

    nodes: Array
    weights: Array
    rounding: Array  # about the largest error of a node
    low: Array  # from `low` to `high` lie the eigenvalues for which a node stands
    high: Array


# The value of a function at each node of a rule.
Integrand = Callable[[Rule], Array]


def empty_rule(shape: tuple[int, ...], dtype: Any) -> Rule:
    return Rule(*[jnp.zeros(shape, jnp.finfo(dtype).dtype)] * len(Rule._fields))


def eigenvalue_rule(values: Array, weight: float = 1.0, noise: Array | float = 0.0) -> Rule:
    """The eigenvalues of a small matrix, whose entries carry this noise besides their own rounding."""
    rounding = la.epsilon(values.dtype) * jnp.max(jnp.abs(values), initial=0) + noise
    return Rule(values, jnp.full_like(values, weight), jnp.full_like(values, rounding), values, values)


def gauss_rule(lanczos: la.LanczosState, ritz: la.Ritz, mass: Array, noise: Array) -> Rule:
    """One rule for each probe, with weights that sum to `mass`.

    See Golub and Meurant, "Matrices, Moments and Quadrature with Applications".
    """
    nodes = ritz.values
    rounding = la.epsilon(nodes.dtype) * jnp.max(jnp.abs(nodes), axis=1, keepdims=True) + noise
    # A node stands for what lies halfway to its neighbours, unless its residual confines it more closely.
    residuals = la.row(lanczos.betas, lanczos.depth)[:, None] * jnp.abs(ritz.vectors[:, lanczos.depth - 1])
    halves = jnp.where(ritz.is_used[:, 1:], jnp.diff(nodes, axis=1) / 2, 0)
    below, above = jnp.pad(halves, ((0, 0), (1, 0))), jnp.pad(halves, ((0, 0), (0, 1)))
    below, above = jnp.where(below == 0, above / 2, below), jnp.where(above == 0, below / 2, above)
    return Rule(
        nodes,
        mass * ritz.vectors[:, 0] ** 2,
        jnp.broadcast_to(rounding, nodes.shape),
        nodes - jnp.minimum(below, residuals),
        nodes + jnp.minimum(above, residuals),
    )


def snapped(f: Callable[[Array], Array], nodes: Array, rounding: Array) -> Array:
    """f at the nodes. Rounding about 0 must not make a root NaN, nor a singular matrix invertible."""
    at_zero, below = f(jnp.array([0, -1], nodes.dtype))
    is_zero = (nodes <= _ZERO * rounding) & (nodes >= -jnp.where(jnp.isnan(below), _EDGE, _ZERO) * rounding)
    is_zero = jnp.where(jnp.isinf(at_zero), jnp.abs(nodes) <= _POLE * rounding, is_zero & ~jnp.isnan(at_zero))
    return f(jnp.where(is_zero, 0, nodes))


def at_nodes(f: Callable[[Array], Array]) -> Integrand:
    return lambda rule: snapped(f, rule.nodes, rule.rounding)


def terms(rule: Rule, integrand: Integrand) -> Array:
    """weight · f(node). Unused places borrow a node, since f or its derivative may be infinite at theirs."""
    is_used = rule.weights != 0
    if not is_used.size:
        return rule.weights
    safe = rule._replace(nodes=jnp.where(is_used, rule.nodes, rule.nodes.ravel()[0]))
    return jnp.where(is_used, rule.weights * integrand(safe), 0)


def exact_rule(values: Array, coarseness: float) -> Rule:
    """For all eigenvalues of an operator that has this `_coarseness`."""
    return eigenvalue_rule(values, noise=coarseness / _COARSE * jnp.max(jnp.abs(values), initial=0))


def exact_rounding(rule: Rule, integrand: Integrand, is_count: bool = False) -> Array:
    """The error of the sum of the terms, for nodes that are all the eigenvalues.

    A node that was taken for 0 may be what it seemed. Rounding may move a cluster of nodes all one way. A
    count keeps the slack at its ends, and adds up without error.
    """
    steps = jnp.array([0, -1, 1], rule.nodes.dtype)[:, None] * rule.rounding
    found, bare = terms(rule, integrand), rule._replace(rounding=is_count * rule.rounding)
    moved = jax.vmap(lambda step: terms(bare._replace(nodes=rule.nodes + step), integrand))(steps)
    changes = jnp.nan_to_num(jnp.abs(moved - found), posinf=jnp.inf)
    dropped, changes = jnp.sum(changes[0]), changes.max(0)
    size = (not is_count) * jnp.sum(jnp.abs(found))
    return dropped + la.norm(changes) + _SHARED * jnp.sum(changes) + 2 * la.epsilon(size.dtype) * size


def snapping_error(rule: Rule, integrand: Integrand) -> Array:
    """How far the sum moves if the nodes that were taken for 0 are what they seemed, as under a root.

    Rounding scatters true zeros to both sides, so the negative nodes show which positive ones are only that.
    """
    scatter = -2 * jnp.min(jnp.where(rule.weights != 0, rule.nodes, 0), initial=0)
    bare = terms(rule._replace(rounding=jnp.where(rule.nodes > scatter, 0, rule.rounding)), integrand)
    return jnp.abs(jnp.sum(jnp.nan_to_num(bare - terms(rule, integrand), posinf=0, neginf=0)))


def rounding_terms(rule: Rule, integrand: Integrand) -> Array:
    """How far each term moves when its node moves by its rounding error; infinite beside a singularity."""
    # A smaller step would itself be rounded away.
    step = jnp.maximum(_TYPICAL * rule.rounding, la.epsilon(rule.nodes.dtype) * jnp.abs(rule.nodes))
    steps = jnp.stack([-step, step])
    down, up = jax.vmap(lambda step: terms(rule._replace(nodes=rule.nodes + step), integrand))(steps)
    change = jnp.abs(up - down) / 2
    return jnp.where(jnp.isnan(change), jnp.inf, change)
