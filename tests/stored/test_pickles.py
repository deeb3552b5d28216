"""What format version 1 pickled still opens, and does what it did."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import as_a_user, assert_close
from tests.stored.make import CASES

FILE = Path(__file__).with_name("format_1.pickle")
STORED = pickle.loads(FILE.read_bytes())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough(but=["operator", "lp"])
def test_a_stored_object_does_what_it_did(name):
    pickled, expected = STORED[name]
    assert_close(np.asarray(CASES[name][1](pickle.loads(pickled))), np.array(expected), 1e-4)


def test_all_opens_in_a_process_that_has_not_imported_the_package():
    script = f"""
import pickle
stored = pickle.load(file := open({str(FILE)!r}, "rb")); file.close()
for module, name in stored.pop("names"):
    assert pickle.loads(f"c{{module}}\\n{{name}}\\n.".encode()).__qualname__ == name
print(len([pickle.loads(pickled) for pickled, _ in stored.values()]))
"""
    assert int(as_a_user("-c", script)) == len(CASES)
    assert len(STORED["names"]) > 150
