"""The Kullback-Leibler loss of counts, and its minimisation by multiplicative updates with momentum.

The updates are the EM algorithm for Poisson counts. See Lee and Seung, "Algorithms for non-negative matrix
factorization", and Hien, Leplat and Gillis, "Block majorization minimization with extrapolation and
application to β-NMF".
"""

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._table import Factors, Table, with_side
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.continuous._starts import tempered
from jaxsketch.lowrank.nmf._hals import BLOCK, equalised
from jaxsketch.operators import Operator

# The momentum is a power of an entry's last change, which is first cut to this factor.
_MOST_MOMENTUM, _MOST_CHANGE = 0.95, 4
# A start is a tenth of the way from the model of independence to its guide. On news at rank 20, one that is
# mostly its guide ends 0.3% higher.
_INDEPENDENCE = 10


@pytree
class Counts:
    """Σ weights · (a log(a / m) − a + m), for the entries a and their fitted means m, and the ridge."""

    table: Table
    ridge: Array | None
    is_sparse: bool = static()  # whether the entries that a list omits are known zeros

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.table.dtype

    def masses(self, basis: Array, side: int) -> Array:
        """The slope of Σ weights · m in the factor of this side."""
        if not self.is_sparse:
            return self.table.times(self.table.weigh(1.0), basis, side)
        whole = jnp.broadcast_to(jnp.sum(basis, axis=1, keepdims=True), (len(basis), self.shape[side]))

        def less_missing() -> Array:
            return jnp.maximum(whole - self.table.times(1 - self.table.weigh(1.0), basis, side), 0)

        return la.when(jnp.any(~self.table.is_seen), less_missing, whole)

    def _ratios(self, factors: Factors, power: int) -> Array:
        """A count whose mean is 0, such as that of a word which no component has, can move nothing."""
        means = self.table.fitted(factors)
        is_live = means > jnp.finfo(means.dtype).tiny ** (1 / 3)
        return self.table.weigh(is_live * self.table.filled / jnp.where(is_live, means, 1) ** power)

    def pulls(self, factors: Factors, side: int) -> Array:
        return self.table.times(self._ratios(factors, 1), factors[1 - side], side)

    def descent(self, factors: Factors, side: int) -> Array:
        plain = self.pulls(factors, side) - self.masses(factors[1 - side], side)
        return plain if self.ridge is None else plain - 2 * self.ridge * factors[side]

    def curvatures(self, factors: Factors, basis: Array, side: int) -> Array:
        """The diagonal of the Hessian, if the basis is the other factor."""
        plain = self.table.times(self._ratios(factors, 2), basis**2, side)
        return plain if self.ridge is None else plain + 2 * self.ridge

    def energy(self) -> Array:
        return jnp.sum(self.table.weigh(jnp.where(self.table.filled < 0, jnp.nan, self.table.filled)))

    def loss(self, factors: Factors, at_zero: float = jnp.inf) -> Array:
        """`at_zero` is the loss of a count whose mean is 0."""
        a, m = self.table.filled, self.table.fitted(factors)
        is_both = (a > 0) & (m > 0)
        ratio = jnp.where(is_both, m, 1) / jnp.where(is_both, a, 1)
        terms = jnp.where(is_both, a * (ratio - 1 - jnp.log(ratio)), jnp.where(a > 0, at_zero, m))
        total = jnp.sum(self.table.weigh(terms))
        if self.is_sparse:
            total += la.matmul(*(jnp.sum(f, axis=1) for f in factors)) - jnp.sum(m)
        return total if self.ridge is None else total + self.ridge * sum(jnp.sum(f * f) for f in factors)

    def guide(self) -> Operator:
        filled = self.table.filled
        return self.table.operator(filled if self.is_sparse else tempered(self.table, filled))

    def blurred(self, start: Factors) -> Factors:
        """Multiplicative updates are slow to leave 0."""

        def mixed(side: int) -> Array:
            margins = self.table.sums(self.table.filled, side)
            shares = start[side] / la.magnitude(jnp.sum(start[side], axis=1, keepdims=True), axis=1)
            return shares * jnp.sum(margins) / _INDEPENDENCE + margins

        return equalised((mixed(0) / la.magnitude(jnp.sum(self.table.filled)) / len(start[0]), mixed(1)))


