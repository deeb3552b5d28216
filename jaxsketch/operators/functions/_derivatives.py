"""Jacobian, Hessian and Gauss-Newton matrices of a JAX function, never formed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, as_numbers
from jaxsketch._internal._checks import is_half
from jaxsketch._internal._public import as_caller, public
from jaxsketch._internal._varying import reached, vary
from jaxsketch.operators._convert import as_operator
from jaxsketch.operators._core import Operator, declare
from jaxsketch.operators.functions._modes import derivative
from jaxsketch.operators.functions._parameters import Constants, split


@public
def jacobian(
    f: Callable[..., Any], x: Any, *args: Any, wrt: Any = None, block_size: int | None = None
) -> Operator:
    """The Jacobian J of `f(x, *args)` with respect to x.

    A product is one forward-mode pass; a product with the adjoint is one reverse-mode pass. If `f` allows
    reverse mode only, it is treated as in `hessian`.

    Args:
        f: A JAX function with real output: an array or a pytree.
        x: The point, as for `hessian`.
        *args: Further arguments of `f`, held fixed.
        wrt: The part of x to differentiate by, as for `hessian`.
        block_size: As in `as_operator`.

    Returns:
        An operator of shape (size of the output, size of x).

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> print(js.operators.jacobian(lambda x: x**2, jnp.array([1.0, 3.0])) @ jnp.ones(2))
        [2. 6.]
    """
    point, constants, model = _at(f, x, args, wrt)
    return as_operator(derivative(model, point, constants), block_size=block_size)


@public
def hessian(
    f: Callable[..., Any], x: Any, *args: Any, wrt: Any = None, block_size: int | None = None
) -> Operator:
    """The Hessian of the scalar `f(x, *args)` with respect to x, by forward-over-reverse differentiation.

    If `f` allows reverse mode only, as with a `jax.custom_vjp` or `odeint`, it is reverse over reverse. If a
    backward pass has no derivative at all, as with a fused kernel, products are central differences, with a
    `PrecisionWarning`; in half precision that is refused.

    Args:
        f: A JAX function with a real scalar output.
        x: The point: a real array or pytree, such as a Flax NNX or Equinox model, which `f` gets in its own
            dtypes. Beside floats, a leaf that is an integer or no array is a constant, and so is an NNX
            variable that is no `Param`; results have None in its place.
        *args: Further arguments of `f`, such as a batch of data, held fixed.
        wrt: The part of x to differentiate by, while the rest is constant: a name such as "layers.2", a list
            of names, a function that accepts a leaf's name, a pytree of Booleans, or an NNX filter.
        block_size: As in `as_operator`.

    Returns:
        A Hermitian operator on pytrees shaped like x.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> op = js.operators.hessian(lambda p: jnp.sum(p["w"] ** 3), {"w": jnp.array([1.0, 2.0])})
        >>> print((op @ {"w": jnp.ones(2)})["w"])
        [ 6. 12.]
    """
    point, constants, model = _at(f, x, args, wrt)

    def objective(x: Any) -> Any:
        value = model(x)
        if isinstance(value, tuple | list | dict) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            found = jax.tree.map(jax.typeof, value)
            raise ValueError(f"f returns {found}, but a Hessian needs one real scalar; sum the output.")
        return value

    def gradient(x: Any) -> Any:
        # Within shard_map, JAX would add up the gradients of all the devices that share a point.
        return jax.grad(objective)(vary(x, reached(x, lambda: objective(x))))

    return as_operator(
        derivative(gradient, point, constants, is_square=True), structure="hermitian", block_size=block_size
    )


@public
def gauss_newton(
    f: Callable[..., Any],
    x: Any,
    *args: Any,
    loss: Callable[[Any], Any] | None = None,
    wrt: Any = None,
    block_size: int | None = None,
) -> Operator:
    """The Gauss-Newton matrix Jᵀ H J of `loss(f(x, *args))`.

    J is the Jacobian of `f` at x, and H the Hessian of `loss` at the output of `f`.

    Args:
        f: The model or the residuals, a JAX function with real output.
        x: The point, as for `hessian`.
        *args: Further arguments of `f`, held fixed.
        loss: A scalar function of the output of `f`. The default is half the sum of squares: H = I.
        wrt: The part of x to differentiate by, as for `hessian`.
        block_size: As in `as_operator`.

    Returns:
        An operator on pytrees shaped like x. It is declared "psd" for the default loss and "hermitian"
        for any other; if your loss is convex, say so with `as_operator(op, structure="psd")`.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> print(js.operators.gauss_newton(lambda x: x**2, jnp.array([1.0, 3.0])) @ jnp.ones(2))
        [ 4. 36.]
    """
    J = jacobian(f, x, *args, wrt=wrt, block_size=block_size)
    if loss is None:
        return declare(J.H @ J, "psd")
    point, _, model = _at(f, x, args, wrt)
    with la.users_precision():
        output = model(point)
    return declare(J.H @ hessian(loss, output, block_size=block_size) @ J, "hermitian")


def _at(
    f: Callable[..., Any], x: Any, args: tuple[Any, ...], wrt: Any
) -> tuple[Any, Constants, Callable[[Any], Any]]:
    """The parameters in x, its constants, and f as a function of the parameters alone."""
    f, (point, constants) = as_caller(f, x, *args), split(x, wrt)

    def as_real(leaf: Any) -> Any:
        leaf = as_numbers("x", leaf)
        if jnp.iscomplexobj(leaf):
            raise ValueError("x is complex; pass its real and imaginary parts as separate real arrays.")
        return jnp.asarray(leaf) if is_half(leaf.dtype) else as_float_array("x", leaf)

    return jax.tree.map(as_real, point), constants, lambda point: f(constants.joined(point), *args)
