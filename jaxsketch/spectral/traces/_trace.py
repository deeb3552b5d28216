"""The public trace estimator: its options, and the choice of method."""

import functools
from typing import Any, NamedTuple

from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_level, check_real
from jaxsketch._internal._choices import DEFAULT_CAP, PROBES, TRACE_METHODS
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import FEWEST_STORED, storage_limit
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._core import declare
from jaxsketch.spectral.traces._hutchinson import hutchinson, plain_samples
from jaxsketch.spectral.traces._hutchpp import hutchpp
from jaxsketch.spectral.traces._na_hutchpp import (
    DEFAULT_SPLIT,
    Split,
    check_split,
    na_hutchpp,
    smallest_budget,
)
from jaxsketch.spectral.traces._running_mean import probe
from jaxsketch.spectral.traces._spending import Method, Tolerance, exact_trace, spend, spend_until
from jaxsketch.spectral.traces._xnystrace import xnystrace
from jaxsketch.spectral.traces._xtrace import xtrace, xtrace_if_worthwhile

_MINIMUM = {"hutchinson": 1, "hutch++": 3, "xtrace": 4, "xnystrace": 2}
# The vectors that a stored product takes, with all that is made of it. Flat XTrace takes fewest.
_COPIES = {"hutch++": 3, "na-hutch++": 4, "xnystrace": 4}
# Whether deflation is worthwhile cannot be judged from fewer products, nor need it be from more than n/4,
# where the basis takes a good part of any matrix.
_JUDGE_FROM = 16
# On a small problem, XTrace's own work for each product takes as long as this many operations of a function.
# It may add an eighth to the time.
_OVERHEAD, _MOST_OVERHEAD, _SMALL_SIZE = 2**18, 1 / 8, 256


class _Options(NamedTuple):
    method: str
    budget: int
    minimum: int
    probes: str | None
    split: Split
    max_stored: int


