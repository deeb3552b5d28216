"""A convolution that stays fast within a loop on a CPU.

XLA's fast kernel needs one order of the axes, which it arranges only outside loops. Within one, a layer with
its channels first, and the gradient of any layer, take 10 to 40 times as long. This primitive arranges that
order itself, and so do its derivatives and batches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsketch._internal._public import public
from jaxsketch.operators.tracing._rewrite import rewritten

_plain = lax.conv_general_dilated_p


def with_fast_convolutions(jaxpr: Any) -> Any:
    def change(eqn: Any) -> Any:
        is_changed = eqn.primitive is _plain and eqn.outvars[0].aval.sharding.mesh.empty
        return eqn.replace(primitive=_convolution) if is_changed else eqn

    return rewritten(jaxpr, change)


@public
def _in_order(images: Array, filters: Array, *, dimension_numbers: Any, **options: Any) -> Array:
    (batch, channel, *space), (outputs, inputs, *window), (first, last, *places) = dimension_numbers
    rank = images.ndim
    channels_last = (0, rank - 1, *range(1, rank - 1))
    result = _plain.bind(
        images.transpose(batch, *space, channel),
        filters.transpose(*window, inputs, outputs),
        dimension_numbers=lax.ConvDimensionNumbers(
            channels_last, (rank - 1, rank - 2, *range(rank - 2)), channels_last
        ),
        **options,
    )
    return result.transpose(np.argsort([first, *places, last]).tolist())


def _by_plain_rule(function: Callable[..., Any], *arrays: Array) -> Array:
    traced = jax.make_jaxpr(function)(*arrays)
    jaxpr = with_fast_convolutions(getattr(traced, "jaxpr", traced))
    return jax.core.eval_jaxpr(jaxpr, traced.consts, *arrays)[0]


@public
def _transpose(cotangent: Any, images: Any, filters: Any, **options: Any) -> list[Array | None]:
    is_first = ad.is_undefined_primal(images)
    unknown, known = (images, filters) if is_first else (filters, images)

    def pulled(cotangent: Array, known: Array) -> Array:
        def convolve(x: Array) -> Array:
            return _plain.bind(*((x, known) if is_first else (known, x)), **options)

        return jax.vjp(convolve, jnp.zeros(unknown.aval.shape, unknown.aval.dtype))[1](cotangent)[0]

    result = _by_plain_rule(pulled, ad.instantiate_zeros(cotangent), known)
    return [result, None] if is_first else [None, result]


@public
def _batch(arguments: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    return _by_plain_rule(jax.vmap(partial(_plain.bind, **options), tuple(axes)), *arguments), 0


_convolution = Primitive("jaxsketch_convolution")
_convolution.def_impl(_plain.bind)
_convolution.def_effectful_abstract_eval(_plain.abstract_eval)
mlir.register_lowering(_convolution, mlir.lower_fun(_plain.bind, multiple_results=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_in_order, multiple_results=False), platform="cpu")
ad.defjvp(
    _convolution,
    lambda change, images, filters, **options: _convolution.bind(change, filters, **options),
    lambda change, images, filters, **options: _convolution.bind(images, change, **options),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batch
