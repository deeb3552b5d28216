"""`complete` against Surprise, scikit-learn's imputers and principal component pursuit."""

import warnings
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse as sp

import jaxsketch as js
from benchmarks.harness import Result, race, timed
from benchmarks.isolated import in_own_process, peak_gigabytes
from benchmarks.problems import data_file


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def ratings(arguments: Namespace) -> Iterator[Result]:
    """MovieLens with its own ids. Our time includes sorting the entries; the peer's is its fit alone."""
    import pandas
    import surprise

    paths = [data_file(arguments.data, f"ratings/{name}.csv") for name in ("train", "test")]
    if None in paths:
        yield Result("ratings", "skipped: no ratings/ under --data")
        return
    train, test = map(pandas.read_csv, paths)
    (rows, columns, values), (*places, truth) = ([c.to_numpy() for _, c in t.items()] for t in (train, test))
    shape = max(rows.max(), places[0].max()) + 1, max(columns.max(), places[1].max()) + 1
    known = surprise.Dataset.load_from_df(train, surprise.Reader(rating_scale=(0.5, 5))).build_full_trainset()
    peer = surprise.SVD(n_factors=20, n_epochs=60, lr_all=0.01, reg_all=0.1, random_state=arguments.seed)

    def ours() -> js.lowrank.Completion:
        return js.lowrank.complete(
            jax.random.key(arguments.seed), js.lowrank.observed(rows, columns, values, shape)
        )

    yield race("ratings", ours, {"Surprise": lambda: peer.fit(known)}, 5, 1)
    fit, theirs = ours(), _rmse([peer.predict(*pair).est for pair in zip(*places, strict=True)] - truth)
    error, (low, high) = _rmse(fit.entries(*places) - truth), fit.interval(*places)
    yield Result(
        "test RMSE",
        f"{error:.4f} at rank {fit.rank}, against {theirs:.4f}",
        "at most 0.880",
        error <= min(0.88, theirs),
    )
    share = float(np.mean((low <= truth) & (truth <= high)))
    yield Result("95% intervals", f"cover {share:.1%}", "92 to 98%", 0.92 <= share <= 0.98)
    users, films = np.unique(places[0]), np.unique(columns)
    is_seen, is_held = (
        sp.csr_array((np.ones(len(at[0]), bool), at), shape)[users][:, films].toarray()
        for at in ((rows, columns), tuple(places))
    )
    scores = fit.entries(users[:, None], films), np.bincount(columns)[films]
    tops = (np.argsort(np.where(is_seen, np.inf, -np.asarray(score)), axis=1)[:, :10] for score in scores)
    hits = (np.take_along_axis(is_held, top, axis=1).any(axis=1).mean() for top in tops)
    yield Result(
        "a held-out film in the top ten", "for {:.0%} of the users; by popularity {:.0%}".format(*hits)
    )


def tables(arguments: Namespace) -> Iterator[Result]:
    """RMSE in column standard deviations, over ten masks of 20%. Only the peers get standardised columns."""
    from sklearn import datasets, impute

    if "IterativeImputer" not in vars(impute):
        from sklearn.experimental import enable_iterative_imputer  # noqa: F401

    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    for name in ("wine", "breast_cancer", "diabetes", "iris"):
        X, errors, seconds = getattr(datasets, f"load_{name}")().data, [], []
        for is_missing in rng.random((10, *X.shape)) < 0.2:
            A = np.where(is_missing, np.nan, X)
            centres, scales = np.nanmean(A, axis=0), np.nanstd(A, axis=0)
            with warnings.catch_warnings(action="ignore"):
                peers = impute.IterativeImputer(random_state=0), impute.KNNImputer()
                theirs = [centres + scales * peer.fit_transform((A - centres) / scales) for peer in peers]
            ours, taken = timed(lambda A: js.lowrank.complete(key, A).filled(), A)
            errors.append([_rmse(((filled - X) / X.std(axis=0))[is_missing]) for filled in (ours, *theirs)])
            seconds.append(taken)
        mean = np.mean(errors, axis=0)
        measured = "{:.3f}, against {:.3f} for IterativeImputer and {:.3f} for KNNImputer".format(*mean)
        measured += f"; {np.median(seconds):.2f} s, first call {seconds[0]:.1f} s"
        is_target = name in ("wine", "breast_cancer")
        yield Result(
            name, measured, "below both" * is_target, bool(mean.argmin() == 0) if is_target else None
        )