@compiled("sides", "held")
def multiply(model: Counts, start: Factors, rtol: Array, limit: Array, sides: tuple, held: int) -> tuple:
    """A run and its loss, as `descend` has them."""
    dtype = start[0].dtype
    eps, is_held = la.epsilon(dtype), (jnp.arange(len(start[0])) < held)[:, None]

    def changed(factors: Factors, side: int, x: Array) -> Factors:
        return with_side(factors, side, jnp.where(is_held, factors[1], x) if side and held else x)

    def update(factors: Factors, side: int) -> Array:
        shares, masses = factors[side] * model.pulls(factors, side), model.masses(factors[1 - side], side)
        # An entry that is kept at the level of rounding can grow again.
        shares = jnp.maximum(shares, eps * jnp.sum(shares, axis=0) / len(shares))
        if model.ridge is not None:
            masses = (masses + jnp.sqrt(masses**2 + 8 * model.ridge * shares)) / 2
        return jnp.where(masses > 0, shares / masses, 0)

    def advance(_: Array, state: tuple[Factors, Factors, Array]) -> tuple[Factors, Factors, Array]:
        factors, earlier, streak = state
        momentum = jnp.minimum(streak / (streak + 3), _MOST_MOMENTUM)
        for side in sides:
            change = jnp.where(earlier[side] > 0, factors[side] / earlier[side], 1)
            change = jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
            ahead = factors[side] * jnp.exp(momentum * jnp.log(change))
            factors = changed(factors, side, update(with_side(factors, side, ahead), side))
        return factors, state[0], streak + 1

    def newton(factors: Factors, side: int) -> tuple[Array, Array]:
        """Where a step in each entry alone would lead, and the sum of the gains."""
        x, pull = factors[side], model.descent(factors, side)
        curvatures = model.curvatures(factors, factors[1 - side], side)
        step = jnp.where(curvatures > 0, jnp.maximum(pull / curvatures, -x), -x)
        step = jnp.where(is_held, 0, step) if side and held else step
        return x + step, jnp.sum(step * (pull - curvatures * step / 2))

    def block(state: tuple[tuple[Factors, Factors, Array], Run, Array]) -> tuple:
        moving, best, lowest = state
        rounds = jnp.minimum(BLOCK, limit - best.iterations).astype(jnp.int32)
        factors, earlier, streak = la.fori_loop(jnp.int32(0), rounds, advance, moving)
        if model.ridge is not None and len(sides) == 2:
            factors, earlier = equalised(factors, held), equalised(earlier, held)
        loss = model.loss(factors, 0)
        allowed = rtol * rounds * loss + (eps if model.is_sparse else eps**2) * model.energy()
        # A rise is a failed extrapolation, unless the block began at rest.
        is_idle = (lowest - loss <= allowed) & ((loss <= lowest) | (moving[2] == 0))
        gain = la.when(is_idle, lambda: sum((newton(factors, s)[1] for s in sides), zero), zero + jnp.inf)
        kept = la.select(loss <= lowest + allowed, factors, best.factors)
        run = Run(kept, best.width, best.iterations + rounds, gain <= allowed + eps * model.energy())
        moving = la.select(loss <= lowest, (factors, earlier, streak), (kept, kept, 0 * streak))
        return moving, run, jnp.fmin(loss, lowest)

    for side in sides:
        means = jnp.mean(start[side], axis=0)
        start = changed(start, side, jnp.where(means > 0, jnp.maximum(start[side], eps * means), 1))
    zero = jnp.zeros((), dtype)
    first = (start, start, zero), Run(start, zero + 1, jnp.int32(0), jnp.bool_(False)), zero + jnp.inf
    _, run, loss = la.while_loop(lambda s: ~s[1].converged & (s[1].iterations < limit), block, first)
    # Entries on their way to 0 go there, unless that loses a count. Derivatives hold them still.
    factors = run.factors
    for side in sides:
        factors = changed(factors, side, factors[side] * (newton(factors, side)[0] > 0))
    is_safe = model.loss(factors) <= model.loss(run.factors) + rtol * loss + eps * model.energy()
    return run._replace(factors=la.select(is_safe, factors, run.factors)), loss
