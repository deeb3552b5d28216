"""XTrace, and the default estimator built on it.

See Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._control import select
from jaxsketch.linalg._dense import column_dots, inner, magnitude, matmul, norm, squared
from jaxsketch.linalg._orthonormal import orthonormalize
from jaxsketch.operators import Operator
from jaxsketch.spectral._hutchinson import deflated_sampler, plain_tally, probe
from jaxsketch.spectral._leave_out import Pairs, quadratic_form, removed_directions, shared_error
from jaxsketch.spectral._tally import Stage, Tally, tally_of

# Deflation halves the number of probes, so it must halve the variance. For Hermitian A it removes at most
# twice the share of ‖A − cI‖²_F that lies in the range of the basis, which must therefore reach a quarter.
_WORTHWHILE_SHARE = 0.25


class Sketch(NamedTuple):
    """Probes Ω and products Y = A Ω, where Y is `basis @ r` up to the scale of each column."""

    probes: Array
    products: Array
    basis: Array
    r: Array


class _Stored(NamedTuple):
    sketch: Sketch
    basis_products: Array


def draw_sketch(key: Array, op: Operator, count: int, kind: str, old: Sketch | None = None) -> Sketch:
    """A sketch with `count` probes in all, of which the first are those of `old`."""
    nothing = jnp.zeros((op.shape[0], 0), op.dtype)
    old = old or Sketch(nothing, nothing, nothing, nothing[:0])
    probe_key, basis_key = jax.random.split(key)
    probes = probe(probe_key, op, kind, count - len(old.r))
    products = op._matmat(probes)
    new = orthonormalize(basis_key, products, old.basis)
    r = jnp.block([[old.r, new.overlap], [jnp.zeros_like(new.overlap.T), new.r]])
    return Sketch(
        jnp.hstack([old.probes, probes]),
        jnp.hstack([old.products, products]),
        jnp.hstack([old.basis, new.q]),
        r,
    )


def xtrace(key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None) -> Stage:
    """Half of the budget goes to probes, and half to the basis of their products."""
    sketch = draw_sketch(key, op, budget // 2, kind or "sphere", stored.sketch if stored else None)
    known = stored.basis_products if stored else sketch.basis[:, :0]
    basis_products = jnp.hstack([known, op._matmat(sketch.basis[:, known.shape[1] :])])
    tally, captured = _leave_one_out(op, sketch, basis_products, normalize=kind != "rademacher")
    sampler = deflated_sampler(op, kind or "rademacher", sketch.basis, captured, tally)
    return Stage(_Stored(sketch, basis_products), tally, sampler, 2 * len(sketch.r))


def xtrace_if_worthwhile(key: Array, op: Operator, budget: int, kind: str | None) -> Tally:
    """XTrace, unless the first half of the products shows that more probes would do better than deflation."""
    sketch_key, probe_key = jax.random.split(key)
    sketch = draw_sketch(sketch_key, op, budget // 2, kind or "sphere")
    deflate = _captured_share(sketch) >= _WORTHWHILE_SHARE
    # Choosing the block, not the branch, keeps this to one product under vmap as well.
    block = jnp.where(deflate, sketch.basis, probe(probe_key, op, kind or "rademacher", budget // 2))
    products = op._matmat(block)
    deflated, _ = _leave_one_out(op, sketch, products, normalize=kind != "rademacher")
    plain = plain_tally(op, sketch.probes, sketch.products).merge(plain_tally(op, block, products))
    return select(deflate, deflated, plain)


def _captured_share(sketch: Sketch) -> Array:
    """Estimates ‖Qᴴ (A − cI)‖²_F / ‖A − cI‖²_F, with c the mean eigenvalue, by leaving each probe out."""
    probes, products, basis, r = lax.stop_gradient(sketch)
    scale = magnitude(products)
    eigenvalue = jnp.sum(column_dots(probes, products) / scale) / probes.size
    total = jnp.sum(squared(products / scale - eigenvalue * probes))
    along = inner(basis, products) / scale - eigenvalue * inner(basis, probes)
    own = column_dots(removed_directions(r), along)
    return (jnp.sum(squared(along)) - jnp.sum(squared(own))) / total


def _leave_one_out(
    op: Operator, sketch: Sketch, basis_products: Array, normalize: bool
) -> tuple[Tally, Array]:
    """The XTrace samples, and tr(Qᴴ A Q).

    Probe i, projected off the basis of the others, is p + Q v: p is orthogonal to all of Q, and v lies along
    the directions left out. With `normalize` it is rescaled to its expected length, which is unbiased for
    rotation-invariant probes.
    """
    probes, products, basis, r = sketch
    n, k = probes.shape
    core = inner(basis, basis_products)
    along = inner(basis, probes)
    # Qᴴ A p, Qᴴ Aᴴ p, pᴴ A p and pᴴ p, for each probe.
    forward = inner(basis, products) - matmul(core, along)
    probed = inner(basis_products, probes)
    backward = probed - inner(core, along)
    outside = column_dots(probes, products) - column_dots(probed, along) - column_dots(along, forward)
    outside_length = jnp.sum(squared(probes), axis=0) - jnp.sum(squared(along), axis=0)

    def rescale(form: Array, length_squared: Array, left_out: int) -> Array:
        return form * ((n - k + left_out) / length_squared) if normalize else form

    pairs = Pairs(removed_directions(r))
    compressed = pairs.compress(core)
    lost = jnp.diagonal(compressed)
    (forward_i, forward_j), (backward_i, backward_j) = pairs.dots(forward), pairs.dots(backward)

    x = pairs.dots(along)[0][:, 0]
    form = outside + x.conj() * forward_i[:, 0] + x * backward_i[:, 0].conj() + squared(x) * lost
    corrections = rescale(form, outside_length + squared(x), 1) - lost

    x, y = pairs.coordinates(along)
    mixed = x.conj() * forward_i + y.conj() * forward_j + x * backward_i.conj() + y * backward_j.conj()
    form = outside[:, None] + mixed + quadratic_form(compressed, x, y)
    paired = rescale(form, outside_length[:, None] + pairs.length_squared(x, y), 2) - pairs.trace(compressed)

    captured = jnp.trace(core)
    shared = shared_error(*lax.stop_gradient((corrections, paired)))
    return tally_of(op, captured + corrections, 2 * k, norm(lax.stop_gradient(core)), shared), captured
