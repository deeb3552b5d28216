"""Eigenpairs at an end of the spectrum, by block Lanczos with thick restarts."""

import dataclasses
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
from jaxsketch.operators._blocks import fits_densely, storage_limit
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._layout import Layout, restore

# The basis between restarts: a larger one saves few products, and each costs more to orthogonalise.
_BASIS = 96
_BASIS_PER_PAIR = 10
# Under any memory budget. With fewer, Lanczos is little better than steepest descent.
_TIGHTEST = 6
# Eigenvalues within this many rounding errors of each other are one multiple eigenvalue.
_SAME = 64
# A Rayleigh quotient is 0 within so many rounding errors of its terms.
_ZERO = 4


class _Joined:
    """A field that is kept in leaves, and joined when it is read."""

    def __get__(self, pairs: Any, owner: Any = None) -> Array:
        if pairs is None:
            raise AttributeError  # or a dataclass would take this for a default
        return la.joined(vars(pairs)["vectors"])

    def __set__(self, pairs: Any, vectors: la.Block) -> None:
        vars(pairs)["vectors"] = vectors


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
    vectors: Array = _Joined()  # type: ignore[assignment]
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


class Search(NamedTuple):
    pairs: int
    which: str  # "largest", "smallest" or "magnitude"
    budget: int
    width: int
    capacity: int | None  # None for a dense computation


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
    an n × n matrix, gives the exact pairs.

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
        max_stored_matvecs: How many products may be kept. By default, as many as fill the memory budget.
        like: An example input, if A is a function.

    Returns:
        The `Eigenpairs`. For an operator on pytrees, `vector(i)` is one of them.

    Example:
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
    wanted = min(
        max(_BASIS, _BASIS_PER_PAIR * max(count, width)),
        max(_TIGHTEST, storage_limit(op, max_stored, 2, 6 * width)),
    )
    capacity = min(max(wanted, least), budget - count, n - width) // width * width
    return Search(count, which, budget, width, capacity)


def find_pairs(search: Search, key: Array, op: Operator, rtol: Array) -> tuple[Eigenpairs, Array]:
    """The pairs, without a derivative, and an estimate of ‖A‖."""
    (count, which, budget, width, capacity), eps = search, la.epsilon(op.dtype)

    def ordered(matrix: Array) -> tuple[Array, Array]:
        values, vectors = la.eigh(matrix)
        order = jnp.argsort({"largest": -values, "smallest": values, "magnitude": -jnp.abs(values)}[which])
        return values[order], vectors[:, order]

    def value_errors(values: Array, residuals: Array, beyond: Array, slack: Array | float) -> Array:
        """Kato and Temple's bound, if the next eigenvalue lies within this slack of the next Ritz value."""
        gaps = jnp.min(jnp.abs(values[:, None] - beyond) - slack, axis=1, initial=jnp.inf)
        return jnp.where(gaps > residuals, residuals * (residuals / gaps), residuals)

    if capacity is None:
        with la.full_precision():
            matrix = op.to_dense()
        values, vectors = ordered(matrix)
        size, spent = jnp.max(jnp.abs(values)), jnp.int32(len(matrix))
        vectors = (vectors * la.fixing_signs(vectors))[:, :count]
        vectors, products = (la.in_form(x, op._rows) for x in (vectors, la.matmul(matrix, vectors)))
        beyond, slack = values[count:], eps * size
    else:
        probe_key, key = la.branches(key, 2)
        kept = max(-(-count // width), capacity // width // 2) * width

        def next_to(state: la.Restarted) -> tuple[Array, Array]:
            """With no Ritz value kept beyond the last, no gap is known."""
            return (
                (state.values[count:], state.residuals[count:])
                if kept > count
                else (state.values, state.size)
            )

        def goes_on(state: la.Restarted) -> Array:
            has_room = state.num_matvecs + capacity - kept + count <= budget
            values, residuals = state.values[:count], state.residuals[:count]
            errors = value_errors(values, residuals, *next_to(state))
            is_rough = (errors > rtol * jnp.abs(values) / 2) & (residuals > eps * state.size / 4)
            return jnp.any(is_rough | (residuals > rtol * state.size / 2)) & has_room

        block = la.draw_probes(probe_key, "gaussian", op._rows, width, op.dtype)
        end = la.thick_restart_lanczos(key, op._matmat, block, capacity, kept, ordered, goes_on)
        vectors, size, spent = end.space.basis[:, :count], end.size, end.num_matvecs + count
        beyond, slack = next_to(end)
        vectors = vectors * la.fixing_signs(vectors) / la.norm(vectors, axis=0)
        with la.full_precision():
            products = op._matmat(vectors)
    values = la.column_dots(vectors, products).real
    residuals = la.norm(products - values * vectors, axis=0)
    # The rounding in a residual is spread over n directions, of which one moves the value.
    errors = (
        value_errors(values, residuals, beyond, slack)
        + jnp.minimum(residuals, eps * size) / len(vectors) ** 0.5
    )
    is_met = errors <= jnp.maximum(rtol, _ZERO * eps) * jnp.abs(values)
    if which != "magnitude":
        is_asked = ~jnp.all(is_met) & ((capacity is None) | (spent < budget))

        def used_entries() -> Array:
            """The lengths of A's rows, weighted by each vector."""
            if capacity is None:
                lengths = la.norm(matrix, axis=1)[:, None]
            else:
                lengths = abs(
                    op._matmat(la.draw_probes(la.branch(probe_key, 0), "rademacher", op._rows, 1, op.dtype))
                )
            return (lengths * la.squared(vectors)).sum(axis=0)

        is_met |= jnp.abs(values) <= _ZERO * eps * la.when(is_asked, used_entries, jnp.zeros_like(values))
        spent += is_asked & (capacity is not None)
    return Eigenpairs(values, vectors, residuals, jnp.all(is_met & (residuals <= rtol * size)), spent), size


@compiled("search")
def _eigenpairs(key: Array, op: Operator, rtol: Array, search: Search) -> Eigenpairs:
    pairs, size = la.freeze(lambda inputs, _: find_pairs(search, *inputs), (key, op, rtol))
    values, vectors, fixed_op = pairs.values, pairs._block, lax.stop_gradient(op)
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
    values = la.with_derivative_of(jnp.diagonal(core).real, values)
    vectors = la.with_derivative_of(moved, vectors)
    return dataclasses.replace(pairs, values=values, vectors=vectors)
