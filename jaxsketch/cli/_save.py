"""Writing a result so that the file is at all times either the earlier one or the whole new one."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


def check_output(path: str, source: str) -> None:
    """Fail now, not after the work."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, "this is a folder; --output needs the name of a file", path)
    if target.exists():
        if not target.is_file():
            raise OSError(errno.EINVAL, "--output needs an ordinary file", path)
        if os.path.exists(source) and target.samefile(source):
            raise OSError(errno.EINVAL, "--output would replace the input; choose another name", path)
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
    with _draft(path):
        pass


@contextlib.contextmanager
def _draft(path: str) -> Iterator[BinaryIO]:
    """A new file beside the target, which is removed unless it has been moved. Errors name the target."""
    draft = Path(os.path.realpath(path)).with_name(f".jaxsketch-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
    except OSError as error:
        # One that names another file comes from the input, which is read while this is written.
        if error.filename is not None and os.fspath(error.filename) != str(draft):
            raise
        raise OSError(error.errno, error.strerror, path) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A file that takes this name at the end. A link is followed, and a file's permissions are kept."""
    target = os.path.realpath(path)
    with _draft(path) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if os.path.exists(target):
            shutil.copymode(target, file.name)
        os.replace(file.name, target)


def save_arrays(path: str, **arrays: Any) -> None:
    """As an .npz file under exactly this name."""
    with replacing(path) as file:
        np.savez(file, **arrays)
