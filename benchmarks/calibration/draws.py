"""The problems: Hermitian matrices with known spectra, tall tables, and what a call made of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxsketch as js

# Problem i has the form at place i mod 20, and every other score of them is in float64. Few shapes keep the
# compilations few.
FORMS = ("dense", "sparse", "dense", "function", "dense", "sparse", "dense", "one", "dense", "few") * 2
HUGE_EVERY = 67
SPECTRA = ("flat", "clustered", "power", "geometric", "spiked", "lone", "laplacian", "graded", "deficient")
COLUMNS = ("plain", "decaying", "scales", "offsets", "heavy", "conditioned", "deficient", "clustered")


class Outcome(NamedTuple):
    converged: bool
    excess: float  # the error over the tolerance
    covered: float | None = None  # the share of the entries that the 95% interval holds


class Draw:
    """All that one problem takes from its number. A `quick` one is dense, in float32."""

    def __init__(self, number: int, is_quick: bool = False) -> None:
        self.number, self.rng = number, np.random.default_rng(number)
        self.form = "dense" if is_quick else "huge" if number % HUGE_EVERY == 11 else FORMS[number % 20]
        self.is_double = not is_quick and self.form != "huge" and number // 20 % 2 == 1
        self.dtype: Any = np.float64 if self.is_double else np.float32
        self.eps, self.key = float(np.finfo(self.dtype).eps), jax.random.key(number)
        # A third are well conditioned. The others reach to the precision's limit.
        self.is_easy = number % 3 == 0
        self.condition = 10 ** self.rng.uniform(*((0, 1.5) if self.is_easy else (2, -np.log10(self.eps))))
        self.scale, self.notes = 10.0 ** self.rng.choice([0, 0, -6, 6]), list[str]()

    def pick(self, *choices: Any) -> Any:
        self.notes.append(str(choice := choices[self.rng.integers(len(choices))]))
        return choice

    def __str__(self) -> str:
        start = f"{self.number}: {self.form} {self.dtype.__name__}, condition {self.condition:.0e}"
        return ", ".join([start, *self.notes])


class Hermitian(NamedTuple):
    """Block diagonal, so that float64 gives the spectrum of the matrix as it was rounded, at any size."""

    given: Any
    blocks: np.ndarray
    values: np.ndarray  # by block
    vectors: np.ndarray

    def apply(self, f: Callable[[Any], Any], b: np.ndarray) -> np.ndarray:
        parts = np.einsum("bij,bi->bj", self.vectors, b.reshape(self.values.shape))
        return np.einsum("bij,bj->bi", self.vectors, f(self.values) * parts).ravel()

    def doubt(self, slopes: Any) -> float:
        """What the rounding of these eigenvalues does to a sum that has such slopes in them."""
        return float(
            np.linalg.norm(slopes * np.abs(self.values).max(axis=1, keepdims=True)) * np.finfo(float).eps
        )

    def diagonal(self, f: Callable[[Any], Any]) -> np.ndarray:
        return np.einsum("bij,bj->bi", self.vectors**2, f(self.values)).ravel()


def _spectrum(draw: Draw, kind: str, n: int) -> np.ndarray:
    place, least = np.arange(n), 1 / draw.condition
    return {
        "flat": lambda: np.linspace(1, least, n),
        "clustered": lambda: least ** (place % 4 / 3) * (1 + 1e-3 * draw.rng.random(n)),
        "power": lambda: (1.0 + place) ** (np.log(least) / np.log(n + 1)),
        "geometric": lambda: np.maximum(0.8**place, least),
        "spiked": lambda: np.where(place < 12, least ** (place / 12), least),
        "lone": lambda: np.where(place == n - 1, least, draw.rng.uniform(0.5, 1, n)),
        "laplacian": lambda: np.sin(np.pi / 2 * place / n) ** 2 + least,
        "graded": lambda: draw.rng.uniform(0.5, 1, n),
        "deficient": lambda: np.where(place < 5, least ** (place / 5), 0),
    }[kind]()


def hermitian(draw: Draw, sign: str = "definite", scale: float | None = None) -> Hermitian:
    """`sign` is "definite", "semidefinite" or "any"."""
    count, size = {"dense": (1, 240), "one": (1, 1), "few": (1, 7), "huge": (500_000, 2)}.get(
        draw.form, (250, 8)
    )
    kind, rng = draw.pick(*SPECTRA[: 8 if sign == "definite" else 9]), draw.rng
    values = rng.permutation(_spectrum(draw, kind, count * size)).reshape(count, 1, size)
    if sign == "any" and draw.pick("positive", "signed") == "signed":
        values *= rng.choice([-1, 1], values.shape)
    bases = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    blocks = (bases * values) @ bases.mT * (draw.scale if scale is None else scale)
    if kind == "graded":
        units = draw.condition ** -(rng.random((count, 1, size)) ** 0.1 / 2)
        blocks *= units * units.mT
    rounded = ((blocks + blocks.mT) / 2).astype(draw.dtype)
    if draw.form == "function":
        held = jnp.asarray(rounded)
        like = jnp.zeros(count * size, draw.dtype)
        given = js.as_operator(lambda x: jnp.sum(held * x.reshape(count, 1, size), axis=2).ravel(), like)
    else:
        given = (
            rounded[0]
            if count == 1
            else sp.bsr_array((rounded, np.arange(count), np.arange(count + 1))).tocsr()
        )
    blocks = rounded.astype(np.float64)
    return Hermitian(given, blocks, *np.linalg.eigh(blocks))


def tall(draw: Draw, width: int, rows: int = 1000) -> np.ndarray:
    """In float64, with numbers that the draw's dtype holds. A sparse one is mostly zeros."""
    n, d = {"one": (2, 1), "few": (7, 4), "huge": (10**6, min(width, 5))}.get(draw.form, (rows, width))
    kind, rng, big = draw.pick(*(COLUMNS[:2] if draw.is_easy else COLUMNS[2:])), draw.rng, draw.condition
    A = rng.standard_t(1.5, (n, d)) if kind == "heavy" else rng.normal(size=(n, d))
    if draw.form == "sparse" and kind != "conditioned":
        A *= rng.random((n, d)) < 0.1
    A *= 1 + 2 / np.arange(1, d + 1)
    if kind == "decaying":
        A *= big ** -np.linspace(0, 1, d)
    elif kind == "scales":
        A[:, rng.integers(d, size=2)] *= [big, big**0.5]
    elif kind == "offsets":
        A[:, -1] = draw.pick(20240101.0, 1.7e9) + draw.pick(0, 1, 3600) * np.arange(n)
    elif kind == "conditioned":
        A = (
            A
            * big ** -(np.linspace(0, 1, d) ** draw.pick(1, 0.05))
            @ np.linalg.qr(rng.normal(size=(d, d)))[0]
        )
    elif kind == "deficient":
        A = A[:, np.arange(d) % 2] * 2.0 ** rng.integers(3, size=d)
    elif kind == "clustered":
        A = np.linalg.qr(A)[0] * big ** -(np.arange(d) // 2 % 3 / 2)
    return (A * (1 if kind == "offsets" else draw.scale)).astype(draw.dtype).astype(np.float64)


def as_given(draw: Draw, A: np.ndarray, may_stream: bool = True) -> Any:
    """A sparse table keeps all its places but for some zeros, so that its count of entries stays the same."""
    given: Any = A.astype(draw.dtype)
    if draw.form == "sparse":
        count = np.count_nonzero(A)
        kept = np.argsort(A.ravel() == 0, kind="stable")[: A.size // 6 if count <= A.size // 6 else A.size]
        given = sp.csr_array((given.ravel()[kept], np.unravel_index(kept, A.shape)), A.shape)
    if may_stream and draw.pick("whole", "whole", "streamed") == "streamed":
        return [given[at : at + len(A) // 3 + 1] for at in range(0, len(A), len(A) // 3 + 1)]
    return (
        js.as_operator(given) @ js.operators.diagonal(np.ones(A.shape[1], draw.dtype))
        if draw.form == "function"
        else given
    )


def of_estimate(estimate: js.Estimate, truth: Any, eps: float, doubt: float = 0) -> Outcome:
    """The tolerance is half of the 95% interval, and the doubt about the truth."""
    low, high = (np.hstack(jax.tree.leaves(end)).astype(float) for end in estimate.interval())
    errors = np.abs(np.hstack(jax.tree.leaves(estimate.value)) - np.ravel(truth))
    with np.errstate(invalid="ignore"):
        widths = (high - low) / 2 + eps * np.abs(np.ravel(truth)) + doubt
    return Outcome(
        bool(estimate.converged),
        ratio(np.linalg.norm(errors), np.linalg.norm(widths)),
        np.mean(errors <= widths),
    )


def ratio(errors: Any, tolerances: Any) -> float:
    """The largest. It is infinite for NaN."""
    with np.errstate(all="ignore"):
        found = np.where(np.asarray(errors) == 0, 0, np.abs(errors) / tolerances)
    return float(np.max(np.nan_to_num(found, nan=np.inf)))
