"""Calls on Hermitian matrices and kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.calibration.draws import Draw, Hermitian, Outcome, hermitian, of_estimate, ratio

BUDGET = 128
# By name: the function for JAX, for NumPy, and its derivative.
FUNCTIONS: dict[str, Any] = {
    "log": (jnp.log, np.log, np.reciprocal),
    "inverse": (jnp.reciprocal, np.reciprocal, lambda x: -(x**-2.0)),
    "sqrt": (jnp.sqrt, np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "exp": (lambda x: jnp.exp(-20 * x), lambda x: np.exp(-20 * x), lambda x: -20 * np.exp(-20 * x)),
}


def _chosen(number: Any) -> Callable[[Any], Any]:
    """By a traced number, so that all share one compilation."""
    return lambda x: jax.lax.switch(number, [f for f, *_ in FUNCTIONS.values()], x)


def _function(draw: Draw) -> tuple[Any, ...]:
    """Its number, itself for NumPy, and its derivative."""
    name = draw.pick(*FUNCTIONS)
    return jnp.int32(list(FUNCTIONS).index(name)), *FUNCTIONS[name][1:]


def trace(draw: Draw, method: str = "auto") -> Outcome:
    A = hermitian(draw, "semidefinite" if method == "xnystrace" else "any")
    return of_estimate(
        js.trace(draw.key, A.given, 60, method), np.trace(A.blocks.sum(0)), draw.eps, A.doubt(1)
    )


def trace_to_tolerance(draw: Draw) -> Outcome:
    A, rtol = hermitian(draw, "semidefinite"), draw.pick(0.01, 0.003)
    found = of_estimate(
        estimate := js.trace(draw.key, A.given, 1000, rtol=rtol), A.values.sum(), draw.eps, A.doubt(1)
    )
    return found._replace(excess=ratio(float(estimate.value) - A.values.sum(), rtol * A.values.sum()))


def diagonal(draw: Draw) -> Outcome:
    A = hermitian(draw, "any")
    return of_estimate(js.diagonal(draw.key, A.given, 60), np.einsum("bii->bi", A.blocks), draw.eps)


def layer_traces(draw: Draw) -> Outcome:
    A = hermitian(draw, "any")
    op, half = js.as_operator(A.given), A.values.size // 2
    like = [jnp.zeros(size, draw.dtype) for size in (half, A.values.size - half)]
    found = js.spectral.layer_traces(draw.key, lambda x: jnp.split(op @ jnp.hstack(x), [half]), 60, like=like)
    return of_estimate(
        found, list(map(np.sum, np.split(np.einsum("bii->bi", A.blocks).ravel(), [half]))), draw.eps
    )


def tracker(draw: Draw, make: Callable[[int], js.spectral.Tracker]) -> Outcome:
    first, second, (init, update) = hermitian(draw, "any"), hermitian(draw, "any"), make(32)
    start, change = js.as_operator(first.given), js.as_operator(second.given)
    state = init(draw.key, start + 0.0 * change)
    for step in (0.01, 0.02, 0.03):
        estimate, state = update(start + step * change, state)
    return of_estimate(estimate, first.values.sum() + 0.03 * second.values.sum(), draw.eps, first.doubt(1))


def norm(draw: Draw, p: float) -> Outcome:
    A = hermitian(draw, "any")
    # The spectral norm goes on to a tolerance, so it gets what it may need short of the dense answer.
    budget = max(BUDGET, A.values.size - 1) if p == np.inf and draw.form != "huge" else BUDGET
    found = js.spectral.schatten_norm(draw.key, A.given, budget, p)
    return of_estimate(found, np.linalg.norm(A.values.ravel(), p), draw.eps)


def logdet(draw: Draw) -> Outcome:
    A, shift = _shifted(draw)
    found, values = js.logdet(draw.key, A.given, BUDGET, shift), A.values + shift
    return of_estimate(found, np.log(values).sum(), draw.eps, A.doubt(1 / values))


def _shifted(draw: Draw) -> tuple[Hermitian, float]:
    has_shift = draw.pick("shift", "no shift") == "shift"
    return hermitian(
        draw, "semidefinite" if has_shift else "definite"
    ), has_shift * draw.scale / draw.condition


def trace_of(draw: Draw) -> Outcome:
    A, (number, exact, slope) = hermitian(draw, scale=1), _function(draw)
    found = js.trace_of(draw.key, _chosen(number), A.given, BUDGET)
    return of_estimate(found, exact(A.values).sum(), draw.eps, A.doubt(slope(A.values)))


def density(draw: Draw) -> Outcome:
    """A count up to a place that is no eigenvalue."""
    A = hermitian(draw, "any")
    end = float(draw.dtype(draw.rng.uniform(0.05, 0.95) * A.values.max()))
    return of_estimate(
        js.spectral.density(draw.key, A.given, 2 * BUDGET - 32).count(high=end),
        np.sum(A.values <= end),
        draw.eps,
    )


def _slopes(
    estimate: Callable[..., js.Estimate], key: Any, op: js.Operator, entries: Any, *others: Any
) -> Any:
    """Along I, A and a diagonal matrix."""

    def value(t: Any) -> tuple[Any, Any]:
        found = estimate(key, (1 + t[1]) * op + js.operators.diagonal(t[0] + t[2] * entries), *others)
        return found.value, found.converged

    return jax.grad(value, has_aux=True)(jnp.zeros(3, op.dtype))


def _of_slopes(draw: Draw, A: Hermitian, slope: Any, estimate: Any, *others: Any) -> Outcome:
    """The tolerance is 1% of the terms, what rounding A does to them, and 0.4 standard errors of 4 probes."""
    entries = draw.rng.normal(size=A.values.size).astype(draw.dtype)
    found, converged = _slopes_of(estimate, draw.key, js.as_operator(A.given), entries, *others)
    plain = slope(A.values)
    terms = plain, plain * A.values, A.diagonal(slope) * entries
    squares = (
        np.sum(plain**2),
        np.sum(terms[1] ** 2),
        np.sum(A.diagonal(lambda x: slope(x) ** 2) * entries**2),
    )
    moved = np.abs(slope(A.values + draw.eps * np.abs(A.values).max() / 4) / plain - 1)
    rounding = np.sum(np.abs(plain) * moved), np.sum(np.abs(terms[1]) * moved), np.sum(np.abs(plain) * moved)
    tolerances = [
        np.abs(t).sum() / 100 + 0.4 * np.sqrt(s / 2) + r
        for t, s, r in zip(terms, squares, rounding, strict=True)
    ]
    errors = np.asarray(found, float) - [t.sum() for t in terms]
    return Outcome(bool(converged), ratio(errors, tolerances))


_slopes_of = jax.jit(_slopes, static_argnums=0)


def _effort(op: js.Operator) -> dict[str, int]:
    """At a million rows, the default cap would allow half an hour."""
    return {"max_iterations": 60} if op.shape[0] > 10**5 else {}


def _logdet(key: Any, op: js.Operator, *shift: Any) -> js.Estimate:
    return js.logdet(key, op, BUDGET, *shift, **_effort(op))


def _trace_of(key: Any, op: js.Operator, number: Any) -> js.Estimate:
    return js.trace_of(key, _chosen(number), op, BUDGET, **_effort(op))


def logdet_gradient(draw: Draw) -> Outcome:
    A, shift = _shifted(draw)
    return _of_slopes(draw, A, lambda x: 1 / (x + shift), _logdet, *[shift] * bool(shift))


def trace_of_gradient(draw: Draw) -> Outcome:
    A, (number, _, slope) = hermitian(draw, scale=1), _function(draw)
    return _of_slopes(draw, A, slope, _trace_of, number)


def _trace(key: Any, op: js.Operator) -> js.Estimate:
    return js.trace(key, op @ op, 60)


def trace_gradient(draw: Draw) -> Outcome:
    return _of_slopes(draw, hermitian(draw, scale=1), lambda x: 2 * x, _trace)


def _right_side(draw: Draw, A: Hermitian) -> np.ndarray:
    b = draw.rng.standard_t(draw.pick(30, 1), A.values.size)
    return b.astype(draw.dtype).astype(float)


def apply_function(draw: Draw) -> Outcome:
    A, (number, exact, _) = hermitian(draw, scale=1), _function(draw)
    b = _right_side(draw, A)
    estimate, truth = (
        js.spectral.apply_function(_chosen(number), A.given, b.astype(draw.dtype), 2 * BUDGET),
        A.apply(exact, b),
    )
    excess = ratio(np.linalg.norm(estimate.value - truth), draw.eps**0.5 * np.linalg.norm(truth))
    return of_estimate(estimate, truth, draw.eps)._replace(excess=excess)


def solve(draw: Draw) -> Outcome:
    """The tolerance is on the residual."""
    A, shift = _shifted(draw)
    b = _right_side(draw, A)
    found = js.spectral.solve(draw.key, A.given, b.astype(draw.dtype), shift, max_iterations=1000)
    x = np.asarray(found.x, float)
    residual = b - np.einsum("bij,bj->bi", A.blocks, x.reshape(A.values.shape)).ravel() - shift * x
    return Outcome(bool(found.converged), ratio(np.linalg.norm(residual), draw.eps**0.5 * np.linalg.norm(b)))


def eigenpairs(draw: Draw) -> Outcome:
    """The tolerance is rtol · |λ|, and the rounding of the entries that the vector uses."""
    A, which = hermitian(draw, "any"), draw.pick("largest", "smallest")
    count = min(3, A.values.size)
    # With less storage than columns, no budget gives the dense answer.
    budget = 150 if draw.form == "huge" else 3000
    found = js.spectral.eigenpairs(draw.key, A.given, budget, count, which, max_stored_matvecs=100)
    at = np.argsort(A.values.ravel() * (-1 if which == "largest" else 1))[:count]
    used = np.einsum("bi,bij->bj", np.linalg.norm(A.blocks, axis=2), A.vectors**2).ravel()[at]
    truth = A.values.ravel()[at]
    # The reference itself is no more exact than the second.
    tolerance = draw.eps ** (2 / 3) * np.abs(truth) + 0.4 * draw.eps * used + 1e-16 * np.abs(A.values).max()
    return Outcome(bool(found.converged), ratio(np.asarray(found.values, float) - truth, tolerance))


def largest_entry(draw: Draw) -> Outcome:
    """`converged` claims the largest in its row and column."""
    A = hermitian(draw, "any")
    found, size = js.spectral.largest_entry(draw.key, A.given, 60, absolute=True), A.blocks.shape[1]
    best = max(np.abs(A.blocks[int(at) // size, int(at) % size]).max() for at in (found.row, found.column))
    return Outcome(bool(found.converged), ratio(float(found.value) - best, draw.eps * best))


def _kernel(lib: Any, smoothness: Any, length: Any, a: Any, b: Any) -> Any:
    distance = lib.abs(a - b) / length
    return smoothness * lib.exp(-(distance**2) / 2) + (1 - smoothness) * lib.exp(-distance)


def _process(draw: Draw) -> tuple[Any, ...]:
    n, rng = {"one": 1, "few": 7, "dense": 300}.get(draw.form, 1000), draw.rng
    x = (rng.random(n) ** draw.pick(1, 4)).astype(draw.dtype)
    noise = 1 / draw.condition if draw.is_easy else max(100 / draw.condition, 4 * draw.eps)
    y = np.sin(6 * x) + noise**0.5 * rng.normal(size=n)
    y[0] += 0 if draw.is_easy else draw.pick(0, 0, 99999)
    parameters = np.array([draw.pick(0, 1), draw.pick(0.01, 0.1, 1), noise], draw.dtype)
    return parameters, x, y.astype(draw.dtype)


def _dense_likelihood(parameters: Any, x: Any, y: Any) -> Any:
    C = _kernel(jnp, *parameters[:2], x[:, None], x) + parameters[2] * jnp.eye(len(x))
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, C)


@jax.jit
def _likelihood(parameters: Any, x: Any, y: Any, key: Any) -> tuple[Any, js.Estimate]:
    K = js.operators.kernel(partial(_kernel, jnp, *parameters[:2]), x)
    found = js.spectral.gp_log_likelihood(key, K, y, BUDGET, parameters[2])
    return found.value, found


_likelihood_slopes = jax.jit(jax.grad(_likelihood, has_aux=True))


def gp_log_likelihood(draw: Draw) -> Outcome:
    problem = _process(draw)
    with jax.enable_x64(True):
        truth = float(_dense_likelihood(*(part.astype(float) for part in problem)))
    return of_estimate(_likelihood(*problem, draw.key)[1], truth, draw.eps)


def gp_gradient(draw: Draw) -> Outcome:
    """In the logarithms of the length and the noise; as `_of_slopes`, with the terms of both parts."""
    problem = _process(draw)
    slopes, found = _likelihood_slopes(*problem, draw.key)
    (smoothness, length, noise), x, y = (part.astype(float) for part in problem)
    distance = np.abs(x - x[:, None]) / length
    inverse = np.linalg.inv(_kernel(np, smoothness, length, x[:, None], x) + noise * np.eye(len(x)))
    longer = distance * (
        smoothness * distance * np.exp(-(distance**2) / 2) + (1 - smoothness) * np.exp(-distance)
    )
    excess, w = 0.0, inverse @ y
    for change, slope in (
        (longer, length * float(slopes[1])),
        (noise * np.eye(len(x)), noise * float(slopes[2])),
    ):
        product, quadratic = inverse @ change, w @ change @ w
        tolerance = (abs(np.trace(product)) + abs(quadratic) + w @ y) / 100 + 0.4 * np.sqrt(
            np.sum(product * product.T) / 2
        )
        excess = max(excess, ratio(2 * slope - quadratic + np.trace(product), tolerance))
    return Outcome(bool(found.converged), excess)


def gp_posterior(draw: Draw) -> Outcome:
    """The tolerances are a posterior deviation for the mean, and 2% for the variance."""
    parameters, x, y = _process(draw)
    new = np.linspace(0, 1, 16, dtype=draw.dtype)
    held = jnp.asarray(parameters)
    posterior = js.spectral.gp_posterior(
        draw.key, lambda a, b: _kernel(jnp, held[0], held[1], a, b), x, y, held[2]
    )
    found, k = posterior.predict(new), partial(_kernel, np, *parameters[:2].astype(float))
    cross = k(x.astype(float)[:, None], new.astype(float))
    weights = np.linalg.solve(
        k(x.astype(float)[:, None], x.astype(float)) + float(parameters[2]) * np.eye(len(x)), cross
    )
    variance = np.maximum(1 - np.sum(weights * cross, axis=0), 1e-15)
    excess = ratio(found.mean - y @ weights, variance**0.5), ratio(found.variance - variance, 0.02 * variance)
    return Outcome(bool(posterior.converged), max(excess))


CHECKS: dict[str, Callable[[Draw], Outcome]] = {
    "trace": trace,
    **{
        f"trace:{m}": partial(trace, method=m)
        for m in ("hutchinson", "hutch++", "na-hutch++", "xtrace", "xnystrace")
    },
    "trace:rtol": trace_to_tolerance,
    "trace:gradient": trace_gradient,
    "diagonal": diagonal,
    "layer_traces": layer_traces,
    "delta_shift": partial(tracker, make=js.spectral.delta_shift),
    "delta_shift_plus_plus": partial(tracker, make=js.spectral.delta_shift_plus_plus),
    "binary_tree": partial(tracker, make=js.spectral.binary_tree),
    "frobenius_norm": partial(norm, p=2),
    "spectral_norm": partial(norm, p=np.inf),
    "schatten_norm": partial(norm, p=1),
    "logdet": logdet,
    "logdet:gradient": logdet_gradient,
    "trace_of": trace_of,
    "trace_of:gradient": trace_of_gradient,
    "density": density,
    "apply_function": apply_function,
    "solve": solve,
    "eigenpairs": eigenpairs,
    "largest_entry": largest_entry,
    "gp_log_likelihood": gp_log_likelihood,
    "gp_log_likelihood:gradient": gp_gradient,
    "gp_posterior": gp_posterior,
}
