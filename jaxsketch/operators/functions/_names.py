"""The names of the leaves of a model, such as "layers.0.kernel", and the choice of some of them."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._internal._checks import is_instance

_NNX = "flax.nnx"
_MOST_SHOWN = 12


class Place(NamedTuple):
    path: tuple[Any, ...]  # of attributes, keys and indices
    variable: Any  # the Flax NNX variable that holds the leaf, if one does
    is_in_module: bool  # of Flax NNX

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    @property
    def is_state(self) -> bool:
        """Whether Flax knows it to be no parameter, like a running mean or a module's bare array."""
        return (self.variable is not None or self.is_in_module) and not is_instance(
            self.variable, _NNX, "Param"
        )


def places(tree: Any) -> list[Place]:
    """That of each leaf."""

    def is_variable(node: Any) -> bool:
        return is_instance(node, _NNX, "Variable")

    def plain(path: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(next((getattr(k, a) for a in ("name", "key", "idx") if hasattr(k, a)), k) for k in path)

    def is_module(node: Any) -> bool:
        return is_instance(node, _NNX, "Module")

    modules = {path for path, node in jax.tree.leaves_with_path(tree, is_module) if is_module(node)}
    return [
        Place(
            plain(path + inner[1:]),
            node if is_variable(node) else None,
            any(path[:end] in modules for end in range(len(path))),
        )
        for path, node in jax.tree.leaves_with_path(tree, is_variable)
        for inner, _ in jax.tree.leaves_with_path(node)
    ]


def names_in(tree: Any) -> list[str]:
    """Of the leaves of a `PyTreeDef`."""
    return [place.name for place in places(tree.unflatten(range(tree.num_leaves)))]


def chosen(whole: Any, wrt: Any) -> list[bool]:
    """For each leaf, whether `wrt` takes it in."""
    flags = jax.tree.leaves(wrt)
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        found = places(whole)
        tests = [_test(part, found) for part in (wrt if isinstance(wrt, list | tuple | set) else [wrt])]
        return [any(test(place) for test in tests) for place in found]
    # By name, a mask may be of another type than the model, and one flag may stand for a whole layer.
    return chosen(whole, [place.name for place, flag in zip(places(wrt), flags, strict=True) if flag])


def _test(part: Any, found: list[Place]) -> Callable[[Place], bool]:
    if isinstance(part, str):

        def is_within(place: Place) -> bool:
            return not part or f"{place.name}.".startswith(f"{part}.")

        if not any(map(is_within, found)):
            raise ValueError(f"wrt names {part!r}, which x does not have; its leaves are {listed(found)}.")
        return is_within
    if _NNX in sys.modules and (isinstance(part, type) or type(part).__module__.startswith(_NNX)):
        predicate = sys.modules[_NNX].filterlib.to_predicate(part)
        return lambda place: place.variable is not None and predicate(place.path, place.variable)
    if not callable(part):
        raise ValueError(
            f"wrt holds {part!r}; pass names, a function of a name, a pytree of Booleans or an NNX filter."
        )
    return lambda place: bool(part(place.name))


def listed(found: list[Place]) -> str:
    return ", ".join(repr(place.name) for place in found[:_MOST_SHOWN]) + ", …" * (len(found) > _MOST_SHOWN)
