"""Second names of options: former ones, which stay valid for good, and those that sibling calls use."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def renamed(**present: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator that takes `former="present"` for each option."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> T:
            for former in present.keys() & named.keys():
                if present[former] in named:
                    raise ValueError(f"{former} is another name for {present[former]}; pass one of them.")
                named[present[former]] = named.pop(former)
            return function(*arguments, **named)

        # `jax.jit` refuses a static argument that the signature lacks.
        signature = inspect.signature(function)
        formers = [
            signature.parameters[name].replace(name=former, kind=inspect.Parameter.KEYWORD_ONLY)
            for former, name in present.items()
        ]
        call.__signature__ = signature.replace(  # type: ignore[attr-defined]
            parameters=[*signature.parameters.values(), *formers]
        )
        notes = (f"`{former}` is another name for `{name}`." for former, name in present.items())
        call.__doc__ = f"{inspect.getdoc(function)}\n\n{' '.join(notes)}"
        return call

    return decorate
