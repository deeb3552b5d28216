"""`jaxsketch complete`: a table with its missing entries filled, or predictions from a list of entries."""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsketch import lowrank
from jaxsketch.cli._held_out import Errors, level_errors, list_errors, table_errors, typical_error
from jaxsketch.cli._input import check_range
from jaxsketch.cli._output import complain, format_number, print_columns, print_json
from jaxsketch.cli._report import setting_of
from jaxsketch.cli._rewrite import level_writer, number_writer, quoted, rewrite, write_lines
from jaxsketch.cli._running import ended_by_interrupt, running
from jaxsketch.cli._save import check_output
from jaxsketch.io._errors import FileFormatError, counted, quote, reading
from jaxsketch.io._limits import check_bytes, dimensions
from jaxsketch.io._options import Options
from jaxsketch.io.tables._sheet import Sheet, read_sheet, table_levels, table_numbers
from jaxsketch.io.tables._sheet_list import Entries, is_list, list_entries, read_pairs
from jaxsketch.lowrank.completion._typed_table import typed_table
from jaxsketch.lowrank.completion._types import bounds_of

_RTOL = 0.005
_BYTES_PER_CELL = 64
_SAMPLE = 10_000
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


def run_complete(arguments: argparse.Namespace) -> int:
    wants_list = arguments.format == "list" or arguments.predict is not None or arguments.columns is not None
    wants_table = arguments.format == "table" or arguments.keep or arguments.fill or arguments.categories
    if wants_list and wants_table:
        raise ValueError(
            "--predict and --columns are for a list; --categories, --keep and --fill for a table"
        )
    for source in filter(None, (arguments.file, arguments.predict)) if arguments.output is not None else ():
        check_output(arguments.output, source)
    layout = arguments.header, arguments.row_labels, arguments.delimiter, arguments.decimal
    options = Options("table", *layout, None, None, arguments.max_bytes)
    with ended_by_interrupt(), running(arguments) as (device, dtype):
        with reading(arguments.file) as path:
            sheet = read_sheet(path, options)
            if wants_list or (not wants_table and is_list(sheet)):
                entries = list_entries(sheet, options, arguments.columns)
                _check_values(entries.values, dtype)
            else:
                entries, result = None, _fill_table(arguments, sheet, options, dtype)
        if entries is not None:
            result = _predict_list(arguments, entries, options)
    result |= {"output": arguments.output} | setting_of(arguments, device, dtype)
    if arguments.json:
        print_json(result)
    else:
        print_columns(list(_lines(result, arguments.robust)))
    if result["format"] == "table" and arguments.format == "auto" and not result["num_predicted"]:
        complain(
            "warning",
            "the table has no missing entry to fill; if it lists entries, pass --columns ROW COLUMN VALUE",
        )
    if not result["converged"]:
        complain("warning", "the fit has not converged; judge it by the held-out error")
    return 0


def _check_values(values: np.ndarray, dtype: str) -> None:
    if np.isnan(values).all():
        raise FileFormatError("every value is missing")
    check_range(values[~np.isnan(values)], dtype)


def _fit(arguments: argparse.Namespace, A: Any, **options: Any) -> lowrank.Completion:
    key = jax.random.key(arguments.seed)
    return lowrank.complete(key, A, arguments.rank, arguments.robust, rtol=_RTOL, **options)


def _within_scale(predictions: Any, known: np.ndarray) -> np.ndarray:
    return np.clip(np.asarray(predictions, float), *bounds_of(known[~np.isnan(known)]))


def _summary(fit: lowrank.Completion, values: np.ndarray, errors: Errors, is_robust: bool) -> dict[str, Any]:
    ours, theirs = (typical_error(row, is_robust, errors.weights) if row.size else None for row in errors[:2])
    return {
        "num_known": int(np.sum(~np.isnan(values))),
        "rank": fit.rank.item(),
        "converged": fit.converged.item(),
        "num_outliers": int(np.sum(fit.outliers)),
        "num_held_out": len(errors.weights),
        "error": ours,
        "error_of_mean": theirs,
    }


def _layout(sheet: Sheet, columns: list[int], mark: str) -> dict[str, Any]:
    header = sheet.outline.header
    return {
        "delimiter": sheet.source.separator or sheet.grid.delimiter,
        "decimal": mark,
        "header_line": header and header.line,
        "first_line": sheet.rows[0].line,
        "columns": list(map(sheet.called, columns)),
    }


