"""Dense products at full precision.

A TPU's compiler writes out all six passes of such a product for operands that fit its fast memory, which
takes up to ten seconds for each. So there a thin product is a sum, and one of middling height a loop.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._loops import scan
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._shards import mesh_of
from jaxsketch.linalg._tree_array import Block, TreeArray, in_form, on_columns, over_leaves

# The multiplications in a large product, and the shortest side of a thin one.
_LARGE, _THIN = 2**22, 16
# The rows of a tile, and the fewest and the most tiles in a loop.
_TILE, _FEWEST_TILES, _MOST_TILES = 128, 4, 128

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_inner = partial(lax.dot_general, dimension_numbers=(((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)


def matmul(a: Block, b: Array) -> Block:
    if isinstance(a, TreeArray):
        return on_columns(lambda leaf, _: _by_width(b, leaf), a)

    def tiled(a: Array, b: Array) -> Array:
        return lax.map(lambda tile: _matmul(tile, b), _tiles(a)).reshape(-1, b.shape[1])[: len(a)]

    return _chosen(a, b, _matmul, lambda a, b: jnp.sum(a[:, :, None] * b, axis=1), tiled)


def _by_width(small: Array, leaf: Array) -> Array:
    if len(leaf) == 1:
        return jnp.expand_dims(small[0], range(1, leaf.ndim)) * leaf
    return jnp.tensordot(small, leaf, (0, 0), precision=lax.Precision.HIGHEST)


def inner(a: Block, b: Block) -> Array:
    """aᴴ b, without materialising the transpose."""
    if isinstance(a, TreeArray):
        return over_leaves(jnp.sum, map(_of_leaves, a.conj().leaves, in_form(b, a.shapes).leaves))

    def tiled(a: Array, b: Array) -> Array:
        zeros = jnp.zeros((a.shape[1], b.shape[1]), jnp.result_type(a, b))
        return scan(lambda total, pair: (total + _inner(*pair), None), zeros, (_tiles(a), _tiles(b)))[0]

    return _chosen(a.conj(), b, _inner, lambda a, b: jnp.sum(a[:, :, None] * b[:, None], axis=0), tiled)


def _of_leaves(a: Array, b: Array) -> Array:
    axes = tuple(range(1, a.ndim))
    return jnp.tensordot(a, b, (axes, axes), precision=lax.Precision.HIGHEST)


def _tiles(a: Array) -> Array:
    return jnp.pad(a, ((0, -len(a) % _TILE), (0, 0))).reshape(-1, _TILE, a.shape[1])


def _chosen(a: Array, b: Array, *ways: Callable[[Array, Array], Array]) -> Array:
    plain, summed, tiled = ways
    if a.ndim != 2 or b.ndim != 2 or a.size * b.shape[1] < _LARGE or 1 in (*a.shape, *b.shape):
        return plain(a, b)
    if min(*a.shape, *b.shape) <= _THIN:
        return by_platform(a, b, tpu=summed, default=plain)
    # A loop would gather a sharded array.
    is_tiled = _FEWEST_TILES < len(a) / _TILE <= _MOST_TILES and not (mesh_of(a) or mesh_of(b))
    return by_platform(a, b, tpu=tiled, default=plain) if is_tiled else plain(a, b)
