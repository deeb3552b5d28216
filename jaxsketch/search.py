"""Exhaustive search: the host lists candidates, and one compiled kernel scores them a batch at a time."""

import dataclasses
import functools
import importlib
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers, check_fit, is_array_like
from jaxsketch._internal._checks import check_count, check_key, is_traced, working_dtype
from jaxsketch._internal._precision import check_precision
from jaxsketch._internal._public import as_caller, public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.devices import chosen

__all__ = ["Best", "Space", "combinations", "minimize", "product"]

MAX_CANDIDATES = 10**8
_MOST_POSITIONS = 2**63 - 1
# Batches for each device between two waits.
_LARGEST_GROUP = 8


class Space:
    """Rows of `width` integers, in lexicographic order. Make one with `product` or `combinations`.

    `count` is their number, as a Python integer of any size. `space[i]` is one of them.
    """

    count: int
    width: int

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        raise NotImplementedError

    def __getitem__(self, position: int) -> tuple[int, ...]:
        if not 0 <= position < self.count:
            raise IndexError(f"position={position} lies outside the {spelled(self.count)} candidates.")
        _check_numbered(self)
        return tuple(self._rows(np.array([position], np.int64))[0].tolist())


class _Combinations(Space):
    def __init__(self, n: int, size: int) -> None:
        self.n, self.width, self.count = n, size, math.comb(n, size)

    @functools.cached_property
    def _binomials(self) -> list[np.ndarray]:
        """Item k − 1 holds C(k − 1 + i, k) for i from 0 to n − width."""
        tables = [np.arange(self.n - self.width + 1, dtype=np.int64)]
        for _ in range(self.width - 1):
            tables.append(np.cumsum(tables[-1]))
        return tables

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        if self.width == 1:
            return positions[:, None]
        # Counted from the end, a position is Σ C(cₖ, k) over the members n − 1 − cₖ.
        rest, rows = self.count - 1 - positions, np.empty((len(positions), self.width), np.int64)
        for k in range(self.width, 0, -1):
            table = self._binomials[k - 1]
            found = np.searchsorted(table, rest, side="right") - 1
            rest, rows[:, self.width - k] = rest - table[found], self.n - k - found
        return rows

    def _sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        # Floyd's method, which needs no array of length n.
        rows = np.empty((size, self.width), np.int64)
        for filled, last in enumerate(range(self.n - self.width, self.n)):
            drawn = rng.integers(last + 1, size=size)
            rows[:, filled] = np.where((rows[:, :filled] == drawn[:, None]).any(axis=1), last, drawn)
        return np.sort(rows, axis=1)


class _Product(Space):
    def __init__(self, factors: list[Space]) -> None:
        self.factors = factors
        self.width, self.count = sum(f.width for f in factors), math.prod(f.count for f in factors)

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        parts = [np.empty((len(positions), 0), np.int64)]
        for factor in reversed(self.factors):
            positions, digits = np.divmod(positions, factor.count)
            parts.append(factor._rows(digits))
        return np.hstack(parts[::-1])

    def _sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.hstack([np.empty((size, 0), np.int64), *(f._sample(rng, size) for f in self.factors)])


def combinations(n: int, size: int) -> Space:
    """All ascending rows of `size` different integers below n, as in `itertools.combinations`."""
    n, size = check_count("n", n, 0), check_count("size", size, 0)
    if size > n:
        raise ValueError(f"size={size} is more than the n={n} items to choose from.")
    return _Combinations(n, size)