def _pursuit(A: np.ndarray) -> np.ndarray:
    """Candès, Li, Ma and Wright, "Robust principal component analysis?", with their weight for gaps."""
    is_seen, M = ~np.isnan(A), np.nan_to_num(A)
    weight, mu = (is_seen.mean() * max(A.shape)) ** -0.5, 1.25 / np.linalg.norm(M, 2)
    sparse = dual = np.zeros_like(M)
    for _ in range(200):
        u, s, vh = np.linalg.svd(M - sparse + dual / mu, full_matrices=False)
        low = (u * np.maximum(s - 1 / mu, 0)) @ vh
        rest = M - low + dual / mu
        sparse = np.sign(rest) * np.maximum(np.abs(rest) - is_seen * weight / mu, 0)
        dual, mu = dual + mu * (M - low - sparse), 1.06 * mu
    return low


def photograph(arguments: Namespace) -> Iterator[Result]:
    """scikit-image's camera at 256 x 256, with 30% missing and 10% wild. Nothing is clipped."""
    from skimage.data import camera

    rng, key, image = (
        np.random.default_rng(arguments.seed),
        jax.random.key(arguments.seed),
        camera()[::2, ::2] / 255,
    )
    for name, wild in (
        ("salt and pepper", rng.integers(2, size=image.shape)),
        ("uniform", rng.random(image.shape)),
    ):
        A = np.where(
            rng.random(image.shape) < 0.3, np.nan, np.where(rng.random(image.shape) < 0.1, wild, image)
        )
        (_, first), (fit, warm) = (timed(js.lowrank.complete, key, A, None, True) for _ in range(2))
        ours, theirs = (-20 * np.log10(_rmse(found - image)) for found in (fit.to_dense(), _pursuit(A)))
        measured = (
            f"{ours:.2f} dB against {theirs:.2f}, at rank {fit.rank}; {warm:.1f} s, first call {first:.1f} s"
        )
        is_target = name != "uniform"
        yield Result(
            name, measured, "no lower" * is_target, bool(ours >= max(theirs, 22.4)) if is_target else None
        )


def _planted(seed: int, count: int) -> tuple[float, float, float, int, float]:
    rng, shape = np.random.default_rng(seed), (count // 100, count // 500)
    left, right = (rng.standard_normal((size, 5), np.float32) for size in shape)
    rows, columns = (rng.integers(size, size=count + 10**5, dtype=np.int32) for size in shape)
    values = sum(u[rows] * v[columns] for u, v in zip(left.T, right.T, strict=True))
    noisy = values[:count] + 0.5 * rng.standard_normal(count, np.float32)

    def complete() -> js.lowrank.Completion:
        known = js.lowrank.observed(rows[:count], columns[:count], noisy, shape)
        return js.lowrank.complete(jax.random.key(seed), known)

    first, (fit, warm) = timed(complete)[1], timed(complete)
    error = _rmse(fit.entries(rows[count:], columns[count:]) - values[count:])
    return first, warm, error, int(fit.num_iterations), peak_gigabytes()


def growth(arguments: Namespace) -> Iterator[Result]:
    """Rank 5 under noise of 0.5, with 100 entries a row and 500 a column, each size in its own process."""
    runs = {count: in_own_process(arguments, _planted, count) for count in (10**6, 10**7)}
    for count, (first, warm, error, rounds, gigabytes) in runs.items():
        measured = (
            f"{gigabytes:.2f} GB; {warm:.1f} s, first call {first:.1f} s; {rounds} rounds, error {error:.3f}"
        )
        yield Result(f"{count:,} entries", measured, "under 4 GB", gigabytes < 4)
    ratio = runs[10**7][1] / runs[10**6][1]
    yield Result("ten times the entries", f"{ratio:.1f} times the time", "at most 12", ratio <= 12)
