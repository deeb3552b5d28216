"""Deck matching by gradient descent: soft strings and weights whose deck is near the estimated one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import Estimate
from jaxsketch.strings._reads import Reads
from jaxsketch.strings.decks._deck import deck
from jaxsketch.strings.decks._deck_kernel import summed_decks

MOST_PATTERNS = 2**11
_READS_FOR_COVARIANCE = 4096
_STRINGS = la.Blocks(2**24, most_on_cpu=256, most_elsewhere=4096)
_MENDED_STARTS, _FARTHEST_MOVE = 3, 16
_RIDGE = 1e-4
_LEARNING_RATE = 0.15


def by_gradient(
    key: Array,
    estimate: Estimate,
    reads: Reads,
    k: int,
    length: int,
    size: int,
    num_starts: int,
    num_steps: int,
    prefer_fewer: bool,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The best starts are rounded and mended by small moves. Of their strings, the fewest that match stay."""
    whitening = _whitening(reads, k, size)
    shape = (num_starts, size + 1, length, reads.alphabet_size)
    starts = np.asarray(_descend(key, whitening.astype(np.float32), estimate.value, k, shape, num_steps))
    target = whitening @ np.asarray(estimate.value, np.float64)

    def columns(symbols: np.ndarray) -> np.ndarray:
        # In blocks of one shape, which is compiled once.
        lanes = _STRINGS.size(MOST_PATTERNS)
        blocks = np.resize(symbols, (-(-len(symbols) // lanes), lanes, length))
        decks = np.vstack([deck(Reads(block, np.full(lanes, length), reads.alphabet), k) for block in blocks])
        return whitening @ decks[: len(symbols)].T

    description_length = 2 * length * np.log(reads.alphabet_size) + np.log(len(reads))
    pool = starts.reshape(-1, length)
    table = columns(pool)
    members = np.split(np.arange(len(pool)), num_starts)
    ranked = sorted(members[:-2], key=lambda own: _fit(table, target, own)[0])
    groups = [_fewest(table, target, size + 1, 0)[0], *ranked[:_MENDED_STARTS], *members[-2:]]
    pool = np.vstack([_mended(pool[own], columns, target, reads.alphabet_size) for own in groups])
    chosen, weights = _fewest(columns(pool), target, size, prefer_fewer * description_length)
    return list(pool[chosen]), weights


def _neighbours(string: np.ndarray, size: int) -> np.ndarray:
    """The string with one symbol taken out, and any put in nearby."""
    places = np.arange(len(string))
    out, into = (a[:, None] for a in np.nonzero(abs(places[:, None] - places) <= _FARTHEST_MOVE))
    moved = string[places + ((out <= places) & (places < into)) - ((into < places) & (places <= out))]
    return np.unique(np.vstack([np.where(places == into, c, moved) for c in range(size)]), axis=0)


def _mended(strings: np.ndarray, columns: Any, target: np.ndarray, size: int) -> np.ndarray:
    """Each string in turn takes its best move, with all weights fitted anew, until none helps."""
    strings, table, idle = strings.copy(), columns(strings), 0
    for s in np.arange(strings.size) % len(strings):
        options = np.column_stack([table[:, s], columns(near := _neighbours(strings[s], size))])
        others, rests = np.delete(table, s, 1), np.column_stack([target, options])
        rests -= others @ np.linalg.lstsq(others, rests)[0]
        # Where it is positive, its square is what the string takes off the squared distance.
        promise = (rests[:, 0] @ rests[:, 1:]) / (np.linalg.norm(rests[:, 1:], axis=0) + 1e-3)
        idle += 1
        if promise.max() > promise[0] + 0.01:
            strings[s], table[:, s], idle = near[promise.argmax() - 1], options[:, promise.argmax()], 0
        if idle == len(strings):
            break
    return strings


def _whitening(reads: Reads, k: int, size: int) -> np.ndarray:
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
    # The largest variances are those between the strings. Left in, they would hide all but the heaviest.
    variances = np.clip(variances, 0, max(0, variances[-min(2 * size, len(variances))]))
    return axes.T / np.sqrt(variances + floor)[:, None]


@jax.jit(static_argnames=("k", "shape"))
def _descend(
    key: Array, whitening: Array, target: Array, k: int, shape: tuple[int, ...], num_steps: Array
) -> Array:
    import optax

    target, sharpness = target.astype(jnp.float32), jnp.linalg.norm(whitening, axis=1)

    def loss(logits: tuple[Array, Array], progress: Array) -> Array:
        soft, weights = map(jax.nn.softmax, logits)
        # A string without weight would get no gradient, so at first all have some.
        even = jnp.maximum(0, 0.6 - progress)
        weights = (1 - even) * weights + even / shape[1]
        decks = summed_decks(soft.reshape(-1, *shape[2:]), weights.ravel(), k, shape[0])
        # The smooth statistics lead at first, since the sharp ones make many local minima. In some starts
        # they lead to the end, which finds a light string that is far from the others.
        exponents = jnp.minimum(progress - 0.7, -(jnp.linspace(0, 1, shape[0], dtype=jnp.float32) ** 3))
        damping = (sharpness / sharpness.min()) ** exponents[:, None]
        errors = la.matmul(decks - target, whitening.T) * damping
        misfit = jnp.log((errors**2).sum(1) + 1)
        # It grows, to drive the strings to the corners.
        softness = (soft * (1 - soft)).sum((1, 2, 3)) / (shape[1] * shape[2])
        return (misfit + 4 * progress**2 * softness).sum()

    optimiser = optax.adam(_LEARNING_RATE, b2=0.99)

    def step(number: Array, carry: Any) -> Any:
        logits, state = carry
        progress = (number / num_steps).astype(jnp.float32)
        updates, state = optimiser.update(jax.grad(loss)(logits, progress), state)
        symbols, weights = optax.apply_updates(logits, updates)
        noise = jax.random.normal(jax.random.fold_in(key, number), shape, jnp.float32)
        # Noise and a bound keep the symbols from freezing early.
        return (jnp.clip(symbols + _LEARNING_RATE * (1 - progress) * noise, -2, 2), weights), state

    logits = jnp.zeros(shape, jnp.float32), jnp.zeros(shape[:2], jnp.float32)
    return (
        la.fori_loop(0, num_steps, step, (logits, optimiser.init(logits)))[0][0].argmax(-1).astype(jnp.int32)
    )


def _fit(table: np.ndarray, target: np.ndarray, chosen: Any) -> tuple[float, np.ndarray, np.ndarray]:
    """The least squared distance with weights of 0 or more; the columns that are used, and their weights."""
    from scipy.optimize import nnls

    weights, residual = nnls(table[:, chosen], target, maxiter=100 * len(chosen))
    kept = np.flatnonzero(weights > 0) if weights.any() else [0]
    return residual**2, np.asarray(chosen)[kept], np.maximum(weights[kept], 1e-30)


def _fewest(
    table: np.ndarray, target: np.ndarray, size: int, description_length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Backward elimination: the least useful column goes while it gains less than `description_length`."""
    misfit, chosen, weights = _fit(table, target, range(table.shape[1]))
    while len(chosen) > 1:
        fewer = min((_fit(table, target, chosen[chosen != gone]) for gone in chosen), key=lambda fit: fit[0])
        if len(chosen) <= size and fewer[0] - misfit > description_length * max(1, misfit / len(target)):
            break
        misfit, chosen, weights = fewer
    return chosen, weights / weights.sum()