def product(*factors: int | Space) -> Space:
    """A row from each factor, joined, as in `itertools.product`. An integer n stands for 0, …, n − 1."""
    return _Product(
        [f if isinstance(f, Space) else combinations(check_count("factor", f), 1) for f in factors]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Best:
    """The best candidates of a search, as NumPy arrays. Of equal scores, the one met first comes first.

    Attributes:
        candidates: Up to `keep` rows, the best first. None has a score of NaN.
        scores: Their scores.
        num_scored: How many candidates were scored.
        is_exhaustive: Whether that was the whole space.
    """

    candidates: np.ndarray
    scores: np.ndarray
    num_scored: int
    is_exhaustive: bool


@public
def minimize(
    score: Callable[..., Array],
    space: Space,
    *data: Any,
    keep: int = 1,
    good_enough: float | None = None,
    num_samples: int | None = None,
    key: Array | None = None,
    start: int = 0,
    stop: int | None = None,
    batch_size: int = 4096,
    max_candidates: int = MAX_CANDIDATES,
    progress: bool = False,
) -> Best:
    """Find the candidates with the lowest `score(candidate, *data)`.

    This is a host driver: it cannot run under `jit`, `vmap` or `grad`. Its memory does not grow with the
    space. Within `js.devices.use`, the batches go to each of those devices in turn.

    Args:
        score: A JAX function that gives a real scalar for an int32 vector. It is compiled once, so pass
            arrays as `data` instead of closing over them.
        space: The candidates.
        *data: Pytrees, passed on to `score`. Leaves that are neither arrays nor numbers must be hashable.
        keep: How many different candidates to return.
        good_enough: Stop after the first batch with a score at or below this.
        num_samples: Score this many uniform draws, with replacement, instead of the whole space.
        key: A JAX random key, for the draws.
        start: The position of the first candidate, to resume a search or to share it out.
        stop: The position after the last.
        batch_size: Candidates scored at once.
        max_candidates: A search of more is refused at once.
        progress: Show a progress bar on standard error.

    Returns:
        The `Best`.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> prices = jnp.array([8, 6, 7, 5, 3, 10, 9])
        >>> def miss(chosen, prices):
        ...     return abs(prices[chosen].sum() - 27)
        >>> print(js.search.minimize(miss, js.search.combinations(7, 3), prices).candidates)
        [[0 5 6]]
    """
    if not isinstance(space, Space):
        raise ValueError(f"space is of type {type(space).__name__}; make one with product or combinations.")
    check_on_host(data, key)
    data = jax.tree.map(_as_given, data)
    keep, batch_size = check_count("keep", keep), check_count("batch_size", batch_size)
    if num_samples is None:
        stop = space.count if stop is None else _check_position("stop", stop, space.count)
        total = stop - _check_position("start", start, stop)
    elif key is None or start or stop is not None:
        raise ValueError(f"num_samples={num_samples} needs a key, and goes with neither start nor stop.")
    else:
        total = _check_position("num_samples", num_samples, _MOST_POSITIONS)
    check_size(total, max_candidates)
    size = max(1, min(batch_size, total))
    batches = _walk(space, start, total, size) if num_samples is None else _draw(space, key, total, size)

    # In a notebook without widgets, merely importing tqdm.auto gives a warning.
    tqdm = importlib.import_module("tqdm.auto" if progress else "tqdm").tqdm

    rows, scores, scored = np.empty((0, space.width), np.int32), None, 0
    with tqdm(total=total, disable=not progress, unit=" candidates", unit_scale=True) as bar:
        for batch, values in _scored(score, batches, size, data):
            scores = values[:0] if scores is None else scores
            rows, scores = _merge(rows, scores, batch, values, keep)
            scored += len(batch)
            bar.update(len(batch))
            if good_enough is not None and len(scores) and scores[0] <= good_enough:
                break
    scores = np.empty(0) if scores is None else scores
    return Best(rows, scores, scored, num_samples is None and scored == space.count)


def check_on_host(*inputs: Any) -> None:
    if any(map(is_traced, jax.tree.leaves(inputs))):
        raise ValueError("A search runs on the host; call it outside jax.jit, jax.vmap and jax.grad.")


def host_generator(key: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(check_key(key), (4,), jnp.uint32)))


def check_size(count: int, max_candidates: int, remedy: str = "sample") -> None:
    if count > max_candidates:
        raise ValueError(
            f"The search has {spelled(count)} candidates, more than max_candidates={max_candidates:,}; "
            f"raise that limit, or {remedy}."
        )


