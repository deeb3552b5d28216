import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.cli._arguments import spell_flag
from jaxsketch.cli._output import format_number


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (608424.37, 1072.0, "608,424"),
        (17.5612, 0.65, "17.56"),
        (1.23456e-9, 2e-12, "1.2346e-09"),
        (4.56789e20, 3e18, "4.568e+20"),
        (0.1 + 0.2, 0, "0.3"),
        (1000.0, 0, "1,000"),
        (2e300, 0, "2e+300"),
        (-0.0, 0, "0"),
        (3 - 2.5j, 0, "3 - 2.5i"),
        (float("inf"), float("inf"), "inf"),
    ],
)
def test_numbers_show_the_digits_that_mean_something(value, error, text):
    assert format_number(value, error) == text


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_display_adds_little_to_the_error(value, error):
    shown = float(format_number(value, error).replace(",", ""))
    assert abs(shown - value) <= max(error / 10, 1e-14 * abs(value))


def test_a_name_from_a_file_stays_one_word_in_advice():
    assert shlex.split(spell_flag("name", "a; echo $HOME")) == ["--name", "a; echo $HOME"]
    assert shlex.split(spell_flag("name", "-x")) == ["--name=-x"]
