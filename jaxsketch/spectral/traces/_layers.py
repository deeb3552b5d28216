"""The traces of the diagonal blocks of an operator on pytrees."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxsketch._internal._checks import check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators.functions._names import Place, places
from jaxsketch.spectral.traces._diagonal import Options, checked_options, diagonal_tally
from jaxsketch.spectral.traces._xdiag import Groups


@public
def layer_traces(
    key: Array,
    A: Any,
    num_matvecs: int,
    method: str = "auto",
    *,
    by: int | Callable[[str], Any] | None = None,
    probes: str = "rademacher",
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate the trace of A on each layer of a model, all from the same products.

    These are sums of the entries that `diagonal` estimates, by its methods and with its guarantees. The
    errors of a layer's entries are correlated, so their `stderr`s do not add up to that of the sum; this
    finds it from the sums of each probe.

    Args:
        key: A JAX random key.
        A: A square operator on pytrees, such as a Hessian.
        num_matvecs: The number of products, never exceeded.
        method: As in `diagonal`.
        by: What makes a layer. By default each leaf is one. A number says how much of a leaf's name counts:
            "layers.0.bias" belongs to "layers" by 1, and to "layers.0" by 2 or by -1. A function maps the
            name to a label.
        probes: As in `diagonal`.
        max_stored_matvecs: As in `trace`.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` whose value, stderr and interval have a scalar for each layer: in a pytree like the
        parameters, or with `by` in a dict.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> weights = {"hidden": {"b": jnp.ones(9), "w": jnp.ones((9, 9))}, "out": {"w": jnp.ones(9)}}
        >>> H = js.operators.hessian(lambda p: sum(jnp.sum(w**2) for w in jax.tree.leaves(p)), weights)
        >>> print(jax.tree.map(float, js.spectral.layer_traces(jax.random.key(0), H, 10, by=1).value))
        {'hidden': 180.0, 'out': 18.0}
    """
    key, op = check_key(key), square_operator("A trace", A, like)
    layout = op._layouts[1]
    if layout is None:
        raise ValueError("A acts on flat vectors, which have no layers; use an operator on pytrees.")
    numbered = layout.tree.unflatten(range(len(layout.shapes)))
    if by is None:
        labels, tree = jax.tree.flatten(numbered)
    else:
        labels = [_label(place, by) for place in places(numbered)]
        tree = jax.tree.structure(dict.fromkeys(labels, 0))
    order = {label: number for number, label in enumerate(sorted(set(labels)))}
    groups = Groups(layout.shapes, tuple(order[label] for label in labels))
    return _layers(
        key, op, checked_options(op, num_matvecs, method, probes, max_stored_matvecs, groups), tree
    )


def _label(place: Place, by: Any) -> Any:
    if callable(by):
        return by(place.name)
    if isinstance(by, bool) or not isinstance(by, numbers.Integral):
        raise ValueError(f"by={by!r} must be an integer, such as -1, or a function of a leaf's name.")
    return place._replace(path=place.path[: int(by)] or (place.path if by else ())).name


@compiled("options", "tree")
def _layers(key: Array, op: Operator, options: Options, tree: Any) -> Estimate:
    estimate = diagonal_tally(key, op, options).estimate()
    return dataclasses.replace(
        estimate, value=tree.unflatten(estimate.value), stderr=tree.unflatten(estimate.stderr)
    )
