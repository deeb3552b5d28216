"""Deck matching by gradient descent: soft strings and weights whose deck is near the estimated one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._estimate import Estimate
from jaxsketch.strings._deck import deck
from jaxsketch.strings._deck_kernel import summed_decks
from jaxsketch.strings._reads import Reads

MOST_PATTERNS = 2**11
_READS_FOR_COVARIANCE = 4096
_RIDGE = 1e-4
_LEARNING_RATE = 0.15
_HIGHEST = lax.Precision.HIGHEST


def by_gradient(
    key: Array,
    estimate: Estimate,
    reads: Reads,
    k: int,
    length: int,
    size: int,
    num_starts: int,
    num_steps: int,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Every rounded string of every start is a candidate, and the fewest that match the deck are chosen."""
    whitening, target = _whitening(reads, k), np.asarray(estimate.value, np.float64)
    shape = (num_starts, size + 1, length, reads.alphabet_size)
    found = _descend(key, whitening.astype(np.float32), target.astype(np.float32), k, shape, num_steps)
    symbols = np.asarray(found).reshape(-1, length)
    decks = deck(Reads(symbols, np.full(len(symbols), length), reads.alphabet), k)
    price = length * np.log(reads.alphabet_size) * 2 + np.log(len(reads))
    chosen, weights = _fewest(whitening @ np.asarray(decks, np.float64).T, whitening @ target, size, price)
    return list(symbols[chosen]), weights


def _whitening(reads: Reads, k: int) -> np.ndarray:
    """A matrix under which the estimate's errors are about independent, with variance 1.

    Plain squared distance sees only the few smooth statistics that vary most, and none that tell near
    strings apart.
    """
    sample = reads[np.linspace(0, len(reads) - 1, min(len(reads), _READS_FOR_COVARIANCE)).astype(int)]
    decks = np.asarray(deck(sample, k), np.float64)
    masses = np.maximum(sample.lengths[:, None] - np.arange(k), 0).prod(1, dtype=np.float64)
    masses /= masses.mean() or 1
    errors = masses[:, None] * (decks - masses @ decks / len(decks))
    variances, axes = np.linalg.eigh(errors.T @ errors / (len(decks) * len(reads)))
    floor = max(_RIDGE * variances.mean(), 1e-12)
    return axes.T / np.sqrt(np.maximum(variances, 0) + floor)[:, None]


@functools.partial(jax.jit, static_argnames=("k", "shape"))
def _descend(
    key: Array, whitening: Array, target: Array, k: int, shape: tuple[int, ...], num_steps: Array
) -> Array:
    import optax

    def loss(logits: tuple[Array, Array], progress: Array) -> Array:
        soft, weights = map(jax.nn.softmax, logits)
        decks = summed_decks(soft.reshape(-1, *shape[2:]), weights.ravel(), k, shape[0])
        misfit = jnp.log((jnp.matmul(decks - target, whitening.T, precision=_HIGHEST) ** 2).sum(1) + 1)
        # It grows, to drive the strings to the corners.
        softness = (soft * (1 - soft)).sum((1, 2, 3)) / (shape[1] * shape[2])
        return (misfit + 4 * progress**2 * softness).sum()

    optimiser = optax.adam(_LEARNING_RATE, b2=0.99)

    def step(number: Array, carry: Any) -> Any:
        logits, state = carry
        updates, state = optimiser.update(
            jax.grad(loss)(logits, (number / num_steps).astype(jnp.float32)), state
        )
        return optax.apply_updates(logits, updates), state

    logits = jax.random.normal(key, shape, jnp.float32), jnp.zeros(shape[:2], jnp.float32)
    return (
        lax.fori_loop(0, num_steps, step, (logits, optimiser.init(logits)))[0][0].argmax(-1).astype(jnp.int32)
    )


def _fewest(columns: np.ndarray, target: np.ndarray, size: int, price: float) -> tuple[list[int], np.ndarray]:
    """Weights for all columns at once, and then without the least useful, while that costs under `price`."""
    from scipy.optimize import nnls

    def fit(chosen: list[int]) -> tuple[float, list[int], np.ndarray]:
        weights, residual = nnls(columns[:, chosen], target, maxiter=100 * len(chosen))
        kept = np.flatnonzero(weights > 0) if weights.any() else [0]
        return residual**2, [chosen[j] for j in kept], np.maximum(weights[kept], 1e-30)

    misfit, chosen, weights = fit(list(range(columns.shape[1])))
    while len(chosen) > 1:
        fewer = min((fit([j for j in chosen if j != gone]) for gone in chosen), key=lambda result: result[0])
        if len(chosen) <= size and fewer[0] - misfit > price * max(1, misfit / len(target)):
            break
        misfit, chosen, weights = fewer
    return chosen, weights / weights.sum()
