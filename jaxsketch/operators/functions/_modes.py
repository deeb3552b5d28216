"""The derivative of a function as an operator, by the best mode of differentiation that it allows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch import linalg as la
from jaxsketch._internal._checks import is_half
from jaxsketch._internal._precision import PrecisionWarning, warn_caller
from jaxsketch._internal._varying import alike
from jaxsketch.operators._algebra import _WithAdjoint
from jaxsketch.operators._core import Operator
from jaxsketch.operators.functions._function import _Function, from_function, from_split_function
from jaxsketch.operators.functions._parameters import Constants

# What JAX raises for a step that lacks a rule. A mistake in the function is raised again by a plain call.
_NO_RULE = TypeError, ValueError, NotImplementedError, AssertionError
# The error of a difference of gradients, in units of ε^(2/3), as seen on small transformers.
_ERROR = 40


def derivative(
    function: Callable[[Any], Any], x: Any, constants: Constants, is_square: bool = False
) -> Operator:
    """The Jacobian at x. `is_square` says that the function is a gradient, so that this is symmetric."""

    def staged(push: Callable[[Any], Any]) -> _Function:
        def product(direction: Any) -> Any:
            tangent = push(_typed(constants.without(direction), x))
            return constants.joined(tangent) if is_square else tangent

        op = from_split_function(product, x, constants, may_echo=is_square)
        if not op.program.can_run:
            raise NotImplementedError("The function has no derivative in this mode.")
        return op

    def forward(direction: Any) -> Any:
        output, tangent = jax.jvp(function, *alike(((x,), (direction,))))
        _check_real(output)
        return tangent

    def backward(cotangent: Any) -> Any:
        output, pull = jax.vjp(function, x)
        return pull(_typed(cotangent, output))[0]

    def transposed(direction: Any) -> Any:
        return jax.vjp(backward, jax.tree.map(jnp.zeros_like, function(x)))[1](direction)[0]

    try:
        return staged(forward)
    except _NO_RULE:
        pass
    _check_real(output := jax.eval_shape(lambda: function(x)))
    adjoint = None if is_square else from_function(backward, output)
    try:
        op = staged(backward if is_square else transposed)
    except _NO_RULE:
        op = _by_differences(staged, function, x)
    if adjoint is None:
        return op
    return _WithAdjoint(op, dataclasses.replace(adjoint, codomain=op.domain))


def _by_differences(staged: Callable[[Any], _Function], function: Callable[[Any], Any], x: Any) -> _Function:
    """Central differences, whose step balances truncation against rounding."""
    leaves, cause = (
        jax.tree.leaves(x),
        "f has a backward pass that JAX cannot differentiate, such as a fused kernel",
    )
    if any(is_half(leaf.dtype) for leaf in leaves):
        raise ValueError(
            f"{cause}, and half precision is too coarse for differences; use a plain version of it."
        )
    eps = max(la.coarseness(), *(la.epsilon(leaf.dtype) for leaf in leaves))

    def difference(direction: Any) -> Any:
        typical = la.norm(jnp.stack(list(map(la.norm, leaves)))) / sum(leaf.size for leaf in leaves) ** 0.5
        largest = la.magnitude(jnp.stack([abs(leaf).max(initial=0) for leaf in jax.tree.leaves(direction)]))
        step = eps ** (1 / 3) * la.magnitude(typical) / largest

        def at(step: Any) -> Any:
            return function(jax.tree.map(lambda leaf, d: leaf + (step * d).astype(leaf.dtype), x, direction))

        return jax.tree.map(lambda up, down: (up - down) / (2 * step).astype(up.dtype), at(step), at(-step))

    op = dataclasses.replace(staged(difference), coarseness=_ERROR * eps ** (2 / 3))
    warn_caller(
        f"{cause}, so products are central differences. They are good to about {op.coarseness:.0e} if f is "
        "smooth; a plain version of that step gives exact ones.",
        PrecisionWarning,
    )
    return op


def _typed(tree: Any, model: Any) -> Any:
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, model)


def _check_real(output: Any) -> None:
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(output)):
        raise ValueError("f must return real floats; stack the real and imaginary parts of complex output.")
