"""A process that meets ever new shapes."""

import collections
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch._internal import _compile, _programs
from tests.helpers import assert_close, compilations, random_matrix

KEY = jax.random.key(0)
A = random_matrix(64, 2) ** 2 @ random_matrix(2, 6, seed=1) ** 2 + random_matrix(64, 6, seed=2) ** 2 / 50
GAPS = np.where(random_matrix(64, 6, seed=3) > 1, np.float32("nan"), A)


@pytest.fixture
def doubled(monkeypatch):
    monkeypatch.setattr(_programs, "_kept", collections.OrderedDict())
    return _compile.compiled()(lambda x: 2 * x)


def test_the_least_recently_used_programs_are_dropped(doubled, monkeypatch):
    monkeypatch.setattr(_programs, "_MOST_PROGRAMS", 3)
    doubled(np.ones(1))
    doubled(np.ones(2))
    second = weakref.ref(list(_programs._kept.values())[1].__wrapped__)
    for size in (1, 3, 4):
        doubled(np.ones(size))
    gc.collect()
    assert second() is None
    with compilations() as seen:
        doubled(np.ones(1))
        assert not seen
        doubled(np.ones(2))
        assert seen


@pytest.mark.skipif(not _programs._share_of_maps(), reason="only Linux limits memory maps")
def test_memory_maps_are_given_back_before_they_run_out(doubled, monkeypatch):
    jax.clear_caches()
    before = _programs._share_of_maps()
    for size in range(1, 30):
        doubled(np.ones(size))
    grown = _programs._share_of_maps() - before
    monkeypatch.setattr(_programs, "_MOST_MAPS", before + grown / 2)
    monkeypatch.setattr(_programs, "_SECONDS_BETWEEN_COUNTS", 0)
    js.as_operator(A)
    assert _programs._share_of_maps() < before + grown / 2


def listed(rows):
    return js.lowrank.observed(*np.indices(rows.shape).reshape(2, -1), rows.ravel())


def of_rows(fit, prepare=lambda rows: rows):
    return lambda rows: fit.fit_rows(prepare(rows)).entries(np.arange(-len(rows), 0), 1)


def kernel(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2))


def variances(posterior):
    return lambda points: posterior.predict(points).variance


CALLS = {
    "transform": lambda: (js.spectral.pca(KEY, A, 2).transform, A),
    "predict": lambda: (variances(js.spectral.gp_posterior(KEY, kernel, A, A[:, 0], 0.1)), A + 0.1),
    "weighted": lambda: (of_rows(js.lowrank.weighted(KEY, A, 2)), GAPS),
    "observed": lambda: (of_rows(js.lowrank.weighted(KEY, A, 2), listed), GAPS),
    "nonnegative": lambda: (of_rows(js.lowrank.nonnegative(KEY, A, 2)), A),
    "discrete": lambda: (of_rows(js.lowrank.discrete(KEY, A > 1, 1)), A > 1),
    "complete": lambda: (of_rows(js.lowrank.complete(KEY, GAPS, 2)), GAPS),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough(but=["transform"])
def test_new_counts_of_rows_compile_nothing_and_rows_do_not_affect_each_other(name):
    call, rows = CALLS[name]()
    whole = np.asarray(call(rows))
    call(rows[:63])
    with compilations() as seen:
        for count in (47, 50, 61):
            assert_close(np.asarray(call(rows[:count])), whole[:count], 2e-3)
    assert not seen