def _fill_table(arguments: argparse.Namespace, sheet: Sheet, options: Options, dtype: str) -> dict[str, Any]:
    values, columns, mark = table_numbers(sheet, options, arguments.keep, arguments.fill)
    _check_values(values, dtype)
    levels = table_levels(sheet, arguments.keep, columns, len(values)) if arguments.categories else {}
    whole = np.column_stack([values, *(codes for codes, _ in levels.values())])
    table = typed_table(whole, ["auto"] * (d := len(columns)) + ["category"] * len(levels))

    def fitted(rest: np.ndarray, **options: Any) -> lowrank.Completion:
        """With the types of the whole table, so that one compilation serves."""
        rest = np.hstack([rest, whole[:, rest.shape[1] :]])
        return _fit(arguments, typed_table(rest, None, table), **options)

    fit = fitted(whole)
    has_units = bool(fit._model.units.are_own)

    def predict(rest: np.ndarray, places: Any) -> Any:
        return fitted(rest, scale_columns=has_units).entries(*places)

    spreads = np.ma.masked_invalid(values).std(axis=0).filled(0) if has_units else np.ones(d)
    errors = table_errors(values, predict, np.where(spreads > 0, spreads, 1), arguments.seed)
    is_new = np.isnan(whole) & ~np.isnan(filled := fit.filled())
    if arguments.output is not None:
        changes: dict[int, dict[int, str]] = {row.line: {} for row in sheet.rows}
        for at, column in enumerate([*columns, *levels]):
            if (missing := np.flatnonzero(is_new[:, at])).size:
                write = level_writer(levels[column][1]) if at >= d else None
                write = write or number_writer(values[:, at], mark, sheet.cells(column)[:1000])
                for row in missing:
                    changes[sheet.rows[row].line][column] = write(filled[row, at])
        rewrite(arguments.output, sheet, mark, changes)
    others = sorted(set(range(sheet.width)) - {*columns, *levels})
    return (
        {
            "format": "table",
            "shape": whole.shape,
            "num_predicted": int(is_new.sum()),
            "other_columns": list(map(sheet.called, others)),
            "categories": list(map(sheet.called, levels)),
            "error_unit": "column standard deviations" if has_units else None,
        }
        | _layout(sheet, columns, mark)
        | _summary(fit, whole, errors, arguments.robust)
        | (level_errors(whole, d, predict, arguments.seed) if levels else {})
    )


def _predict_list(arguments: argparse.Namespace, entries: Entries, options: Options) -> dict[str, Any]:
    values, (n, d), pairs = entries.values, map(len, entries.ids), None
    missing, centre = np.flatnonzero(np.isnan(values)), np.nanmedian(values)
    if arguments.predict is not None:
        with reading(arguments.predict) as path:
            pairs = read_pairs(path, entries, options)
    elif not missing.size and arguments.output is not None:
        with reading(arguments.file):
            subject = f"without --predict, the whole table of {dimensions((n, d))}"
            check_bytes(_BYTES_PER_CELL * n * d, options.max_bytes, subject)

    def fitted(values: np.ndarray) -> lowrank.Completion:
        # One more row and column stand for the ids that were never seen.
        return _fit(arguments, lowrank.observed(*entries.places, values - centre, (n + 1, d + 1)))

    def predicted(fit: lowrank.Completion, rows: Any, columns: Any, known: np.ndarray = values) -> np.ndarray:
        return _within_scale(centre + np.asarray(fit.entries(rows, columns), float), known)

    def predict(rest: np.ndarray, at: Any) -> tuple[np.ndarray, np.ndarray]:
        fit, places = fitted(rest), [side[at] for side in entries.places]
        return predicted(fit, places[0], places[1], rest), np.asarray(fit.stderr(*places))

    fit = fitted(values)
    result: dict[str, Any] = {
        "format": "list",
        "shape": (n, d),
        "error_unit": None,
        "num_predicted": len(missing),
    }
    errors, stderr = list_errors(values, predict, arguments.seed)
    if stderr.any():
        # What is asked for may lie in rows or columns that have fewer entries than the hidden ones.
        wanted = np.asarray(fit.stderr(*_asked_for(entries, pairs, missing, arguments.seed)))
        ratio = typical_error(wanted, arguments.robust) / typical_error(stderr, arguments.robust)
        errors = errors._replace(of_fit=ratio * errors.of_fit)
    result |= _layout(entries.sheet, entries.columns, entries.mark) | _summary(
        fit, values, errors, arguments.robust
    )
    if pairs is not None:
        found, is_given = predicted(fit, *pairs.places), ~np.isnan(pairs.values)
        result["num_predicted"] = len(found)
        result["num_unseen"] = int(np.sum((pairs.places[0] == n) | (pairs.places[1] == d)))
        if is_given.any():
            result["error_on_pairs"] = typical_error((found - pairs.values)[is_given], arguments.robust)
        if arguments.output is not None:
            _write_pairs(arguments.output, pairs, values, found, np.asarray(fit.stderr(*pairs.places)))
    elif missing.size and arguments.output is not None:
        found = predicted(fit, *(at[missing] for at in entries.places))
        write = number_writer(values, entries.mark)
        lines = (entries.sheet.rows[row].line for row in missing)
        changes = {line: {entries.columns[2]: write(x)} for line, x in zip(lines, found, strict=True)}
        rewrite(arguments.output, entries.sheet, entries.mark, changes)
    elif arguments.output is not None:
        result["num_predicted"] = n * d - len(set(zip(*entries.places, strict=True)))
        _write_table(
            arguments.output, entries, _within_scale(centre + np.asarray(fit.to_dense()[:n, :d]), values)
        )
    return result


