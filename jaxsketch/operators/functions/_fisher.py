"""The Fisher information matrix of a model: sampled, and empirical."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._public import as_caller, public
from jaxsketch.operators._core import Operator, declare
from jaxsketch.operators.functions._derivatives import _at, jacobian


@public
def empirical_fisher(
    f: Callable[..., Any], x: Any, *args: Any, wrt: Any = None, block_size: int | None = None
) -> Operator:
    """The mean of g gᵀ over the gradients g of the examples' losses, none of which is formed.

    It uses the data's own labels, and so estimates no Hessian unless the model fits them; `fisher` does.

    Args:
        f: A JAX function whose output `f(x, *args)` is an array with a loss for each example.
        x: The point, as for `hessian`.
        *args: Further arguments of `f`, held fixed.
        wrt: The part of x to differentiate by, as for `hessian`.
        block_size: As in `as_operator`.

    Returns:
        A positive semidefinite operator on pytrees shaped like x.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> F = js.operators.empirical_fisher(lambda w, a: w * a, 1.0, jnp.array([1.0, 3.0]))
        >>> print(F.to_dense())
        [[5.]]

    References:
        Kunstner, Balles and Hennig, "Limitations of the Empirical Fisher Approximation for Natural Gradient
        Descent".
    """
    J = jacobian(f, x, *args, wrt=wrt, block_size=block_size)
    if (layout := J._layouts[0]) is not None and layout.shapes == ((),):
        raise ValueError(
            "f returns one number, but a Fisher matrix needs a loss for each example; do not sum."
        )
    return declare(J.H @ (J / max(1, J.shape[0])), "psd")


@public
def fisher(
    key: Array,
    f: Callable[..., Any],
    x: Any,
    *args: Any,
    loss: Callable[[Any, Any], Any] | None = None,
    sample: Callable[[Array, Any], Any] | None = None,
    num_samples: int = 1,
    wrt: Any = None,
    block_size: int | None = None,
) -> Operator:
    """The Fisher matrix of a model: `empirical_fisher`, with labels drawn from its own predictions.

    For logits and for Gaussian means, it is an unbiased estimate of the `gauss_newton` matrix of the mean
    loss. The labels are drawn once, so all products are with one matrix.

    Args:
        key: A JAX random key. Within `average`, fold each batch's number into it.
        f: The model. By default `f(x, *args)` gives logits along its last axis.
        x: The point, as for `hessian`.
        *args: Further arguments of `f`, held fixed.
        loss: For another likelihood: `loss(output, labels)` is the negative log-likelihood of each example.
        sample: It goes with `loss`: `sample(key, output)` draws labels from that likelihood.
        num_samples: The labels drawn for each example.
        wrt: The part of x to differentiate by, as for `hessian`.
        block_size: As in `as_operator`.

    Returns:
        A positive semidefinite operator on pytrees shaped like x.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> F = js.operators.fisher(jax.random.key(0), lambda w: jnp.tile(w, (9, 1)), jnp.zeros(2))
        >>> print(F.to_dense().round(2)[0])
        [ 0.25 -0.25]

    References:
        Martens, "New Insights and Perspectives on the Natural Gradient Method".
    """
    keys = jax.random.split(check_key(key), check_count("num_samples", num_samples))
    if (loss is None) != (sample is None):
        raise ValueError("loss and sample describe one likelihood; pass both, or neither for logits.")
    draw, losses = as_caller(sample or _categorical), as_caller(loss or _cross_entropy)
    point, _, model = _at(f, x, args, wrt)
    with la.users_precision():
        output = lax.stop_gradient(model(point))
    labels = jax.vmap(lambda key: draw(key, output))(keys)
    f = as_caller(f, x, *args)

    def each(x: Any, *args: Any) -> Array:
        output = f(x, *args)
        found = jax.vmap(lambda labels: losses(output, labels))(labels)
        if loss is not None and found.ndim < 2:
            raise ValueError("loss returns one number; it must return one for each example.")
        return found

    return empirical_fisher(each, x, *args, wrt=wrt, block_size=block_size)


def _categorical(key: Array, logits: Any) -> Array:
    if not isinstance(logits, Array) or logits.shape[-1:] < (2,):
        found = jax.tree.map(jnp.shape, logits)
        raise ValueError(
            f"f returns shape {found}, not logits of two or more classes; pass loss= and sample=."
        )
    return jax.random.categorical(key, logits.astype(jnp.result_type(logits, jnp.float32)))


def _cross_entropy(logits: Array, labels: Array) -> Array:
    logs = jax.nn.log_softmax(logits.astype(jnp.result_type(logits, jnp.float32)))
    return -jnp.sum(jnp.where(labels[..., None] == jnp.arange(logits.shape[-1]), logs, 0), axis=-1)
