import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_expit, logit, logsumexp
from scipy.stats import norm

from jaxsketch.strings.variants._differences import differences
from jaxsketch.strings.variants._sites import _log_normal

STRINGS = st.lists(st.integers(0, 2), max_size=24)


def edit_distance(first, second):
    row = list(range(len(second) + 1))
    for i, a in enumerate(first, 1):
        before, row = row, [i]
        for j, b in enumerate(second):
            row.append(min(before[j] + (a != b), before[j + 1] + 1, row[j] + 1))
    return row[-1]


@given(STRINGS, STRINGS)
def test_the_differences_are_a_shortest_edit_script(first, second):
    inner, overhangs = differences(np.array(first), np.array(second), 3)
    assert len(inner) + len(overhangs) == edit_distance(first, second)
    if not overhangs:
        for kind, place, _ in reversed(inner):
            first[place : place + (kind // 3 != 1)] = [kind % 3] * (kind < 6)
        assert first == second


@pytest.mark.parametrize("spread", [0.15, 0.6, 1.3])
@pytest.mark.parametrize("rate", [1e-7, 1e-3, 0.05])
@pytest.mark.parametrize(("count", "depth"), [(0, 30), (3, 10), (20, 400), (5000, 10**5), (40, 40)])
def test_the_quadrature_is_near_the_integral(count, depth, rate, spread):
    grid, step = np.linspace(-30, 15, 90_001, retstep=True)
    prior = norm.logpdf(grid, logit(rate) - spread**2 / 2, spread) + np.log(step)
    expected = logsumexp(prior + count * log_expit(grid) + (depth - count) * log_expit(-grid))
    assert _log_normal(*np.array([[count], [depth], [rate], [spread]])) == pytest.approx(expected, abs=2e-4)
