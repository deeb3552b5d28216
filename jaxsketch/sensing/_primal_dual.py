"""min ‖x‖₁ with ‖A x − y‖ ≤ noise, by PDHG (Chambolle–Pock) with Halpern's averaging and restarts.

The dual is max ⟨y, λ⟩ − noise ‖λ‖ with ‖Aᴴ λ‖∞ ≤ 1. See Lu and Yang, "Restarted Halpern PDHG for linear
programming".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.operators import Operator

# A restart comes when the step has shrunk to this share, or the run is this share of all iterations.
_SHRUNK = 0.2
_LONG = 0.36
_SHORTEST = 5
_SECULAR_STEPS = 10
_BLUR = 32
_SEARCHING = 0.01


class Pair(NamedTuple):
    x: Array
    dual: Array
    image: Array  # A x
    correlations: Array  # Aᴴ dual


class Run(NamedTuple):
    answer: Pair  # the latest step, whose x is sparse
    current: Pair
    anchor: Pair
    weight: Array  # about ‖x‖ / ‖λ‖
    size: Array  # about the norm of A, measured with the metric on its rows
    first_step: Array
    age: Array
    iterations: Array
    is_solved: Array


class Pursuit(NamedTuple):
    op: Operator
    y: Array
    noise: Array
    metric: Array  # for each row; A Aᴴ is best if it is near this diagonal
    rtol: Array
    length: Array  # ‖y‖

    def pair(self, x: Array, dual: Array) -> Pair:
        return Pair(x, dual, self.op._matvec(x), self.op.H._matvec(dual))

    @property
    def gap_rtol(self) -> Array:
        """Under noise the dual follows the residual's direction, which rounding blurs if that is short."""
        eps = la.epsilon(self.y.dtype)
        blur = jnp.minimum(_BLUR * eps * self.length / self.noise, eps**0.5)
        return self.rtol + jnp.where(self.noise > 0, blur, 0)

    def judge(self, p: Pair) -> tuple[Array, Array]:
        """Whether x is feasible; and whether, besides, the dual proves it optimal."""
        total, residual = jnp.sum(jnp.abs(p.x)), self.y - p.image
        misfit, size = la.norms(residual, p.dual)
        with_y, with_residual = la.matmul(jnp.stack([self.y, residual]), p.dual.conj()).real
        bound = (with_y - self.noise * size) / jnp.maximum(jnp.max(jnp.abs(p.correlations)), 1)
        rounding = 4 * la.epsilon(total.dtype) * size * self.length
        # This part of the gap is not blurred: the residual has the full length, and the dual's direction.
        is_aligned = self.noise * size - with_residual <= self.rtol * total + rounding
        is_tight = jnp.abs(total - bound) <= self.gap_rtol * total + rounding
        is_feasible = misfit - self.noise <= self.rtol * self.length
        return is_feasible, is_feasible & is_tight & is_aligned

    def is_solved(self, p: Pair) -> Array:
        return self.judge(p)[1]


def start_run(pair: Pair, weight: Array, size: Array, iterations: Array) -> Run:
    return Run(pair, pair, pair, weight, size, 0 * size, jnp.int32(0), iterations, jnp.bool_(False))


@compiled()
def iterate(problem: Pursuit, run: Run, until: Array) -> Run:
    root = jnp.sqrt(problem.metric)

    def step(s: Run) -> Run:
        p, primal, dual = s.current, s.weight / s.size, 1 / (s.weight * s.size)
        x = p.x + primal * p.correlations
        x = jnp.sign(x) * jnp.maximum(jnp.abs(x) - primal, 0)
        image = problem.op._matvec(x)
        pulled = problem.metric * p.dual + dual * (problem.y - 2 * image + p.image)
        multiplier = _shrink(pulled, problem.metric, dual * problem.noise)
        new = Pair(x, multiplier, image, problem.op.H._matvec(multiplier))

        x_size, dx, moved, d_correlations = la.norms(
            x, x - p.x, x - s.anchor.x, new.correlations - p.correlations
        )
        duals = (root * change for change in (multiplier, multiplier - p.dual, multiplier - s.anchor.dual))
        dual_size, dl, turned, d_image = la.norms(*duals, (image - p.image) / root)
        is_feasible, is_solved = problem.judge(new)
        length = jnp.hypot(dx, s.weight * dl)
        first = jnp.where(s.age == 0, length, s.first_step)
        # A step that A stretches more than was thought corrects the norm, unless it is mere rounding.
        is_clear = 1000 * la.epsilon(x.dtype)
        stretch = jnp.maximum(
            jnp.where(dx > is_clear * x_size, d_image / dx, 0),
            jnp.where(dl > is_clear * dual_size, d_correlations / dl, 0),
        )
        share = ((s.age + 1) / (s.age + 2)).astype(dx.dtype)
        current = jax.tree.map(lambda n, o, a: share * (2 * n - o) + (1 - share) * a, new, p, s.anchor)
        size = jnp.where(stretch > s.size, 1.05 * stretch, s.size)
        going = Run(new, current, s.anchor, s.weight, size, first, s.age + 1, s.iterations + 1, is_solved)

        balance = jnp.sqrt(moved / turned / s.weight)
        weight = s.weight * jnp.where((moved == 0) & (turned == 0), 1, jnp.clip(balance, 0.25, 4))
        # A small weight finds tiny entries, but then the dual's last corrections are lost in rounding x.
        least = 2 * la.epsilon(x.dtype) * jnp.max(jnp.abs(x)) * size / problem.gap_rtol
        least *= jnp.where(is_feasible, 1, _SEARCHING)
        natural = x_size / dual_size
        weight = jnp.where(
            natural > 0, jnp.clip(weight, jnp.minimum(least, natural), 1e3 * natural), s.weight
        )
        weight = jnp.where(jnp.isfinite(weight), weight, s.weight)
        restarts = (going.age >= _SHORTEST) & (
            (length < _SHRUNK * first) | (going.age > _LONG * s.iterations)
        )
        return la.select(
            restarts, going._replace(current=new, anchor=new, weight=weight, age=jnp.int32(0)), going
        )

    return la.while_loop(
        lambda s: ~s.is_solved & (s.iterations < until) & jnp.isfinite(s.answer.dual[0]), step, run
    )


def _shrink(pulled: Array, metric: Array, radius: Array) -> Array:
    """The λ that minimises radius·‖λ‖ + ⟨λ, metric·λ⟩/2 − ⟨pulled, λ⟩, by Newton's method on its length."""

    def improve(_: Array, length: Array) -> Array:
        denominators = metric * length + radius
        direction = jnp.abs(pulled) / denominators
        size = la.norm(direction)
        return length + (size - 1) / jnp.sum((direction / size) ** 2 * metric / denominators)

    least = (la.norm(pulled) - radius) / jnp.max(metric)
    length = la.fori_loop(0, jnp.where((radius > 0) & (least > 0), _SECULAR_STEPS, 0), improve, least)
    return jnp.where(least <= 0, 0, pulled / (metric + radius / length))
