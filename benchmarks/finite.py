"""Finite fields: elimination, the ℓ0 sketch, discrete factorizations and local reconstruction."""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import galois
import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.harness import Result, race, timed
from benchmarks.oracles import Planted
from benchmarks.problems import data_file

# At ranks 2, 5 and 10: Kovács, Günlük and Hauser, "Binary Matrix Factorisation and Completion via Integer
# Programming".
_PUBLISHED = {
    "zoo": (271, 126, 39),
    "lymp": (1184, 982, 728),
    "apb": (776, 684, 573),
    "tumor": (1352, 962, 514),
    "hepatitis": (1264, 1138, 907),
    "votes": (1246, 779, 240),
}


def _keys(arguments: argparse.Namespace, count: int) -> jax.Array:
    return jax.random.split(jax.random.key(arguments.seed), count)


def elimination(arguments: argparse.Namespace) -> Iterator[Result]:
    """Over GF(251), against galois in both of its compiled modes."""
    rng, ours, theirs = np.random.default_rng(arguments.seed), js.fields.GF(251), galois.GF(251)
    A, stack = rng.integers(251, size=(500, 500)), rng.integers(251, size=(10_000, 8, 8))
    found = {}

    def inverses() -> np.ndarray:
        result = np.full(stack.shape, -1)
        for number, matrix in enumerate(theirs(stack)):
            with contextlib.suppress(np.linalg.LinAlgError):
                result[number] = np.linalg.inv(matrix)
        return result

    def in_modes(function: Callable[[], Any]) -> dict[str, Callable[[], Any]]:
        def run(mode: str) -> Any:
            theirs.compile(mode)
            found[mode] = function()

        return {f"galois, {mode}": lambda mode=mode: run(mode) for mode in ("jit-lookup", "jit-calculate")}

    yield race(
        "rank, 500 x 500", lambda: ours.rank(A), in_modes(lambda: np.linalg.matrix_rank(theirs(A))), 5, 3
    )
    assert all(ours.rank(A) == rank for rank in found.values())
    yield race("10,000 inverses, 8 x 8", lambda: ours.inverse(stack), in_modes(inverses), 1, 50)
    assert all((ours.inverse(stack) == each).all() for each in found.values())


def support(arguments: argparse.Namespace) -> Iterator[Result]:
    """The share of default ℓ0 sketches of a vector of length 10^9 that are within 10% of its support."""
    n, rng = 10**9, np.random.default_rng(arguments.seed)
    for q in (2, 3, 251, 256):
        field = js.fields.GF(q)

        @jax.jit
        def estimates(
            keys: jax.Array, indices: jax.Array, values: jax.Array, field: Any = field
        ) -> jax.Array:
            def single(key: jax.Array) -> jax.Array:
                S = js.sketches.l0(key, n, field)
                return S.estimate(S.update(S.zeros(), indices, values)).value

            return jax.lax.map(single, keys)

        shares = {}
        for size in (*range(1, 41), 100, 1000, 10**4, 10**5, 10**6):
            room = max(size, 40)
            values = rng.integers(1, q, size=room) * (np.arange(room) < size)
            found = estimates(
                _keys(arguments, 1000 if size <= 10**4 else 200), rng.choice(n, room, replace=False), values
            )
            shares[size] = float(jnp.mean(abs(found - size) <= 0.1 * size))
        worst, rows = (
            min(shares, key=shares.__getitem__),
            js.sketches.l0(_keys(arguments, 1)[0], n, field).shape[0],
        )
        measured = f"{shares[worst]:.1%} at worst, for {worst:,}; {shares[10**6]:.1%} for 10^6; {rows:,} rows"
        yield Result(f"l0 over {field}", measured, "at least 95%", shares[worst] >= 0.95, {"shares": shares})


