"""`jaxsketch lowrank`: the factors of a matrix with outliers or empty cells, or over a finite field."""

import argparse
import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxsketch import fields, lowrank
from jaxsketch.cli._incomplete import read_incomplete
from jaxsketch.cli._output import complain, format_number, print_columns, print_json
from jaxsketch.cli._report import NO_RESULT, setting_of
from jaxsketch.cli._running import ended_by_interrupt, running
from jaxsketch.cli._save import check_output, save_arrays
from jaxsketch.io._errors import locate
from jaxsketch.io._limits import dimensions


def run_lowrank(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        check_output(arguments.output, arguments.file)
    algebra = arguments.field
    p = 0.0 if algebra else 2.0 if arguments.nonnegative else arguments.p or 1.0
    with ended_by_interrupt(), running(arguments) as (device, dtype):
        matrix, missing = read_incomplete(arguments, dtype)
        with warnings.catch_warnings(action="ignore", category=lowrank.GapWarning):
            fit = jax.device_get(jax.block_until_ready(_fit(arguments, matrix, p)))
    if not (np.isfinite(fit.left).all() and np.isfinite(fit.right).all()):
        complain("error", locate(arguments.file, None, f"the fit overflows {dtype}; nothing was written"))
        return NO_RESULT
    if arguments.output is not None:
        save_arrays(arguments.output, left=fit.left, right=fit.right)

    result = {
        "loss": fit.loss.item(),
        "converged": fit.converged.item(),
        "num_iterations": fit.num_iterations.item(),
        "rank": arguments.rank,
        "p": p,
        "nonnegative": arguments.nonnegative,
        "field": "boolean" if algebra == fields.BOOLEAN else algebra and algebra.order,
        "shape": matrix.shape,
        "num_missing": missing,
        "gaps_trusted": None if fit.gaps_trusted is None else fit.gaps_trusted.item(),
        "output": arguments.output,
    } | setting_of(arguments, device, "int32" if algebra else dtype)
    if arguments.json:
        print_json(result)
    else:
        print_columns(
            [
                ("matrix", f"{dimensions(matrix.shape)}, with {missing:,} missing"),
                ("factors", f"left {dimensions(fit.left.shape)}, right {dimensions(fit.right.shape)}"),
                _loss_line(result, algebra),
                ("device", f"{result['device']}, {result['dtype']}"),
            ]
        )
    if not result["converged"]:
        rounds = result["num_iterations"]
        complain("warning", f"the fit has not converged after {rounds:,} rounds; raise --max-iterations")
    if result["gaps_trusted"] is False:
        complain(
            "warning", "the fit cannot be trusted in the empty cells; to fill them, use jaxsketch complete"
        )
    return 0


def _fit(arguments: argparse.Namespace, matrix: Any, p: float) -> lowrank.Factorization:
    key = jax.random.key(arguments.seed)
    options: dict[str, Any] = {"num_starts": arguments.starts, "max_iterations": arguments.max_iterations}
    if arguments.field:
        return lowrank.discrete(key, matrix, arguments.rank, arguments.field, **options)
    if arguments.nonnegative:
        return lowrank.nonnegative(key, matrix, arguments.rank, **options)
    return lowrank.lp(key, matrix, arguments.rank, p, **options)


def _loss_line(result: dict[str, Any], algebra: fields.Algebra | None) -> tuple[str, str]:
    if algebra:
        seen = math.prod(result["shape"]) - result["num_missing"]
        return "disagreements", f"{result['loss']:,} of {seen:,}, over {algebra}"
    p = result["p"]
    name = "largest |residual|" if p == math.inf else f"sum of |residual|{f'^{p:g}' * (p != 1)}"
    return name, format_number(result["loss"], digits=6)
