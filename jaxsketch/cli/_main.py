"""Running a command, and turning what goes wrong into one line and an exit status."""

import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxsketch.cli._arguments import spell_flag
from jaxsketch.cli._output import complain, show_status
from jaxsketch.cli._parser import make_parser

_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141
# The library names its arguments; on the command line they are flags.
_ARGUMENT = re.compile(
    r"\b(num_matvecs|rank|depth|method|device|delimiter|length|size|alphabet)=('[^']*'|\d+)"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, by default the program's own, and return the exit status."""
    try:
        return _run(make_parser().parse_args(argv))
    except KeyboardInterrupt:
        show_status("")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on exit, and would print the same error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except ValueError as error:
        complain("error", _with_flags(error))
        return _BAD_INPUT


def _run(arguments: Any) -> int:
    show_status("loading JAX")
    import jax

    from jaxsketch._internal._precision import WIDEN, PrecisionWarning
    from jaxsketch._internal._public import public
    from jaxsketch.io import FileWarning

    run = pkgutil.resolve_name(f"jaxsketch.cli.{arguments.run}")
    show_status("")
    try:
        with warnings.catch_warnings(record=True, action="always", category=FileWarning) as caught:
            warnings.simplefilter("always", PrecisionWarning)
            status = public(run)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        complain("error", _describe(error))
        return _BAD_INPUT
    for warning in caught:
        complain("warning", str(warning.message).replace(WIDEN, "or pass --dtype float64"))
    return status


def _describe(error: Exception) -> str:
    from jaxsketch.io._errors import FileFormatError, locate

    if isinstance(error, FileFormatError):
        return error.describe(spell_flag)
    if isinstance(error, OSError) and error.filename is not None:
        return locate(os.fsdecode(error.filename), None, str(error.strerror))
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return (
            "there is not enough memory for this input; for a matrix, --dtype float32 needs half of float64's"
        )
    return _with_flags(error)


def _with_flags(error: Exception) -> str:
    return _ARGUMENT.sub(lambda m: spell_flag(m[1].removeprefix("num_"), m[2].strip("'")), str(error))
