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

from jaxsketch import linalg as la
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


@public
def _in_six_passes(images: Array, filters: Array, **options: Any) -> Array:
    """What a TPU does for float32 at the highest precision, but as a loop, which compiles far sooner."""
    is_highest = options["precision"] == (lax.Precision.HIGHEST,) * 2
    if not is_highest or {images.dtype, filters.dtype} != {np.dtype(np.float32)}:
        return _plain.bind(images, filters, **options)
    pieces = [jnp.stack(la.in_pieces(part, 7, 3)).astype(jnp.bfloat16) for part in (images, filters)]
    convolve = partial(
        _plain.bind, **options | {"precision": None, "preferred_element_type": np.dtype(np.float32)}
    )

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        return total + convolve(la.row(pieces[0], pair[0]), la.row(pieces[1], pair[1])), None

    zeros = jnp.zeros_like(jax.eval_shape(partial(_plain.bind, **options), images, filters))
    return la.scan(add, zeros, np.array([(2, 0), (0, 2), (1, 1), (1, 0), (0, 1), (0, 0)], np.int32))[0]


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
mlir.register_lowering(_convolution, mlir.lower_fun(_in_six_passes, multiple_results=False), platform="tpu")
ad.defjvp(
    _convolution,
    lambda change, images, filters, **options: _convolution.bind(change, filters, **options),
    lambda change, images, filters, **options: _convolution.bind(images, change, **options),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batch
