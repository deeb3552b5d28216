"""Choosing the subcommand, and turning what goes wrong into one line and an exit status."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

import jaxsketch
from jaxsketch._precision import WIDEN
from jaxsketch._public import public
from jaxsketch.cli._arguments import spell_flag
from jaxsketch.cli._consensus import register_consensus
from jaxsketch.cli._demo import register_demo
from jaxsketch.cli._devices import register_devices
from jaxsketch.cli._function import register_logdet
from jaxsketch.cli._lowrank import register_lowrank
from jaxsketch.cli._output import complain
from jaxsketch.cli._recover import register_recover
from jaxsketch.cli._trace import register_trace
from jaxsketch.io import FileFormatError, FileWarning
from jaxsketch.io._errors import locate

_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141
# The library names its arguments; on the command line they are flags.
_ARGUMENT = re.compile(
    r"\b(num_matvecs|rank|depth|method|device|delimiter|length|size|alphabet)=('[^']*'|\d+)"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break as soon as another flag begins the same way.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, by default the program's own, and return the exit status."""
    parser = _Parser(prog="jaxsketch", description=jaxsketch.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxsketch {jaxsketch.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    register_trace(commands)
    register_logdet(commands)
    register_lowrank(commands)
    register_consensus(commands)
    register_recover(commands)
    register_demo(commands)
    register_devices(commands)
    try:
        arguments = parser.parse_args(argv)
        with warnings.catch_warnings(record=True, action="always", category=FileWarning) as caught:
            warnings.simplefilter("always", jaxsketch.PrecisionWarning)
            status = public(arguments.run)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on exit, and would print the same error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        complain("error", _describe(error))
        return _BAD_INPUT
    for warning in caught:
        complain("warning", str(warning.message).replace(WIDEN, "or pass --dtype float64"))
    return status


def _describe(error: Exception) -> str:
    if isinstance(error, FileFormatError):
        return error.describe(spell_flag)
    if isinstance(error, OSError) and error.filename is not None:
        return locate(os.fsdecode(error.filename), None, str(error.strerror))
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return (
            "there is not enough memory for this input; for a matrix, --dtype float32 needs half of float64's"
        )
    return _ARGUMENT.sub(lambda m: spell_flag(m[1].removeprefix("num_"), m[2].strip("'")), str(error))
