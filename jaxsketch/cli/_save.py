"""Writing a result so that the file is at all times either the earlier one or the whole new one."""

import contextlib
import errno
import functools
import os
import secrets
import signal
import stat
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

# A spreadsheet would run text that begins so, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNALS = ("SIGTERM", "SIGHUP", "SIGINT", "SIGQUIT")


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
    # The draft of an existing file is the owner's alone until it is whole.
    opener = functools.partial(os.open, mode=0o600 if os.path.exists(path) else 0o666)
    try:
        with _removed_at_the_end(draft), open(draft, "xb", opener=opener) as file:
            yield file
    except OSError as error:
        # One that names another file comes from the input, which is read while this is written.
        if error.filename is not None and os.fspath(error.filename) != str(draft):
            raise
        raise OSError(error.errno, error.strerror, path) from error


@contextlib.contextmanager
def _removed_at_the_end(draft: Path) -> Iterator[None]:
    """Of the block; or of the process, by a signal that would end it without unwinding."""

    def remove() -> None:
        with contextlib.suppress(OSError):
            draft.unlink()

    def end(number: int, _: Any) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in _SIGNALS if is_main and hasattr(signal, name)]
    fatal = [number for number in known if signal.getsignal(number) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, end)
    try:
        yield
    finally:
        remove()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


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
            _copy_access(target, file.name)
        os.replace(file.name, target)


def _copy_access(source: str, target: str) -> None:
    """The group and the permissions. Those of a group that cannot be kept go to no other."""
    wanted = os.stat(source)
    mode = stat.S_IMODE(wanted.st_mode)
    if wanted.st_gid != os.stat(target).st_gid:
        try:
            os.chown(target, -1, wanted.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    os.chmod(target, mode)


def save_arrays(path: str, **arrays: Any) -> None:
    """As an .npz file under exactly this name."""
    with replacing(path) as file:
        np.savez(file, **arrays)
