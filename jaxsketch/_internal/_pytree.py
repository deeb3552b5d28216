"""Dataclasses as pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that belongs to the compiled program, not to the leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


def _stored(node: Any, name: str) -> Any:
    """As it is kept, which a descriptor may hide. An older pickle may lack it, and has the default."""
    return vars(node)[name] if name in vars(node) else getattr(node, name)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are leaves, but for the `static` ones.

    With `jax.tree_util.register_dataclass`, two classes with like fields have equal tree structures. Now and
    then jit would run the program of one for the other, such as a sum's for a product.
    """
    kind: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fixed = [field.name for field in dataclasses.fields(kind) if field.metadata.get("static")]
    leaves = [field.name for field in dataclasses.fields(kind) if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [_stored(node, name) for name in leaves], tuple(getattr(node, name) for name in fixed)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), constants

    def unflatten(constants: Any, children: Any) -> Any:
        return kind(**dict(zip(fixed + leaves, (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
    return kind
