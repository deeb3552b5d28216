"""Taking the ends of a spectrum out of tr f(A) with a Krylov space.

Block Lanczos gives a block tridiagonal T. Its first blocks, the head, are deflated: on the complement A acts
as H = P A P. Only the last block of the head joins the two, and the remaining blocks of T, its tail, are what
Lanczos on H gives from there. So

    tr f(A) ≈ tr f(T) − tr f(tail) + tr f(H),

exactly for polynomials up to twice the depth of the tail. Every product deflates, converged or not.

See Chen and Hallman, "Krylov-aware stochastic trace estimation", and Cortinovis, Kressner and Massei,
"Divide-and-conquer methods for functions of matrices with banded or hierarchical low-rank structure".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, eigenvalue_rule, empty_rule

# Fewer products leave no room for both a head and a tail.
FEWEST_PRODUCTS = 16
_LONGEST_TAIL = 24


class Deflation(NamedTuple):
    """All zero if nothing is deflated."""

    head: la.Block
    dimension: Array
    trace: Array  # of A on the head
    rule: Rule  # for tr f(T) − tr f(tail)
    coarse_rule: Rule  # the same from half of the tail
    noise: Array  # the rounding error of a product with H
    is_skew: Array
    left: la.Block  # the derivative of the rule's sum is Σ leftᴴ dA right
    right: la.Block
    num_matvecs: Array

    def project(self, block: la.Block) -> la.Block:
        if not self.head.size:
            return block

        def once(state: tuple[la.Block, Array, Array]) -> tuple[la.Block, Array, Array]:
            along = la.inner(self.head, state[0])
            rest = state[0] - la.matmul(self.head, along)
            # After cancellation a part of the head is left, and the large eigenvalues would multiply it.
            return rest, jnp.any(la.norm(along, axis=0) > la.norm(rest, axis=0)), state[2] + 1

        start = block, self.dimension > 0, jnp.int32(0)
        return la.by_platform(
            gpu=lambda: once(once(start))[0],
            default=lambda: la.while_loop(lambda state: state[1] & (state[2] < 2), once, start)[0],
        )


def no_deflation(
    rows: la.Rows, dtype: Any, head: int = 0, nodes: tuple[int, int] = (0, 0), size: int = 0
) -> Deflation:
    zero, directions = jnp.zeros((), jnp.finfo(dtype).dtype), la.zeros(rows, size, dtype)
    fine, coarse = (empty_rule((count,), dtype) for count in nodes)
    none, basis = jnp.int32(0), la.zeros(rows, head, dtype)
    return Deflation(basis, none, zero, fine, coarse, zero, jnp.bool_(False), directions, directions, none)


def deflate(
    key: Array,
    multiply: la.Multiply,
    rows: la.Rows,
    dtype: Any,
    products: int,
    slope: Integrand | None,
    is_worthwhile: Callable[[Array, Array], Array] | None = None,
) -> Deflation:
    """Spend up to this many products, or just one block if `is_worthwhile(probes, products)` denies it.

    The directions for a derivative are computed if `slope`, the integrand f′, is given.
    """
    # A narrow block goes deepest; an eigenvalue of higher multiplicity is found again after a breakdown.
    width = 2 if products < 64 else 4 if products < 512 else 8
    n = la.count_rows(rows)
    steps = min(products, n - width) // width
    if steps * width < FEWEST_PRODUCTS:
        return no_deflation(rows, dtype)
    tail = 2 * min(_LONGEST_TAIL // 2, max(1, steps // 10))
    size, head, halfway = steps * width, (steps - tail) * width, (steps - tail // 2) * width
    probe_key, start_key, step_key = la.branches(key, 3)

    def is_wanted(space: la.Krylov) -> Array | bool:
        # In the basis of the space, the first block is I and its product the first columns of the matrix.
        first = jnp.eye(2 * width, width, dtype=dtype), space.matrix[: 2 * width, :width]
        return is_worthwhile is None or (space.size != width) | is_worthwhile(*first)

    space = la.start_krylov(start_key, la.draw_probes(probe_key, "gaussian", rows, width, dtype), size)
    space = la.extend_krylov(step_key, space, multiply, is_wanted)
    matrix, basis = space.matrix[:size], space.basis[:, :size]

    def summarise() -> Deflation:
        # A few roundings of a row's norm. Wherever that matters, the space holds nearly all of ‖A‖_F.
        noise = 4 * la.epsilon(dtype) * la.norm(matrix) / n**0.5
        rule, weights = _coupled_rule(matrix, head, noise, slope)
        return Deflation(
            head=basis[:, :head],
            dimension=jnp.int32(head),
            trace=jnp.trace(matrix[:head, :head]).real,
            rule=rule,
            coarse_rule=_coupled_rule(matrix[:halfway, :halfway], head, noise, None)[0],
            noise=noise,
            is_skew=~la.is_hermitian(matrix),
            left=la.zeros_like(basis) if slope is None else la.matmul(basis, weights),
            right=basis,
            num_matvecs=space.size,
        )

    if is_worthwhile is None:
        return summarise()
    nothing = no_deflation(rows, dtype, head, (2 * size - head, 2 * halfway - head), size)
    return la.when(space.size == size, summarise, nothing._replace(num_matvecs=space.size))


def _coupled_rule(matrix: Array, head: int, noise: Array, slope: Integrand | None) -> tuple[Rule, Array]:
    """The rule for tr f(T) − tr f(tail), and the matrix f′(T) − f′(tail)."""
    rules, derivative = [], jnp.zeros_like(matrix)
    for start, sign in ((0, 1.0), (head, -1.0)):
        values, vectors = la.eigh(matrix[start:, start:])
        rules.append(eigenvalue_rule(values, sign, noise))
        if slope is not None:
            part = la.matmul(vectors * (sign * slope(rules[-1])), la.adjoint(vectors))
            derivative = derivative.at[start:, start:].add(part)
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *rules), derivative
