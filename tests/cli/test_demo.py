import re

import pytest

from tests.helpers import as_a_user


@pytest.mark.thorough
def test_each_estimate_is_near_its_exact_answer():
    # In CI, `make demo` has compiled these programs.
    tables = as_a_user("-m", "jaxsketch", "demo", kept=["JAX_COMPILATION_CACHE_DIR"]).split("\n\n")[1:]
    rows, others = ([re.split(r"  +", line) for line in table.splitlines()[1:]] for table in tables)
    assert len(others) == 9
    for _, verdict in others:
        numbers = [float(number.replace(",", "")) for number in re.findall(r"[\d.,]+", verdict)]
        assert numbers[0] < 5 if verdict.startswith("off by") else numbers[0] >= 0.97 * numbers[1]
    assert len(rows) == 4
    for _, estimate, interval, exact, _, _ in rows:
        value, low, high, truth = (
            float(x.replace(",", "")) for x in (estimate, *interval.split(" to "), exact)
        )
        # The full width is four standard errors.
        assert abs(value - truth) <= high - low + 1e-6 * abs(truth)
        assert high - low < 0.2 * abs(truth)
