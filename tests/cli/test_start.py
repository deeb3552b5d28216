"""What a user waits for: help, the line of status, and the cache of compiled programs."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxsketch.cli import _cache, _function
from tests.helpers import parsed


@pytest.mark.parametrize(
    "flags", [["--help"], ["trace", "--help"], ["trace", "a.csv", "--trangles"]], ids=str
)
def test_help_and_mistakes_load_no_numerical_library(flags):
    command = [sys.executable, "-X", "importtime", "-m", "jaxsketch", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"jax", "numpy", "scipy"}
    assert "usage" in done.stdout or "unrecognized arguments: --trangles" in done.stderr


def test_the_flag_offers_the_functions_that_there_are(run):
    assert all(name in run("1", "--function", "none")[2] for name in _function.FUNCTIONS)


def test_a_terminal_is_told_what_is_waited_for_and_left_clean(run, monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda self: True, raising=False)
    status, out, err = run("1,2\n3,4\n", "--json")
    shown = [text.strip(" .") for text in err.split("\r") if text]
    assert [*dict.fromkeys(shown)] == ["loading JAX", "", "reading the file", "compiling", "computing"]
    assert (status, json.loads(out)["value"], shown[-1]) == (0, 5, "")


@pytest.fixture
def cached(run, tmp_path, monkeypatch):
    """Runs a command as a new process would, and gives the files that are then in the cache."""
    monkeypatch.setenv("JAXSKETCH_CACHE", str(tmp_path / "cache"))
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)

    def cached(*flags):
        jax.clear_caches()
        assert parsed(run(np.diag([1.0, 2.0]), "--method", "hutchinson", "--json", *flags))["value"] == 3
        assert jax.config.jax_compilation_cache_dir is None
        return sorted(tmp_path.glob("cache/programs/*"))

    yield cached
    jax.config.update("jax_compilation_cache_dir", own)
    _cache.compilation_cache.reset_cache()


def test_programs_are_kept_in_private_and_found_again(cached):
    files, events = cached(), []

    def listen(event, **_):
        events.append(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    try:
        assert cached() == files != []
    finally:
        jax.monitoring.unregister_event_listener(listen)
    assert "cache_hits" in events and "cache_misses" not in events
    assert files[0].parent.stat().st_mode & 0o777 == 0o700


def test_a_damaged_cache_is_harmless_and_mends_itself(cached):
    files = cached()
    files[0].write_bytes(files[0].read_bytes()[:50])
    assert cached() == []
    assert cached() == files


def test_the_cache_is_bounded_and_drops_the_oldest(cached, monkeypatch):
    files = cached()
    old = files[0].with_name("old-cache")
    old.write_bytes(b"0")
    os.utime(old, (0, 0))
    monkeypatch.setattr(_cache, "_MOST_BYTES", sum(file.stat().st_size for file in files))
    assert cached() == files


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["flag", "off", "a file", "open to all", "in an open folder"])
def test_a_cache_that_is_unwanted_or_unsafe_is_not_used(cached, tmp_path, monkeypatch, case):
    if case == "off":
        monkeypatch.setenv("JAXSKETCH_CACHE", "off")
    elif case == "a file":
        (tmp_path / "cache").write_text("mine")
    elif case != "flag":
        (tmp_path / "cache" / "programs").mkdir(0o700, parents=True)
        (tmp_path / ("cache/programs" if case == "open to all" else "cache")).chmod(0o777)
    assert cached(*["--no-cache"] * (case == "flag")) == []
    assert not (tmp_path / "off").exists()