def boolean(arguments: argparse.Namespace) -> Iterator[Result]:
    """Boolean factorizations of public data. Each time includes compilation."""
    ratios = []
    for name, errors in _PUBLISHED.items():
        if (path := data_file(arguments.data, f"boolean/{name}.txt")) is None:
            yield Result(name, f"skipped: needs boolean/{name}.txt under --data")
            continue
        A = np.loadtxt(path)
        for rank, published in zip((2, 5, 10), errors, strict=True):
            call = js.lowrank.discrete, jax.random.key(arguments.seed), A, rank, js.fields.BOOLEAN
            fit, seconds = timed(*call)
            error = int(np.sum(((np.asarray(fit.left) @ np.asarray(fit.right) > 0) != A) & ~np.isnan(A)))
            ratios.append(error / published)
            measured = f"{error} against {published}; {seconds:.1f} s"
            yield Result(
                f"{name}, rank {rank}", measured, "within 5%, under 30 s", ratios[-1] <= 1.05 and seconds < 30
            )
    if len(ratios) == 3 * len(_PUBLISHED):
        count = sum(ratio <= 1 for ratio in ratios)
        yield Result("at or below the published", f"{count} of 18", "at least 15", count >= 15)


def planted(arguments: argparse.Namespace) -> Iterator[Result]:
    """500 x 500 products of uniform factors, with 5% of the entries changed; a new matrix for each key."""
    rng = np.random.default_rng(arguments.seed)
    for q, rank in ((2, 5), (7, 3), (4, 3)):
        theirs, wins, times = galois.GF(q), 0, []
        for key in _keys(arguments, 10):
            clean = theirs.Random((500, rank), seed=rng) @ theirs.Random((rank, 500), seed=rng)
            is_hit = rng.permutation(500 * 500).reshape(500, 500) < 12_500
            A = clean + theirs(rng.integers(1, q, size=is_hit.shape) * is_hit)
            fit, seconds = timed(js.lowrank.discrete, key, A, rank, js.fields.GF(q))
            product = theirs(np.array(fit.left)) @ theirs(np.array(fit.right))
            wins += int(np.sum(product != A) <= is_hit.sum())
            times.append(seconds)
        measured = f"{wins} of 10 keys; {np.median(times[1:]):.1f} s, and {times[0]:.1f} s with compilation"
        yield Result(f"GF({q}), rank {rank}", measured, "9 of 10 as good as planted", wins >= 9)


def local(arguments: argparse.Namespace) -> Iterator[Result]:
    """A 10^9 x 10^9 oracle of rank 5 with epsilon = 0.002. Errors are counted on 100,000 further entries."""
    rank, epsilon, n = 5, 0.002, 10**9
    i, j = np.random.default_rng(arguments.seed).integers(n, size=(2, 100_000))

    def differ(a: Any, b: Any) -> float:
        return float(np.mean(~np.isclose(a, b, rtol=1e-4, atol=1e-4)))

    for prime in (2, 251, None):
        field = js.fields.REALS if prime is None else js.fields.GF(prime)
        for noise in ("scattered", "lines", "bands"):
            errors, times, reads = [], [], set()
            for number, key in enumerate(_keys(arguments, 10)):
                for size in (10**4, n):
                    M = Planted(prime, rank, epsilon, noise, 10 * arguments.seed + number)
                    core, seconds = timed(js.local.reconstruct, key, M, (size, size), rank, epsilon, field)
                    reads |= {M.num_reads, int(core.num_reads)}
                    times.append(seconds)
                errors.append(differ(core.query(M, i, j), M(i, j)))
            good, warm = sum(error <= 4 * rank * epsilon for error in errors), max(times[2:])
            measured = (
                f"{good} of 10, at most {max(errors):.4f}; {warm:.2f} s at most when warm "
                f"(first {times[0]:.1f} s); reads at either shape {sorted(reads)}"
            )
            is_met = good >= 9 and warm < 2 and len(reads) == 1
            yield Result(f"{field}, {noise}", measured, "9 of 10 within 0.04, 2 s", is_met)
        M = Planted(prime, rank, epsilon, "scattered", arguments.seed)
        vote = js.local.committee(key, M, (n, n), rank, epsilon, field)
        yield Result(
            f"{field}, five cores", f"{differ(vote.query(M, i, j), M.clean(i, j)):.5f} from the clean matrix"
        )
