"""What each format version pickled still opens, and does what it did."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import as_a_user, assert_close
from tests.stored.make import CASES

FILES = {version: Path(__file__).with_name(f"format_{version}.pickle") for version in (1, 2)}
STORED = {version: pickle.loads(file.read_bytes()) for version, file in FILES.items()}


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for name in CASES for version in FILES if name in STORED[version]]
)
@pytest.mark.thorough(but=["1-operator", "1-lp", "2-operator", "2-lp"])
def test_a_stored_object_does_what_it_did(version, name):
    pickled, expected = STORED[version][name]
    assert_close(np.asarray(CASES[name][1](pickle.loads(pickled))), np.array(expected), 1e-4)


@pytest.mark.parametrize(("version", "count"), [(1, 17), (2, len(CASES))])
def test_all_opens_in_a_process_that_has_not_imported_the_package(version, count):
    script = f"""
import pickle
stored = pickle.load(file := open({str(FILES[version])!r}, "rb")); file.close()
for module, name in stored.pop("names"):
    assert pickle.loads(f"c{{module}}\\n{{name}}\\n.".encode()).__qualname__ == name
print(len([pickle.loads(pickled) for pickled, _ in stored.values()]))
"""
    assert int(as_a_user("-c", script)) == count
    assert len(STORED[version]["names"]) > 150