@public
def trace(
    key: Array,
    A: Any,
    num_matvecs: int | None = None,
    method: str = "auto",
    *,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    level: float = 0.95,
    probes: str | None = None,
    split: tuple[float, float, float] | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate tr A from products with A.

    All methods rest on E[ωᴴ A ω] = tr A for an isotropic random probe ω. All but Hutchinson's first take the
    exact trace of a low-rank approximation, and probe only the remainder. With m products:

    - "hutchinson": the mean of ωᴴ A ω. The error is O(‖A‖_F / √m).
    - "hutch++": deflates with a third of the probes. For positive semidefinite A the error is O(tr A / m).
    - "na-hutch++": the same bound, from one block of queries that are all chosen beforehand.
    - "xtrace": each probe tests an approximation made from all the others. It meets the bound of Hutch++,
      and converges exponentially if the singular values decay exponentially.
    - "xnystrace": as XTrace with twice the probes, for positive semidefinite A only. The value is NaN if the
      products show that A is not.
    - "auto": XTrace. With a fixed budget it spends the second half on more probes instead, if the first half
      shows that deflation cannot pay; and if A looks positive semidefinite, a Nyström approximation
      from the same products serves as a control variate. It is Hutchinson's method for up to 16 products of
      a small, cheap function, such as a flow's Jacobian, where deflating would take longer than they do;
      and where the memory budget has no room for a basis.

    The named methods are unbiased for a fixed budget, and so are their derivatives, in both modes: the
    random basis is held constant. "auto" and tolerances choose by the data, and carry no such guarantee.
    A budget of n or more, for an n × n matrix, gives the exact trace.

    Args:
        key: A JAX random key.
        A: A square matrix: anything that `as_operator` takes. Its adjoint is never used.
        num_matvecs: The number of products, never exceeded. With a tolerance, the cap: 10,000 by default.
            A cap above n allows the exact trace as a last resort; under jit a lower one compiles sooner.
        method: One of the above.
        rtol: Add products, keeping the earlier ones, until the half-width of the interval is at most
            max(atol, rtol·|value|). The result's `converged` says whether that was reached.
        atol: See `rtol`; needed if the trace may be near 0.
        level: The confidence level of that interval.
        probes: "rademacher", "gaussian" or "sphere". By default signs for Hutchinson and both forms of
            Hutch++, and the sphere for XTrace and XNysTrace.
        split: For "na-hutch++", the shares (c1, c2, c3) of the budget that go to the two sketches S and R
            and to the probes G. The default is (1/4, 1/2, 1/4).
        max_stored_matvecs: How many products may be kept for deflation; the rest of the budget probes the
            remainder in blocks. By default, as the memory budget allows.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a scalar, which is real if A is real or declared Hermitian.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.diag(0.8 ** jnp.arange(500))
        >>> estimate = js.trace(jax.random.key(0), A, 100)
        >>> print(f"{estimate.value:.2f} from {estimate.num_matvecs} products")
        5.00 from 100 products

    References:
        Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal Stochastic Trace Estimation".
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
    """
    key, op = check_key(key), square_operator("A trace", A, like)
    check_choice("method", method, TRACE_METHODS)
    if probes is not None:
        check_choice("probes", probes, PROBES)
    if split is not None and method != "na-hutch++":
        raise ValueError(f"split={split!r} has no meaning for method={method!r}; use method='na-hutch++'.")
    split = DEFAULT_SPLIT if split is None else check_split(split)

    tolerances = None
    if rtol is not None or atol is not None:
        rtol, atol = (0.0 if tolerance is None else tolerance for tolerance in (rtol, atol))
        tolerances = check_real("rtol", rtol, 0), check_real("atol", atol, 0)
    elif num_matvecs is None:
        raise ValueError("num_matvecs=None; give a number of products, or a tolerance with rtol= or atol=.")
    budget = DEFAULT_CAP if num_matvecs is None else check_count("num_matvecs", num_matvecs)

    stored = storage_limit(op, max_stored_matvecs, _COPIES.get(method, 3 if op._layouts[1] else 2.5))
    if method == "auto" and (budget < _MINIMUM["xtrace"] or stored < FEWEST_STORED or _is_cheap(op, budget)):
        method = "hutchinson"
    minimum = smallest_budget(split) if method == "na-hutch++" else _MINIMUM.get(method, _MINIMUM["xtrace"])
    if budget < min(minimum, op.shape[0]):
        raise ValueError(
            f"num_matvecs={budget} is too few for method={method!r}; give at least {minimum}, "
            "or use method='hutchinson'."
        )
    max_stored = max(minimum, stored)
    options, level = _Options(method, budget, minimum, probes, split, max_stored), check_level(level)
    if method == "xnystrace":
        op = declare(op, "psd")
    with la.rounding_vectors():
        if tolerances is None:
            return _trace(key, op, options)
        tolerance = Tolerance(*lax.stop_gradient(tolerances), level)
        return spend_until(key, op, _method(options, is_fixed=False), budget, tolerance)


def _is_cheap(op: Operator, budget: int) -> bool:
    """Whether a few products of a small function take far less time than deflating them would."""
    return budget <= _JUDGE_FROM and op.shape[0] <= _SMALL_SIZE and _MOST_OVERHEAD * op._work < _OVERHEAD


@compiled("options")
def _trace(key: Array, op: Operator, options: _Options) -> Estimate:
    if options.budget >= op.shape[0]:
        return exact_trace(op).estimate()
    if options.method == "hutchinson" and _is_cheap(op, options.budget):
        # Even deriving further keys would show in the time.
        return plain_samples(op, probe(key, op, options.probes or "rademacher", options.budget)).estimate()
    judge_until = min(options.max_stored, op.shape[0] // 4)
    if options.method == "auto" and _JUDGE_FROM <= options.budget <= judge_until:
        return xtrace_if_worthwhile(key, op, options.budget, options.probes).estimate()
    return spend(key, op, _method(options, is_fixed=True), options.budget).estimate()


@functools.lru_cache(256)
def _method(options: _Options, is_fixed: bool) -> Method:
    """The same object for the same options, since compiled programs are found by it."""
    grow: Any = {
        # A tolerance compiles several stages, and the control variate would add to them all.
        "auto": functools.partial(xtrace, refine=is_fixed),
        "hutchinson": hutchinson,
        "hutch++": hutchpp,
        "na-hutch++": functools.partial(na_hutchpp, split=options.split),
        "xtrace": xtrace,
        "xnystrace": xnystrace,
    }[options.method]
    max_stored = 0 if grow is hutchinson else options.max_stored
    return Method(functools.partial(grow, kind=options.probes), options.minimum, max_stored)
