"""The public diagonal estimator: its options, and the choice of method."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxsketch._internal._checks import check_choice, check_count, check_key
from jaxsketch._internal._choices import PROBES
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import FEWEST_STORED, storage_limit
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._core import has_adjoint
from jaxsketch.operators._layout import restore
from jaxsketch.spectral.traces._blocks import exact_diagonal
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, Tally, empty_tally, exact_tally
from jaxsketch.spectral.traces._spending import Method, exact_sums, spend
from jaxsketch.spectral.traces._xdiag import Groups, entrywise_samples, xdiag, xdiag_if_worthwhile

_METHODS = ("auto", "hutchinson", "xdiag")
_XDIAG_MINIMUM, _XDIAG_COPIES = 4, 6


class Options(NamedTuple):
    budget: int
    method: str
    probes: str
    max_stored: int
    groups: Groups


@public
def diagonal(
    key: Array,
    A: Any,
    num_matvecs: int,
    method: str = "auto",
    *,
    probes: str = "rademacher",
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate the diagonal of A from products with A.

    - "hutchinson": the mean of ω̄ ∘ Aω over m probes ω. With sign probes, the variance of entry i is the
      squared norm of the rest of row i, divided by m.
    - "xdiag": each probe tests a low-rank approximation made from all the others. Half of the products are
      with the adjoint. It is far better when the singular values decay.
    - "auto": spends half of the budget on probes, and the rest on whichever method they favour. If A has no
      adjoint, or the memory budget has no room for a basis, Hutchinson's.

    The named methods are unbiased, and so are their derivatives; "auto" chooses by the data, and carries no
    such guarantee. A budget of n or more, for an n × n matrix, gives the exact diagonal.

    Args:
        key: A JAX random key.
        A: A square matrix: anything that `as_operator` takes.
        num_matvecs: The number of products, with A and its adjoint together. It is never exceeded.
        method: One of the above.
        probes: "rademacher", "gaussian" or "sphere".
        max_stored_matvecs: As in `trace`.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a vector. If A acts on pytrees, value and stderr are shaped like its input.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> v = jnp.arange(1.0, 101.0)
        >>> estimate = js.diagonal(jax.random.key(0), jnp.outer(v, v), 10)
        >>> print(estimate.value[:4].round(1))
        [ 1.  4.  9. 16.]

    References:
        Bekas, Kokiopoulou and Saad, "An estimator for the diagonal of a matrix".
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
    """
    key, op = check_key(key), square_operator("A diagonal", A, like)
    return _diagonal(key, op, checked_options(op, num_matvecs, method, probes, max_stored_matvecs, Groups()))


def checked_options(
    op: Operator, num_matvecs: Any, method: str, probes: str, max_stored_matvecs: Any, groups: Groups
) -> Options:
    check_choice("method", method, _METHODS)
    check_choice("probes", probes, PROBES)
    budget = check_count("num_matvecs", num_matvecs)
    if method == "xdiag" and budget < min(_XDIAG_MINIMUM, op.shape[0]):
        raise ValueError(
            f"num_matvecs={budget} is too few for method='xdiag'; give at least {_XDIAG_MINIMUM}, "
            "or use method='hutchinson'."
        )
    max_stored = storage_limit(op, max_stored_matvecs, _XDIAG_COPIES)
    method = "hutchinson" if method == "auto" and max_stored < FEWEST_STORED else method
    return Options(budget, method, probes, max(max_stored, _XDIAG_MINIMUM), groups)


@compiled("options")
def _diagonal(key: Array, op: Operator, options: Options) -> Estimate:
    estimate, layout = diagonal_tally(key, op, options).estimate(), op._layouts[1]
    return dataclasses.replace(
        estimate, value=restore(layout, estimate.value), stderr=restore(layout, estimate.stderr)
    )


def diagonal_tally(key: Array, op: Operator, options: Options) -> Tally:
    n, (budget, method, kind, max_stored, groups) = op.shape[0], options
    if budget >= n:
        entries = exact_diagonal(op)
        return exact_sums(op, entries, groups.sums, n) if groups.shapes else exact_tally(op, entries, n)
    adjoint = _adjoint_for(op, method) if budget >= _XDIAG_MINIMUM else None
    if adjoint is None:
        stage = Stage(
            None,
            empty_tally(op, len(set(groups.numbers)) or op._rows),
            Sampler(entrywise_samples, kind, (groups,)),
            0,
        )
        return spend(key, op, Method(lambda *_: stage, minimum=1, max_stored=0), budget)
    if method == "auto" and budget <= max_stored:
        return xdiag_if_worthwhile(key, op, adjoint, budget, kind, groups)
    deflating = Method(
        lambda key, op, size, _: xdiag(key, op, adjoint, size, kind, groups), _XDIAG_MINIMUM, max_stored
    )
    return spend(key, op, deflating, budget)


def _adjoint_for(op: Operator, method: str) -> Operator | None:
    return None if method == "hutchinson" or (method == "auto" and not has_adjoint(op)) else op.H
