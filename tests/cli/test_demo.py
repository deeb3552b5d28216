import re

import pytest

from jaxsketch.cli import main


@pytest.mark.thorough
def test_each_estimate_is_near_its_exact_answer(capsys):
    assert main(["demo"]) == 0
    rows = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()[3:]]
    assert len(rows) == 4
    for _, estimate, interval, exact, _, _ in rows:
        value, low, high, truth = (
            float(x.replace(",", "")) for x in (estimate, *interval.split(" to "), exact)
        )
        # The full width is four standard errors.
        assert abs(value - truth) <= high - low + 1e-6 * abs(truth)
        assert high - low < 0.2 * abs(truth)
