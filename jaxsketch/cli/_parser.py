"""The commands and their flags. Nothing here loads JAX, so help and mistakes are answered at once."""

import argparse
import math
from typing import Any, NoReturn

import jaxsketch
from jaxsketch._internal._choices import DEFAULT_CAP, PROBES, RECOVERY_METHODS, TRACE_METHODS
from jaxsketch.cli._arguments import (
    add_depth_argument,
    add_estimate_arguments,
    add_file_arguments,
    add_graph_arguments,
    add_layout_arguments,
    add_limit_argument,
    add_read_arguments,
    add_run_arguments,
    bounded,
    whole_number,
)

POWER_MATVECS, FUNCTION_MATVECS = 120, 600
_LARGEST_POWER = 1000


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break as soon as another flag begins the same way.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def make_parser() -> argparse.ArgumentParser:
    """Each command sets `run` to the module and the name of its function."""
    parser = _Parser(prog="jaxsketch", description=jaxsketch.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxsketch {jaxsketch.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for register in (_trace, _logdet, _complete, _lowrank, _consensus, _recover, _demo, _devices):
        register(commands)
    return parser


def _trace(commands: Any) -> None:
    parser = commands.add_parser(
        "trace",
        help="estimate the trace of a matrix or of a function of it, or count the triangles of a graph",
        description="Estimate tr(A^K) from products with A^K, or tr f(A), with a confidence interval.",
    )
    parser.set_defaults(run="_trace:run")
    tolerance = bounded(float, lambda value: 0 <= value < math.inf, "a number such as 0.01")

    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--triangles",
        action="store_true",
        help="count the triangles of the undirected simple graph: exactly if that is quicker",
    )
    add(
        "--power",
        type=bounded(int, lambda k: 0 <= k <= _LARGEST_POWER, f"a whole number from 0 to {_LARGEST_POWER}"),
        metavar="K",
        help="the power of A (default: 1)",
    )
    add(
        "--function",
        choices=("exp", "inverse", "sqrt", "log"),
        type=str.lower,
        help="a function of A, which must be symmetric",
    )
    add_graph_arguments(parser)

    add = add_estimate_arguments(
        parser,
        f"products with A^K (default: {POWER_MATVECS}, or {FUNCTION_MATVECS} for --function); "
        f"with a tolerance, the cap ({DEFAULT_CAP})",
    )
    add("--rtol", type=tolerance, help="go on until the interval's half-width is this share of the value")
    add("--atol", type=tolerance, help="go on until the interval's half-width is this small")
    add("--method", choices=TRACE_METHODS, type=str.lower, help="the estimator (default: auto)")
    add("--probes", choices=PROBES, type=str.lower, help="the random vectors (default: the method's own)")
    add_depth_argument(add)
    add_file_arguments(parser)
    add_run_arguments(parser)


def _logdet(commands: Any) -> None:
    parser = commands.add_parser(
        "logdet",
        help="estimate the log-determinant of a positive definite matrix",
        description="Estimate log det(A + S I) from products with A, with a confidence interval.",
    )
    parser.set_defaults(run="_function:run_logdet")
    parser.add_argument(
        "--shift",
        type=bounded(float, math.isfinite, "a number such as 0.01"),
        default=0.0,
        metavar="S",
        help="added to the diagonal (default: 0)",
    )
    add_graph_arguments(parser)
    add_depth_argument(add_estimate_arguments(parser, f"products with A (default: {FUNCTION_MATVECS})"))
    add_file_arguments(parser)
    add_run_arguments(parser)


def _complete(commands: Any) -> None:
    parser = commands.add_parser(
        "complete",
        help="fill in the empty cells of a table, or predict ratings",
        description="Predict what is missing from a table, or from a list of (row, column, value), and "
        "measure the error on cells that are held out.",
    )
    parser.set_defaults(run="_complete:run_complete")
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV or other delimited text; it may be compressed")
    add(
        "--output",
        metavar="OUT.csv",
        help="write the file there with its missing entries filled, or the predictions",
    )
    add("--predict", metavar="PAIRS", help="for a list: a file with the (row, column) pairs to predict")
    add("--robust", action="store_true", help="find outliers, and learn nothing from them")
    add("--categories", action="store_true", help="use and fill the columns of text that have few levels")
    add("--rank", type=whole_number(1), metavar="K", help="the most components (default: from the data)")
    add("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group(
        "reading the file",
        "Needed only where the file is ambiguous. A column goes by its name or its number.",
    ).add_argument
    add("--format", choices=("auto", "table", "list"), default="auto", help="what the file holds")
    add("--columns", nargs=3, metavar=("ROW", "COLUMN", "VALUE"), help="those of a list (default: 1 2 3)")
    add("--keep", action="append", default=[], metavar="COLUMN", help="neither use nor fill it; repeatable")
    add(
        "--fill",
        action="append",
        default=[],
        metavar="COLUMN",
        help="quantities that look like codes; repeatable",
    )
    add_layout_arguments(add)
    add_limit_argument(add, "a file")
    add_run_arguments(parser)


def _lowrank(commands: Any) -> None:
    parser = commands.add_parser(
        "lowrank",
        help="factor a matrix that has outliers or empty cells, or over a finite field",
        description="Find factors left and right whose product is near A. Empty cells are missing entries.",
    )
    parser.set_defaults(run="_lowrank:run_lowrank")
    parser.add_argument(
        "--rank", type=whole_number(1), required=True, metavar="K", help="the inner size of the factors"
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--p",
        type=bounded(float, lambda p: p > 0, "a number above 0, or inf"),
        metavar="P",
        help="minimise the sum of |residual|^P, or for inf the largest (default: 1; 2 is least squares)",
    )
    kind.add_argument("--nonnegative", action="store_true", help="least squares with factors of 0 or more")
    kind.add_argument(
        "--field",
        type=_algebra,
        metavar="Q",
        help="fewest disagreements over GF(Q), or with 'boolean' under the Boolean product",
    )
    parser.add_argument("--output", metavar="OUT.npz", help="save the arrays left and right there")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("effort").add_argument
    add(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="how many starts (default: more for a smaller matrix)",
    )
    add("--max-iterations", type=whole_number(1), metavar="N", help="the most rounds from a start")
    add_file_arguments(parser)
    add_run_arguments(parser)


def _consensus(commands: Any) -> None:
    parser = commands.add_parser(
        "consensus",
        help="find the strand of each cluster of noisy reads",
        description="Print one strand a line, in order. An empty cluster has an empty line.",
    )
    parser.set_defaults(run="reads._consensus:run_consensus")
    parser.add_argument(
        "file", metavar="FILE", help="reads, with a line of = before each cluster; it may be compressed"
    )
    add_read_arguments(parser, "for DNA")
    parser.add_argument(
        "--clusters",
        metavar="TABLE",
        help="each read's cluster by its name, instead of those lines: a table, a .clstr or a .uc file",
    )
    add_run_arguments(parser, has_seed=False, has_dtype=False)


def _recover(commands: Any) -> None:
    parser = commands.add_parser(
        "recover",
        help="find the strands behind a pool of raw reads",
        description="Print the strands that the reads are copies of, the most frequent first.",
    )
    parser.set_defaults(run="reads._recover:run_recover")
    parser.add_argument("--size", type=whole_number(1), metavar="L", help="the most strands (default: all)")
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="FASTA, FASTQ or one read a line, perhaps compressed; one for each sample",
    )
    parser.add_argument(
        "--reverse",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the mates of paired-end reads: one file for each FILE",
    )
    add_read_arguments(parser, "for DNA, unless --size is given")
    parser.add_argument(
        "--table", metavar="OUT.tsv", help="save the reads of each strand in each sample there"
    )
    parser.add_argument(
        "--no-chimeras",
        dest="keep_chimeras",
        action="store_false",
        help="leave out the chimeras, which are otherwise flagged",
    )
    parser.add_argument(
        "--assignments", metavar="OUT.csv", help="save each read's name, strand and direction there"
    )
    parser.add_argument(
        "--keep-doubtful", action="store_true", help="also give rare strands that are probably wrong"
    )
    parser.add_argument(
        "--method", choices=RECOVERY_METHODS, default=RECOVERY_METHODS[0], help="default: likelihood"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_run_arguments(parser, has_dtype=False)


def _demo(commands: Any) -> None:
    summary = "run the main jobs on generated data, each beside its exact answer"
    parser = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.set_defaults(run="_demo:run")
    add_run_arguments(parser)


def _devices(commands: Any) -> None:
    summary = "list the devices that --device can name"
    parser = commands.add_parser("devices", help=summary, description=f"{summary.capitalize()}.")
    parser.set_defaults(run="_devices:run")
    parser.add_argument("--device", help="show only this one, or say why it is not available")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _algebra(text: str) -> Any:
    if text.lower() != "boolean" and (not text.isdecimal() or len(text) > 20):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither the order of a field, such as 2, nor 'boolean'"
        )
    from jaxsketch import fields

    try:
        return fields.GF(int(text)) if text.isdecimal() else fields.BOOLEAN
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("order=").rstrip(".")) from None
