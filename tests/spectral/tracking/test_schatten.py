"""The binary tree with the parameters of its theorem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.spectral import binary_tree
from jaxsketch.spectral.tracking import _binary_tree
from tests.helpers import Recorder, repeated, with_spectrum


def plan_of(**options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_binary_tree, "make_tracker", lambda start, step, plan: plan)
        return binary_tree(**options)


def mean_cost(plan):
    return sum(budget / 2**level for level, budget in enumerate(plan.budgets)) / plan.stride


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(1, 10), st.integers(0, 10**4), st.floats(1, 2))
def test_a_budget_is_kept_and_shared_by_the_power_p(depth, spare, p):
    budget = 4 * (depth + 1) + spare
    plan = plan_of(num_matvecs=budget, period=2**depth, p=p)
    assert budget - 2 < mean_cost(plan) <= budget + 1e-6
    assert min(plan.budgets) >= 4
    for low, high in zip(plan.budgets, plan.budgets[1:], strict=False):
        assert low == 4 or 2**p * low - 1 <= high <= 2**p * (low + 1)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.floats(-3, -0.1), st.floats(-3.3, -0.1), st.floats(-9, -0.5), st.sampled_from([1, 1.5, 2]))
def test_the_products_have_the_upper_rate(log_epsilon, log_drift, log_delta, p):
    epsilon, drift, delta = 10**log_epsilon, 10**log_drift, 10**log_delta
    rate = js.lowerbounds.tracking_rates(epsilon, delta, 10**9, drift, p=p).upper / 10**9
    assert mean_cost(plan_of(epsilon=epsilon, drift=drift, delta=delta, p=p)) < 200 * rate


@pytest.mark.thorough
def test_skipped_steps_take_no_product_and_their_intervals_allow_for_the_drift(key):
    tracker, A = (
        binary_tree(16, period=2, epsilon=0.1, drift=0.02, norm=200),
        Recorder(np.eye(100, dtype="f")),
    )
    state = tracker.init(key, A)
    first = jax.block_until_ready(state.estimate)
    for step in (1, 2):
        estimate, state = tracker.update(A, state)
        assert (estimate.value, estimate.num_matvecs, A.count) == (first.value, 0, first.num_matvecs)
        assert estimate.stderr == pytest.approx(np.hypot(first.stderr, 4 * step))
    estimate, state = jax.block_until_ready(tracker.update(A, state))
    assert estimate.num_matvecs == A.count - first.num_matvecs > 0


@pytest.mark.thorough
@pytest.mark.parametrize(("p", "epsilon", "drift"), [(1, 0.3, 0.05), (1.5, 0.8, 0.1), (2, 0.9, 0.1)])
def test_every_step_keeps_within_epsilon(p, epsilon, drift):
    """The spectrum is flat, at about the rank that suits Hutch++ least, and passes from A to −A."""
    n, options = 800, {"p": p, "epsilon": epsilon, "drift": drift, "delta": 0.1}
    assert max(plan_of(**options).budgets) < n
    rank = 800 if p == 2 else 100
    A, scales = with_spectrum((np.arange(n) < rank) * rank ** (-1 / p)), 1 - drift * jnp.arange(21)
    tracker = binary_tree(**options)

    def run(key):
        def step(state, scale):
            return tracker.update(scale * js.as_operator(A), state)[::-1]

        return jax.lax.scan(step, tracker.init(key, scales[0] * js.as_operator(A)), scales[1:])[1]

    estimates, truth = repeated(run, 10), scales[1:] * np.trace(A)
    errors = np.abs(estimates.value - truth)
    assert errors.max() < epsilon
    assert np.mean(errors <= estimates.interval()[1] - estimates.value + 1e-5) > 0.8
    assert np.mean(estimates.num_matvecs == 0) == (0.75 if p == 1 else 0)


def test_mistakes_are_named():
    for options, message in [
        ({}, "pass num_matvecs alone"),
        ({"num_matvecs": 32, "epsilon": 0.1}, "drift=None"),
        ({"drift": 0.1}, "both None"),
        ({"num_matvecs": 32, "p": 3}, "between 1 and 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            binary_tree(**options)
