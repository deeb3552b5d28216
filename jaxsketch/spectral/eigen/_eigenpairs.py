"""Eigenpairs at an end of the spectrum, by block Lanczos with thick restarts."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_real, is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import expect, public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._renamed import renamed
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import FEWEST_STORED, fits_densely, storage_limit
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._layout import Layout, restore

# The basis between restarts: a larger one saves few products, and each costs more to orthogonalise.
_BASIS = 96
_BASIS_PER_PAIR = 10
# Eigenvalues within this many rounding errors of each other are one multiple eigenvalue.
_SAME = 64
# A Rayleigh quotient is 0 within so many rounding errors of its terms.
_ZERO = 4


@pytree
class Eigenpairs:
    """Eigenvalues from an end of the spectrum inwards, with their vectors. It is a pytree.

    Attributes:
        values: The eigenvalues λ.
        vectors: Orthonormal columns v, each with its largest entry real and positive. They are flat, so
            reading them gathers a sharded model's; `vector` gives one in the form of A's input.
        residuals: ‖A v − λ v‖ for each pair, computed afresh. A has an eigenvalue at most this far from λ.
        converged: Whether all residuals are at most rtol·‖A‖, and each value is within rtol·|λ| by its
            residual, or by that squared over the gap to the values not asked for. A value that is 0 to within
            the rounding of the entries that its vector uses needs only the first.
        num_matvecs: The products spent.
    """

    values: Array
    vectors: Array
    residuals: Array
    converged: Array
    num_matvecs: Array
    _layout: Layout | None = static(default=None)

    @property
    def _block(self) -> la.Block:
        return vars(self)["vectors"]

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if name != "_layout")
        return f"Eigenpairs({', '.join(fields)})"

    @public
    def vector(self, index: int | Array = 0) -> Any:
        """An eigenvector in the form of A's input, such as a model's parameters."""
        if not is_traced(index) and not -len(self.values) <= index < len(self.values):
            raise ValueError(f"index={index} is not one of the {len(self.values)} pairs; raise count.")
        expect(self._layout.form if self._layout else ())
        return restore(self._layout, self._block[:, index])


# The field is kept in leaves, and joined only when it is read.
Eigenpairs.vectors = property(  # type: ignore[assignment, misc]
    lambda pairs: la.joined(pairs._block), lambda pairs, vectors: vars(pairs).update(vectors=vectors)
)


class Search(NamedTuple):
    pairs: int
    which: str  # "largest", "smallest" or "magnitude"
    budget: int
    width: int
    capacity: int | None  # None for a dense computation, and 0 for no stored basis


@public
@renamed(rank="count")
def eigenpairs(
    key: Array,
    A: Any,
    num_matvecs: int,
    count: int = 1,
    which: str = "largest",
    *,
    rtol: float | Array | None = None,
    block_size: int | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Eigenpairs:
    """The `count` largest or smallest eigenvalues of a Hermitian A, with their eigenvectors.

    Block Lanczos restarts until the residuals meet the tolerance or the budget is spent. The values lie
    inside the true ones: the k-th largest found is at most the k-th largest of A. A budget of n or more, for
    an n × n matrix, gives the exact pairs. If the memory budget has no room for a basis, one pair is found
    without: a second run forms its vector, which doubles the products.

    Values and vectors have first derivatives, from A v = λ v; those of the vectors cost a solve. Within a
    multiple eigenvalue the vectors are held still.

    Args:
        key: A JAX random key.
        A: A Hermitian matrix: anything that `as_operator` takes.
        num_matvecs: The number of products, never exceeded: at least three times `count`.
        count: How many pairs.
        which: "largest" or "smallest", with their signs.
        rtol: The accepted error of each value as a share of it, and residual as a share of ‖A‖. By default
            ε^(2/3): 2e-5 in float32, 4e-11 in float64.
        block_size: Vectors in a block; `count` by default. Fewer converge sooner, but may miss copies of an
            eigenvalue whose multiplicity is above that number.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if A is a function.

    Returns:
        The `Eigenpairs`. For an operator on pytrees, `vector(i)` is one of them.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> pairs = js.spectral.eigenpairs(jax.random.key(0), jnp.diag(6 / jnp.arange(1, 1001)), 100, 3)
        >>> print(*(f"{value:.3f}" for value in pairs.values), pairs.converged)
        6.000 3.000 2.000 True

    References:
        Wu and Simon, "Thick-restart Lanczos method for large symmetric eigenvalue problems".
    """
    key, op = check_key(key), square_operator("An eigenvalue", A, like)
    check_choice("which", which, ("largest", "smallest"))
    search = plan_search(
        op, check_count("num_matvecs", num_matvecs), count, which, block_size, max_stored_matvecs
    )
    pairs = _eigenpairs(key, op, check_rtol(rtol, op), search)
    return dataclasses.replace(pairs, vectors=pairs._block, _layout=op._layouts[1])


def check_rtol(rtol: Any, op: Operator) -> Any:
    return (
        max(la.epsilon(op.dtype) ** (2 / 3), op._coarseness) if rtol is None else check_real("rtol", rtol, 0)
    )


def plan_search(op: Operator, budget: int, count: Any, which: str, width: Any, max_stored: Any) -> Search:
    n, count = op.shape[0], check_count("count", count)
    if count > n:
        raise ValueError(f"count={count} is more than the {n} eigenvalues of A, of shape {op.shape}.")
    width = count if width is None else check_count("block_size", width)
    if fits_densely(op, budget, max_stored):
        return Search(count, which, budget, width, None)
    least = width * (-(-count // width) + 1)
    if budget < least + count:
        raise ValueError(
            f"num_matvecs={budget} is too few for count={count}; give at least {min(n, least + count)}."
        )
    if n < least + width:
        raise ValueError(
            f"count={count} is too large a part of {n} eigenvalues; give num_matvecs={n} or more."
        )
    stored = storage_limit(op, max_stored, copies=2, besides=6 * width)
    if stored < FEWEST_STORED and count == width == 1:
        return Search(count, which, budget, width, 0)
    wanted = min(max(_BASIS, _BASIS_PER_PAIR * max(count, width)), max(FEWEST_STORED, stored))
    capacity = min(max(wanted, least), budget - count, n - width) // width * width
    return Search(count, which, budget, width, capacity)


def find_pairs(search: Search, key: Array, op: Operator, rtol: Array) -> tuple[Eigenpairs, Array]:
    """The pairs, without a derivative, and an estimate of ‖A‖."""
    (count, which, budget, width, capacity), eps = search, la.epsilon(op.dtype)

    def rank(values: Array) -> Array:
        return {"largest": -values, "smallest": values, "magnitude": -jnp.abs(values)}[which]

    def ordered(matrix: Array) -> tuple[Array, Array]:
        values, vectors = la.eigh(matrix)
        order = jnp.argsort(rank(values))
        return values[order], vectors[:, order]

    def value_errors(values: Array, residuals: Array, beyond: Array, slack: Array | float) -> Array:
        """Kato and Temple's bound, if the next eigenvalue lies within this slack of the next Ritz value."""
        gaps = jnp.min(jnp.abs(values[:, None] - beyond) - slack, axis=1, initial=jnp.inf)
        return jnp.where(gaps > residuals, residuals * (residuals / gaps), residuals)

    def is_met(values: Array, residuals: Array) -> Array:
        # The rounding in a residual is spread over n directions, of which one moves the value.
        rounding = jnp.minimum(residuals, eps * size) / op.shape[0] ** 0.5
        errors = value_errors(values, residuals, beyond, slack) + rounding
        return errors <= jnp.maximum(rtol, _ZERO * eps) * jnp.abs(values)

    if capacity is None:
        with la.full_precision():
            matrix = op.to_dense()
        values, vectors = ordered(matrix)
        size, spent = jnp.max(jnp.abs(values)), jnp.int32(len(matrix))
        vectors = (vectors * la.fixing_signs(vectors))[:, :count]
        beyond, slack = values[count:], eps * size
        values, residuals = _rayleigh(vectors, la.matmul(matrix, vectors))
        weighted = _weighted(la.norm(matrix, axis=1)[:, None], vectors)
        vectors = la.in_form(vectors, op._rows)
    else:
        probe_key, key = la.branches(key, 2)
        kept = max(-(-count // width), capacity // width // 2) * width if capacity else 2

        def next_to(state: la.Restarted) -> tuple[Array, Array]:
            """With no Ritz value kept beyond the last, no gap is known."""
            return (
                (state.values[count:], state.residuals[count:])
                if kept > count
                else (state.values, state.size)
            )

        def is_short(state: la.Restarted) -> Array:
            values, residuals = state.values[:count], state.residuals[:count]
            errors = value_errors(values, residuals, *next_to(state))
            is_rough = (errors > rtol * jnp.abs(values) / 2) & (residuals > eps * state.size / 4)
            return jnp.any(is_rough | (residuals > rtol * state.size / 2))

        def goes_on(state: la.Restarted) -> Array:
            return is_short(state) & (state.num_matvecs + capacity - kept + count <= budget)

        block = la.noise_like(la.seed_of(probe_key), la.zeros(op._rows, width, op.dtype)).astype(op.dtype)
        if capacity:
            end = la.thick_restart_lanczos(key, op._matmat, block, capacity, kept, ordered, goes_on)
        else:
            end = la.two_pass_lanczos(op._matmat, block, budget - 1, rank, is_short)
        vectors, size, (beyond, slack) = end.space.basis[:, :count], end.size, next_to(end)
        vectors = vectors * (la.fixing_signs(vectors) * lax.rsqrt(la.squared(vectors).sum(axis=0)))

        # The pairs are multiplied afresh. If one fails, so are probes, for the lengths of A's rows. In one
        # loop, a large model is compiled once for both.
        def is_asked(state: tuple[Array, ...]) -> Array:
            turn, values, residuals, _ = state
            may_be_zero = (which != "magnitude") & ~jnp.all(is_met(values, residuals))
            return (turn == 0) | ((turn == 1) & may_be_zero & (end.num_matvecs + 2 * count <= budget))

        def multiplied(state: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, values, residuals, weighted = state
            # Nothing may be drawn before the loop, and then be kept.
            seed = la.seed_of(la.branch(probe_key, turn))
            block = la.where(turn == 0, vectors, la.each(jnp.sign, la.noise_like(seed, vectors)))
            with la.full_precision():
                products = op._matmat(block)
            found = (
                (*_rayleigh(vectors, products), weighted),
                (values, residuals, _weighted(products, vectors)),
            )
            return turn + 1, *la.select(turn == 0, *found)

        start = jnp.int32(0), *[jnp.zeros(count, size.dtype)] * 3
        turns, values, residuals, weighted = la.while_loop(is_asked, multiplied, start)
        spent = end.num_matvecs + count * turns
    is_zero = (which != "magnitude") & (jnp.abs(values) <= _ZERO * eps * weighted)
    converged = jnp.all((is_met(values, residuals) | is_zero) & (residuals <= rtol * size))
    return Eigenpairs(values, vectors, residuals, converged, spent), size


def _rayleigh(vectors: la.Block, products: la.Block) -> tuple[Array, Array]:
    """The quotients and their residuals."""
    values = la.column_dots(vectors, products).real
    return values, la.norm(products - values * vectors, axis=0)


def _weighted(row_lengths: la.Block, vectors: la.Block) -> Array:
    """The size of the entries that each vector uses."""
    return (abs(row_lengths) * la.squared(vectors)).sum(axis=0)


@compiled("search")
def _eigenpairs(key: Array, op: Operator, rtol: Array, search: Search) -> Eigenpairs:
    pairs, size = la.freeze(lambda inputs, _: find_pairs(search, *inputs), (key, op, rtol))
    found = pairs.values, pairs._block
    values, vectors = la.with_derivatives(partial(_perturbed, search), (op, found, size), found)
    return dataclasses.replace(pairs, values=values, vectors=vectors)


def _perturbed(search: Search, inputs: tuple[Operator, Any, Array]) -> tuple[Array, la.Block]:
    """The pairs that were found, to first order in A."""
    op, (fixed_op, (values, vectors), size) = inputs[0], lax.stop_gradient(inputs)
    products = op._matmat(vectors)
    core = la.inner(vectors, products)

    # dv = Σ u uᴴ dA v / (λ − μ) over the other eigenpairs (μ, u): term by term for those found, and by
    # a solve for the rest, on which ±(λ − A) is positive definite.
    gaps = values - values[:, None]
    is_apart = jnp.abs(gaps) > _SAME * la.epsilon(op.dtype) * size
    inside = la.matmul(vectors, core * jnp.where(is_apart, 1 / gaps, 0))
    sign = 1 if search.which == "largest" else -1

    def project(block: la.Block) -> la.Block:
        return block - la.matmul(vectors, la.inner(vectors, block))

    def multiply(block: la.Block) -> la.Block:
        return sign * project(values * block - fixed_op._matmat(block))

    def solve(b: la.Block) -> tuple[la.Block, None]:
        aim = la.epsilon(op.dtype) ** (2 / 3)
        return la.conjugate_gradients(multiply, project(b), project, aim, 10 * search.budget).x, None

    moved = vectors + inside + sign * la.implicit_solve(multiply, project(products), solve)[0]
    # The largest entry stays real.
    if vectors.dtype.kind == "c":
        moved -= 1j * (la.pivots(moved, vectors).imag / la.pivots(vectors, vectors).real) * vectors
    return jnp.diagonal(core).real, moved
