"""Estimators of a diagonal: Hutchinson's, and XDiag.

See Bekas, Kokiopoulou and Saad, "An estimator for the diagonal of a matrix", and Epperly, Tropp and Webber,
"XTrace: Making the most of every sample in stochastic trace estimation".
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._leave_out import bounded_shared_error, removed_directions
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, Tally, probe, tally_of
from jaxsketch.spectral.traces._xtrace import Sketch, draw_sketch


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Groups:
    """Leaves, each with the number of the group to which it is added. Without any, none are."""

    shapes: tuple[tuple[int, ...], ...] = ()
    numbers: tuple[int, ...] = ()

    def sums(self, rows: la.Block) -> la.Block:
        if not self.shapes:
            return rows
        pairs = zip(la.in_form(rows, self.shapes).leaves, self.shapes, strict=True)
        runs = [jnp.sum(leaf, tuple(range(-len(shape), 0))) for leaf, shape in pairs]
        members = itertools.groupby(
            sorted(range(len(runs)), key=self.numbers.__getitem__), self.numbers.__getitem__
        )
        return jnp.stack([functools.reduce(jnp.add, (runs[i] for i in group)) for _, group in members])


def entrywise_samples(op: Operator, probes: la.Block, groups: Groups) -> Tally:
    return _entrywise_tally(op, probes, op._matmat(probes), groups)


def _entrywise_tally(op: Operator, probes: la.Block, products: la.Block, groups: Groups) -> Tally:
    samples, size = groups.sums(probes.conj() * products), groups.sums(abs(products[:, 0]))
    return tally_of(op, samples, probes.shape[1], size)


def xdiag(key: Array, op: Operator, adjoint: Operator, budget: int, kind: str, groups: Groups) -> Stage:
    """Half of the budget goes to probes, and half to products of the adjoint with the basis."""
    sketch = draw_sketch(key, op, budget // 2, kind)
    tally, captured = _leave_one_out(op, sketch, adjoint, groups)
    return Stage(
        None, tally, Sampler(_deflated_samples, kind, (sketch.basis, captured, groups)), 2 * len(sketch.r)
    )


def _deflated_samples(
    op: Operator, probes: la.Block, basis: la.Block, captured: la.Block, groups: Groups
) -> Tally:
    products = op._matmat(probes)
    remainders = groups.sums(probes.conj() * (products - la.matmul(basis, la.inner(basis, products))))
    return tally_of(op, captured[:, None] + remainders, probes.shape[1], abs(captured))


def xdiag_if_worthwhile(
    key: Array, op: Operator, adjoint: Operator, budget: int, kind: str, groups: Groups
) -> Tally:
    """XDiag, unless the first half of the products shows that twice the probes would do better."""
    sketch_key, probe_key = la.branches(key, 2)
    sketch = draw_sketch(sketch_key, op, budget // 2, kind)
    plain, deflate = _judged(op, sketch, removed_directions(sketch.r), groups)
    tally = la.when(deflate, lambda: _leave_one_out(op, sketch, adjoint, groups)[0], plain)
    return la.when(~deflate, lambda: _doubled(probe_key, op, plain, kind, budget // 2, groups), tally)


def _judged(op: Operator, sketch: Sketch, directions: Array, groups: Groups) -> tuple[Tally, Array]:
    plain = _entrywise_tally(op, sketch.probes, sketch.products, groups)
    remainder = _entrywise_tally(op, sketch.probes, _remainders(sketch, directions)[0], groups)
    return plain, 2**0.5 * la.norm(remainder.scatter) < la.norm(plain.scatter)


def _doubled(key: Array, op: Operator, plain: Tally, kind: str, count: int, groups: Groups) -> Tally:
    return plain.merge(entrywise_samples(op, probe(key, op, kind, count), groups))


def _remainders(sketch: Sketch, directions: Array) -> tuple[la.Block, Array]:
    """Each product, projected off the basis of the others; and the coordinates of the products."""
    along = la.inner(sketch.basis, sketch.products)
    explained = along - directions * la.column_dots(directions, along)
    return sketch.products - la.matmul(sketch.basis, explained), along


def _leave_one_out(op: Operator, sketch: Sketch, adjoint: Operator, groups: Groups) -> tuple[Tally, la.Block]:
    """The XDiag samples, and the diagonal of Q Qᴴ A."""
    probes, products, basis, r, _ = sketch
    k, adjoint_products = len(r), adjoint._matmat(basis)
    directions = removed_directions(r)
    remainders, along = _remainders(sketch, directions)
    captured = groups.sums((basis * adjoint_products.conj()).sum(axis=1))
    lost = la.matmul(basis, directions) * la.matmul(adjoint_products, directions).conj()
    corrections = groups.sums(probes.conj() * remainders - lost)

    def change(shift: int) -> la.Block:
        """What sample i gains when probe i + shift is left out too; see `_leave_out`."""
        other = jnp.roll(directions, -shift, axis=1)
        other = other - directions * la.column_dots(directions, other)
        other = other / la.norm(other, axis=0)
        probed = probes.conj() * la.column_dots(other, along)
        return lax.stop_gradient(
            groups.sums(la.matmul(basis, other) * (probed - la.matmul(adjoint_products, other).conj()))
        )

    # All pairs would take n k² numbers, so each probe is paired with its neighbour only.
    scale = la.magnitude(products)
    back = la.on_columns(lambda array, axis: jnp.roll(array, -1, axis), change(-1) / scale)
    pairs = (change(1) / scale) * back.conj()
    shared = scale * bounded_shared_error(pairs.real.mean(axis=1), lax.stop_gradient(corrections) / scale)
    size = groups.sums(la.norm(lax.stop_gradient(products), axis=1)) / k**0.5
    return tally_of(op, captured[:, None] + corrections, 2 * k, size, shared), captured
