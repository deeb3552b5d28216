"""Which leaves of a pytree are parameters, and which are constants such as counters, keys and activations."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import is_array
from jaxsketch.operators.functions._names import chosen, listed, places


class Constants(NamedTuple):
    tree: Any
    values: dict[int, Any]  # by their place among its leaves
    ties: dict[int, int]  # the places that repeat an earlier one, which are among those

    def without(self, whole: Any) -> Any:
        """With None in their places."""
        if not self.values:
            return whole
        leaves = enumerate(jax.tree.leaves(whole))
        return self.tree.unflatten(None if i in self.values else leaf for i, leaf in leaves)

    def joined(self, parameters: Any) -> Any:
        if not self.values:
            return parameters
        others = iter(jax.tree.leaves(parameters))
        every = range(self.tree.num_leaves)
        leaves = [self.values[i] if i in self.values else next(others) for i in every]
        return self.tree.unflatten(leaves[self.ties.get(i, i)] for i in every)


def split(whole: Any, wrt: Any = None) -> tuple[Any, Constants]:
    """Floats are the parameters; where there is none, integers are.

    A Python float counts, as for `jax.grad`, unless it is an attribute of a model that has arrays, such as a
    rate of dropout. In a plain list of numbers, such as [1, 2.5], all count alike. Of the variables of a Flax
    NNX model, each `Param` counts, once. `wrt` chooses among the floats instead.
    """
    leaves, tree = jax.tree.flatten(whole)
    kinds = _kinds(whole, is_attribute=False)
    kept = {"array", "number"} if "array" in kinds else {"number", "attribute"}
    kept = kept if kept.intersection(kinds) else {"integer"}
    found = places(whole)
    is_chosen = [not place.is_state for place in found] if wrt is None else chosen(whole, wrt)
    first: dict[int, int] = {}
    held = [i for i, place in enumerate(found) if len(jax.tree.leaves(place.variable)) == 1]
    ties = {i: j for i in held if (j := first.setdefault(id(found[i].variable), i)) != i}
    for i, j in ties.items():
        is_chosen[i], is_chosen[j] = False, is_chosen[i] or is_chosen[j]
    values = {i: leaf for i, leaf in enumerate(leaves) if kinds[i] not in kept or not is_chosen[i]}
    if wrt is not None and len(values) == len(leaves):
        raise ValueError(f"wrt chooses no parameter; the leaves of x are {listed(found)}.")
    constants = Constants(tree, values, ties)
    return constants.without(whole), constants


def _kinds(node: Any, is_attribute: bool) -> list[str]:
    """That of each leaf."""
    children = jax.tree.flatten(node, is_leaf=lambda child: child is not node)[0]
    if not (children and children[0] is node):
        if type(node) in (list, tuple) and {*map(type, node)} == {int, float} and not is_attribute:
            return ["number"] * len(node)
        is_attribute = not isinstance(node, dict | list | tuple) or is_attribute
        return [kind for child in children for kind in _kinds(child, is_attribute)]
    if isinstance(node, jax.ShapeDtypeStruct):
        return ["array"]
    if is_array(node) or hasattr(node, "__array__"):
        dtype = (node if is_array(node) or np.isscalar(node) else as_numbers("x", node)).dtype
        is_whole = jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)
        return ["array" if jnp.issubdtype(dtype, jnp.inexact) else "integer" if is_whole else "other"]
    if isinstance(node, numbers.Integral):
        return ["integer"]
    return [("attribute" if is_attribute else "number") if isinstance(node, numbers.Number) else "other"]
