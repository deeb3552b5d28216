"""The reductions behind the bounds on tracking and on queries that are not adaptive."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch import lowerbounds as lb
from tests.helpers import assert_close, random_matrix


@pytest.mark.parametrize("drift", [1, 0.3, 0.25])
def test_the_sequence_changes_slowly_and_meets_each_matrix(drift):
    matrices = np.stack([random_matrix(5, 5, seed=seed) for seed in range(3)])
    sequence = lb.static_to_dynamic(matrices, drift)
    steps = np.arange(sequence.num_steps + 1)
    *members, beyond = np.asarray(jax.vmap(lambda step: sequence.matrix(step).to_dense())(steps))
    assert len(members) == 6 * np.ceil(1 / drift)
    assert np.isnan(beyond).all()
    assert_close(np.array(members)[sequence.peaks], matrices)
    for norm in ("nuc", "fro"):
        changes, sizes = (np.linalg.norm(x, norm, axis=(1, 2)) for x in (np.diff(members, axis=0), matrices))
        assert changes.max() <= drift * sizes.max() * (1 + 1e-6)


@pytest.mark.thorough
def test_a_tracker_that_is_right_at_every_step_answers_every_question(key):
    hard = [lb.gap_hamming(*lb.sign_pair(key, 400, overlap)) for overlap in (20, -20, -20, 20)]
    sequence, tracker = lb.static_to_dynamic(hard, 0.25), js.spectral.binary_tree(80, period=2)
    assert sequence.matrix(3).structure == "psd"

    def step(state, number):
        return tracker.update(sequence.matrix(number), state)[::-1]

    estimates = jax.lax.scan(step, tracker.init(key, sequence.matrix(0)), np.arange(sequence.num_steps))[1]
    answers = [bool(each.decide(estimates.value[at])) for each, at in zip(hard, sequence.peaks, strict=True)]
    assert answers == [True, False, False, True]


def test_mistakes_in_a_sequence_are_named():
    for matrices, drift, message in [
        ([np.eye(2), np.eye(3)], 0.5, "differ in their kind"),
        (np.eye(2), 0.5, r"pass \[A\]"),
        ([np.eye(2)], 0, "drift=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            lb.static_to_dynamic(matrices, drift)
    with pytest.raises(ValueError, match="from 0 to 3"):
        lb.static_to_dynamic([np.eye(2)], 0.5).matrix(4)


def test_the_trace_decides_every_small_instance_of_augmented_indexing():
    for *s, place, guess in itertools.product(range(3), repeat=5):
        hard = lb.augmented_indexing(s, [*s[:place], guess] + [-1] * (2 - place), 3)
        matrix = np.asarray(hard.matrix.to_dense())
        assert hard.answer == hard.decide(matrix.trace()) == (s[place] == guess)
        assert hard.trace == matrix.trace()
        assert hard.margin >= 1 / 3 - 1e-6
        assert np.linalg.norm(matrix, "nuc") < 4 / 3


def test_one_message_gives_the_products():
    rng = np.random.default_rng(0)
    s, queries = rng.integers(7, size=200), rng.integers(-3, 4, size=(7, 5))
    t = np.r_[s[:150], 2, [-1] * 49]
    message, known = (
        sum(Fraction(1, 4**k) * queries[symbol].astype(object) for k, symbol in enumerate(symbols))
        for symbols in (s, t[:150])
    )
    products = np.outer(np.eye(7)[2], ((message - known) * 4**150).astype(float))
    assert_close(lb.augmented_indexing(s, t, 7).matrix @ queries, products)


@pytest.mark.parametrize("t", [[1, 1, -1], [0, -1, 2], [-1, -1, -1], [0, 3, -1]])
def test_a_broken_promise_is_refused(t):
    with pytest.raises(ValueError, match="must equal s up to some place"):
        lb.augmented_indexing([0, 1, 2], t, 3)
    assert np.isnan(jax.jit(lambda t: lb.augmented_indexing([0, 1, 2], t, 3).trace)(np.array(t)))