@pytree
class _Constant:
    value: Any = static()


def _as_given(leaf: Any) -> Any:
    """A leaf of the data, in a form that can be placed on a device unchanged."""
    if isinstance(leaf, jax.Array | numbers.Number):
        return leaf
    if not is_array_like(leaf):
        return _Constant(leaf)
    values = as_numbers("data", leaf)
    if values.dtype.kind in "fc":
        check_precision("data", values, working_dtype(values.dtype), leaf)
    return check_fit("data", values) if values.dtype.kind in "iu" else values


def _check_position(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 <= int(value) <= most:
        raise ValueError(f"{name}={value!r} must be an integer from 0 to {spelled(most)}.")
    return int(value)


def _check_numbered(space: Space) -> None:
    if space.count > _MOST_POSITIONS:
        raise ValueError(f"A space of {spelled(space.count)} candidates has no 64-bit positions; sample it.")


def spelled(count: int) -> str:
    return f"{count:,}" if count < 10**30 else f"about 10^{math.log10(count):.0f}"


def _walk(space: Space, start: int, total: int, size: int) -> Iterator[np.ndarray]:
    _check_numbered(space)
    for first in range(start, start + total, size):
        yield space._rows(first + np.arange(min(size, start + total - first), dtype=np.int64))


def _draw(space: Space, key: Any, total: int, size: int) -> Iterator[np.ndarray]:
    rng = host_generator(key)
    for first in range(0, total, size):
        yield space._sample(rng, min(size, total - first))


def _scored(
    score: Callable[..., Array], batches: Iterator[np.ndarray], size: int, data: Any
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each batch with its scores, in order.

    The host waits once for a group of batches, and only after it has started the next group. Groups begin
    small, so that little is wasted if the search ends early.
    """
    devices = chosen() or (None,)
    copies = [(device, jax.device_put(data, device)) for device in devices]

    def start(rounds: int) -> list[tuple[np.ndarray, Array]]:
        group = []
        for (device, own), batch in zip(copies * rounds, batches, strict=False):
            rows = batch.astype(np.int32)
            padded: Any = np.pad(rows, ((0, size - len(rows)), (0, 0)), "edge")
            # A compiled call places its own arguments far faster, but only on the default device.
            padded = padded if device is devices[0] else jax.device_put(padded, device)
            group.append((rows, _score_batch(score, padded, own)))
        return group

    group, rounds = start(1), 1
    while group:
        following, rounds = start(rounds), min(2 * rounds, _LARGEST_GROUP)
        yield from ((rows, values[: len(rows)]) for rows, values in jax.device_get(group))
        group = following


@jax.jit(static_argnums=0)
def _score_batch(score: Callable[..., Array], rows: Array, data: Any) -> Array:
    def is_constant(node: Any) -> bool:
        return isinstance(node, _Constant)

    data = jax.tree.map(lambda node: node.value if is_constant(node) else node, data, is_leaf=is_constant)
    values = jax.vmap(lambda row: jnp.asarray(as_caller(score)(row, *data)))(rows)
    if values.ndim != 1 or jnp.iscomplexobj(values):
        raise ValueError(f"score returns {values.dtype} of shape {values.shape[1:]}; return a real scalar.")
    return values


def _merge(
    rows: np.ndarray, scores: np.ndarray, batch: np.ndarray, values: np.ndarray, keep: int
) -> tuple[np.ndarray, np.ndarray]:
    enters = values < scores[-1] if len(scores) == keep else values == values
    if not enters.any():
        return rows, scores
    rows, scores = np.vstack([rows, batch[enters]]), np.concatenate([scores, values[enters]])
    firsts: dict[bytes, int] = {}
    for place in np.argsort(scores, kind="stable"):
        firsts.setdefault(rows[place].tobytes(), place)
        if len(firsts) == keep:
            break
    places = list(firsts.values())
    return rows[places], scores[places]


def __dir__() -> list[str]:
    """Completion offers only what is public."""
    return __all__