def _asked_for(entries: Entries, pairs: Entries | None, missing: np.ndarray, seed: int) -> list[np.ndarray]:
    """A sample of the places that are to be predicted."""
    rng = np.random.default_rng(seed)
    if pairs is None and not missing.size:
        return [rng.integers(len(ids), size=_SAMPLE) for ids in entries.ids]
    at = rng.permutation(missing if pairs is None else len(pairs.values))[:_SAMPLE]
    return [side[at] for side in (pairs or entries).places]


def _write_pairs(path: str, pairs: Entries, known: np.ndarray, found: np.ndarray, errors: np.ndarray) -> None:
    sheet, write = pairs.sheet, number_writer(known, pairs.mark)
    changes = {
        row.line: {sheet.width: write(value), sheet.width + 1: f"{error:.3g}".replace(".", pairs.mark)}
        for row, value, error in zip(sheet.rows, found.tolist(), errors.tolist(), strict=True)
    }
    if (header := sheet.outline.header) is not None:
        end = min(len(header.cells), sheet.width)
        changes[header.line] = {end: "prediction", end + 1: "stderr"}
    rewrite(path, sheet, pairs.mark, changes)


def _write_table(path: str, entries: Entries, table: np.ndarray) -> None:
    """Of entries at one place, the last stands."""
    sheet, write = entries.sheet, number_writer(entries.values, entries.mark)
    known: list[dict[int, str]] = [{} for _ in table]
    for row, column, cell in zip(*entries.places, sheet.cells(entries.columns[2]), strict=True):
        known[row][column] = cell

    def lines() -> Iterator[list[str]]:
        yield list(map(quoted, [sheet.names[entries.columns[0]], *entries.ids[1]]))
        for label, row, cells in zip(entries.ids[0], table, known, strict=True):
            yield [quoted(label), *(cells.get(j) or write(value) for j, value in enumerate(row.tolist()))]

    write_lines(path, sheet, entries.mark, lines())


def _some(names: list[str]) -> str:
    return ", ".join(map(quote, names[:8])) + ", ..." * (len(names) > 8)


def _lines(result: dict[str, Any], is_robust: bool) -> Iterator[tuple[str, str]]:
    yield (
        result["format"],
        f"{dimensions(result['shape'])}, with {counted(result['num_known'], 'known value')}",
    )
    header = "no header" if result["header_line"] is None else f"header in line {result['header_line']}"
    between = _DELIMITERS.get(result["delimiter"], repr(result["delimiter"]))
    marks = f"{between} between cells, decimal {result['decimal']!r}"
    yield "read with", f"{marks}, {header}, data from line {result['first_line']}"
    yield (
        "row, column, value" if result["format"] == "list" else "columns of numbers",
        _some(result["columns"]),
    )
    if names := result.get("categories"):
        yield "categories", _some(names)
    if names := result.get("other_columns"):
        yield "left as they were", _some(names)
    yield "rank", f"{result['rank']}, beside the offsets"
    if is_robust:
        yield "outliers", f"{result['num_outliers']:,}, which stay in the output"
    name = "median error" if is_robust else "RMSE"
    if result["error"] is not None:
        ours, theirs = (format_number(result[key], digits=3) for key in ("error", "error_of_mean"))
        unit = f" {result['error_unit']}" if result["error_unit"] else ""
        mean = "the columns' means" if result["format"] == "table" else "the plain mean"
        yield (
            f"held-out {name}",
            f"{ours}{unit}, against {theirs} for {mean} ({result['num_held_out']:,} cells)",
        )
    if "wrong_levels" in result:
        ours, theirs = (f"{result[key]:.1%}" for key in ("wrong_levels", "wrong_levels_of_mode"))
        yield "held-out levels", f"{ours} wrong, against {theirs} for the most frequent level"
    unseen = f", {count:,} of them with a new id" if (count := result.get("num_unseen")) else ""
    where = "; pass --output to save them" if result["output"] is None and result["num_predicted"] else ""
    yield "predicted", counted(result["num_predicted"], "value") + unseen + where
    if "error_on_pairs" in result:
        yield f"{name} on the pairs", format_number(result["error_on_pairs"], digits=3)
    yield "device", f"{result['device']}, {result['dtype']}"
