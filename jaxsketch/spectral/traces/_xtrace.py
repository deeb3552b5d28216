"""XTrace, and the default estimator built on it.

See Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._hutchinson import deflated_sampler, plain_tally, probe
from jaxsketch.spectral.traces._leave_out import Pairs, Remainder, removed_directions, shared_error
from jaxsketch.spectral.traces._nystrom_control import nystrom_control
from jaxsketch.spectral.traces._running_mean import Stage, Tally, tally_of

# Deflation halves the number of probes, so it must halve the variance. For Hermitian A it removes at most
# twice the share of ‖A − cI‖²_F that lies in the range of the basis, which must therefore reach a quarter.
_WORTHWHILE_SHARE = 0.25


class Sketch(NamedTuple):
    """Probes Ω and products Y = A Ω, where Y = (basis @ r) * scales to rounding error."""

    probes: Array
    products: Array
    basis: Array
    r: Array
    scales: Array


class _Stored(NamedTuple):
    sketch: Sketch
    basis_products: Array


def draw_sketch(key: Array, op: Operator, count: int, kind: str, old: Sketch | None = None) -> Sketch:
    """A sketch with `count` probes in all, of which the first are those of `old`."""
    nothing = jnp.zeros((op.shape[0], 0), op.dtype)
    old = old or Sketch(nothing, nothing, nothing, nothing[:0], nothing[0].real)
    probe_key, basis_key = jax.random.split(key)
    probes = probe(probe_key, op, kind, count - len(old.r))
    products = op._matmat(probes)
    new = la.orthonormalize(basis_key, products, old.basis)
    r = jnp.block([[old.r, new.overlap], [jnp.zeros_like(new.overlap.T), new.r]])
    return Sketch(
        jnp.hstack([old.probes, probes]),
        jnp.hstack([old.products, products]),
        jnp.hstack([old.basis, new.q]),
        r,
        jnp.hstack([old.scales, new.scales]),
    )


def xtrace(
    key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None, refine: bool = False
) -> Stage:
    """Half of the budget goes to probes, and half to the basis of their products."""
    sketch = draw_sketch(key, op, budget // 2, kind or "sphere", stored.sketch if stored else None)
    known = stored.basis_products if stored else sketch.basis[:, :0]
    basis_products = jnp.hstack([known, op._matmat(sketch.basis[:, known.shape[1] :])])
    tally, captured = _leave_one_out(
        op, sketch, basis_products, kind != "rademacher", 1.0 if refine else None
    )
    sampler = deflated_sampler(op, kind or "rademacher", sketch.basis, captured, tally)
    return Stage(_Stored(sketch, basis_products), tally, sampler, 2 * len(sketch.r))


def xtrace_if_worthwhile(key: Array, op: Operator, budget: int, kind: str | None) -> Tally:
    """XTrace, unless the first half of the products shows that more probes would do better than deflation."""
    sketch_key, probe_key = jax.random.split(key)
    # XTrace rescales its probes anyway, so only the plain estimate need put them on the sphere.
    sketch = draw_sketch(sketch_key, op, budget // 2, kind or "gaussian")
    share = _captured_share(sketch)
    deflate = share >= _WORTHWHILE_SHARE
    # Choosing the block, not the branch, keeps this to one product under vmap as well.
    block = la.when(~deflate, lambda: probe(probe_key, op, kind or "rademacher", budget // 2), sketch.basis)
    products = op._matmat(block)
    # The control variate moves with the share, so switching it on at the threshold would bias the choice.
    strength = jnp.where(deflate, jnp.minimum(share / _WORTHWHILE_SHARE - 1, 1), 0)
    deflated, _ = _leave_one_out(op, sketch, products, kind != "rademacher", strength)

    def plain() -> Tally:
        first = la.forms_of(sketch.probes, sketch.products)
        if kind is None:
            first = first._replace(values=first.values / jnp.mean(la.squared(sketch.probes), axis=0))
        return plain_tally(op, first).merge(plain_tally(op, la.forms_of(block, products)))

    return la.when(~deflate, plain, deflated)


def _captured_share(sketch: Sketch) -> Array:
    """Estimates ‖Qᴴ (A − cI)‖²_F / ‖A − cI‖²_F, with c the mean eigenvalue, by leaving each probe out."""
    probes, products, basis, r, scales = lax.stop_gradient(sketch)
    scale = la.magnitude(scales)
    eigenvalue = jnp.sum(la.column_dots(probes, products) / scale) / jnp.sum(
        jnp.sum(la.squared(probes), axis=0)
    )
    total = jnp.sum(la.squared(products / scale - eigenvalue * probes))
    along = r * (scales / scale) - eigenvalue * la.inner(basis, probes)
    own = la.column_dots(removed_directions(r), along)
    return (jnp.sum(la.squared(along)) - jnp.sum(la.squared(own))) / total


def _leave_one_out(
    op: Operator, sketch: Sketch, basis_products: Array, normalize: bool, strength: Array | float | None
) -> tuple[Tally, Array]:
    """The XTrace samples, less this share of the Nyström control variate; and tr(Qᴴ A Q)."""
    probes, products, basis, r, scales = sketch
    n, k = probes.shape
    core = la.inner(basis, basis_products)
    along = la.inner(basis, probes)
    forward = la.with_derivative_of(la.inner(basis, products), r * scales) - la.matmul(core, along)
    probed = la.inner(basis_products, probes)
    remainder = Remainder(
        directions=removed_directions(r),
        core=core,
        along=along,
        forward=forward,
        backward=probed - la.inner(core, along),
        outside=la.column_dots(probes, products)
        - la.column_dots(probed, along)
        - la.column_dots(along, forward),
        outside_length=jnp.sum(la.squared(probes), axis=0) - jnp.sum(la.squared(along), axis=0),
        dimension=n - k if normalize else None,
    )
    pairs, forms = Pairs(remainder.directions), remainder.rescale(remainder.forms())
    lost = pairs.compress(core)
    corrections, paired = forms.singly - jnp.diagonal(lost), forms.paired - pairs.trace(lost)
    captured = jnp.trace(core)

    if strength is not None:
        control = nystrom_control(remainder, basis, basis_products, corrections, strength)
        # This factor is 1. Its derivative keeps the estimate proportional to A when A is scaled.
        frozen = lax.stop_gradient(captured)
        growth = 1 + (captured - frozen) / jnp.where(jnp.any(control.singly != 0), frozen, 1)
        corrections, paired = corrections - growth * control.singly, paired - control.paired
    shared = shared_error(*lax.stop_gradient((corrections, paired)))
    return tally_of(op, captured + corrections, 2 * k, la.norm(lax.stop_gradient(core)), shared), captured
