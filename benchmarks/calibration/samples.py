"""Calls on sketches, sampled entries and reads."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.calibration.draws import Draw, Outcome, of_estimate, ratio


def _vector(draw: Draw, most: int = 10**6) -> np.ndarray:
    n, rng = {"one": 1, "few": 7, "huge": most}.get(draw.form, 10_000), draw.rng
    kind = "plain" if draw.is_easy else draw.pick("heavy", "sparse", "scales", "constant")
    x = rng.standard_t(1 if kind == "heavy" else 30, n) if kind != "constant" else np.ones(n)
    x *= (
        rng.permutation(n) < 20
        if kind == "sparse"
        else draw.condition ** -rng.random(n)
        if kind == "scales"
        else 1
    )
    return (x * draw.scale).astype(draw.dtype)


def estimate_norm(draw: Draw) -> Outcome:
    x, p = _vector(draw), draw.pick(0.5, 1.0)
    S = js.sketches.p_stable(draw.key, 100, len(x), p, dtype=draw.dtype)
    return of_estimate(js.sketches.estimate_norm(S, S @ x), np.linalg.norm(x.astype(float), p), draw.eps)


def estimate_loss(draw: Draw) -> Outcome:
    x = _vector(draw)
    S = js.sketches.m_sketch(draw.key, 2000, len(x), dtype=draw.dtype)
    return of_estimate(
        js.sketches.estimate_loss(S, S @ x, js.losses.lp(1)), np.abs(x.astype(float)).sum(), draw.eps
    )


def l0(draw: Draw) -> Outcome:
    n = {"one": 1, "few": 7, "huge": 10**6}.get(draw.form, 10_000)
    x = draw.rng.permutation(n) < n ** draw.rng.random()
    S = js.sketches.l0(draw.key, n)
    return of_estimate(S.estimate(S @ x.astype(np.int32)), x.sum(), float(np.finfo(np.float32).eps))


def mean_width(draw: Draw) -> Outcome:
    """Of a box, whose width along g is 2 Σ |g x|."""
    x = jnp.asarray(_vector(draw, 10**5))
    found = js.sketches.mean_width(draw.key, lambda g: jnp.sum(jnp.abs(g * x)), n=len(x))
    mean = math.sqrt(2 / math.pi)
    return of_estimate(found, 2 * mean * np.abs(np.asarray(x, float)).sum(), draw.eps)


def _bits(draw: Draw, length: int) -> str:
    return "".join(
        map(str, (draw.rng.random(length) < (0.5 if draw.is_easy else draw.pick(0.5, 0.15))).astype(int))
    )


def estimate_deck(draw: Draw) -> Outcome:
    source, rate = _bits(draw, 16), 0.1 if draw.is_easy else draw.pick(0.3, 0.6)
    reads = js.strings.Channel(rate).sample(draw.key, js.strings.encode([source], "01"), 400)
    patterns = [int("".join(pattern), 2) for pattern in itertools.combinations(source, 3)]
    truth = np.bincount(patterns, minlength=8) / len(patterns)
    return of_estimate(js.strings.estimate_deck(reads, 3, 16), truth, float(np.finfo(np.float32).eps))


def recover(draw: Draw) -> Outcome:
    """The tolerance is a total variation of 0.03, which is about the sampling error of the weights."""
    strings, rate = [_bits(draw, 16) for _ in range(2)], 0.05 if draw.is_easy else draw.pick(0.1, 0.2)
    truth = js.strings.Population(js.strings.encode(strings, "01"), [0.6, 0.4])
    reads = js.strings.Channel(rate).sample(draw.key, truth, 300)
    found = js.strings.recover(jax.random.fold_in(draw.key, 1), reads, 2, 16)
    return Outcome(bool(found.converged), float(js.strings.total_variation(found, truth)) / 0.03)


def reconstruct(draw: Draw) -> Outcome:
    """The tolerance is two standard errors of the measured share of wrong entries."""
    rng, share = draw.rng, 0.005 if draw.is_easy else draw.pick(0.01, 0.03, 0.1)
    M = (
        rng.integers(7, size=(300, 2)) @ rng.integers(7, size=(2, 300)) + (rng.random((300, 300)) < share)
    ) % 7
    core = js.local.reconstruct(draw.key, M, None, 2, field=js.fields.GF(7))
    truth = np.mean(core.query(M, *np.indices(M.shape)) != M)
    excess = ratio(float(core.error) - truth, 1.96 * float(core.stderr))
    return Outcome(bool(core.converged), excess, float(excess <= 1))


CHECKS: dict[str, Callable[[Draw], Outcome]] = {
    check.__name__: check
    for check in (estimate_norm, estimate_loss, l0, mean_width, estimate_deck, recover, reconstruct)
}
