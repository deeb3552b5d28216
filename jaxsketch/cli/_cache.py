"""Compiled programs, kept from one run to the next in the user's cache folder."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**28
_TROUBLE = "Error (reading|writing) persistent compilation cache"


def _folder() -> Path | None:
    """None if it is turned off, or cannot be had for this user alone. What lies in it is run as code."""
    name = os.environ.get("JAXSKETCH_CACHE")
    if name is not None and name.lower() in ("", "0", "off"):
        return None
    try:
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform)
        base = Path(name or Path(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache", "jaxsketch"))
        folder = base.expanduser().resolve() / "programs"
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        own, above = folder.lstat(), folder.parent.stat()
    except (OSError, RuntimeError):
        return None
    if not hasattr(os, "getuid"):
        return folder
    # Whoever may write to the folder above could exchange this one, unless its sticky bit is set.
    is_held = above.st_uid in (0, os.getuid()) and (not above.st_mode & 0o022 or above.st_mode & 0o1000)
    return folder if is_held and own.st_uid == os.getuid() and not own.st_mode & 0o077 else None


def _trim(folder: Path, room: int) -> None:
    """Keep the programs that were used last."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (room := room - status.st_size) < 0:
                path.unlink(missing_ok=True)


@contextlib.contextmanager
def kept_programs(is_wanted: bool) -> Iterator[None]:
    """A cache that the user has given to JAX itself stays as it is."""
    folder = _folder() if is_wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    earlier = {name: jax.config.values[name] for name in settings}

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    try:
        apply(settings)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _TROUBLE)
            yield
    finally:
        apply(earlier)
        others = [each for each in caught if not re.match(_TROUBLE, str(each.message))]
        # JAX compiles a damaged program again, but would not replace it.
        _trim(folder, _MOST_BYTES if others == caught else 0)
    for each in others:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
