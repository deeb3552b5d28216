"""The points of a kernel, in a form in which its arithmetic neither wraps nor loses their distances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_data, as_float_array, as_numbers, fits_jax
from jaxsketch._internal._checks import is_half, is_traced, working_dtype
from jaxsketch._internal._frames import labels_of, matched
from jaxsketch._internal._padding import may_pad, on_device
from jaxsketch._internal._precision import (
    LOST,
    is_narrowed,
    name_of,
    shifted,
    spread_out,
    warn_of_offset,
)
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators.kernels._integers import Kernel, difference, ends, integer_dtypes, on_floats
from jaxsketch.operators.kernels._uses import is_stationary
from jaxsketch.operators.tracing._program import Program

_PROBES = 8
# In more dimensions, a point's nearest neighbour is about as far as any.
_FEW_DIMENSIONS = 16
# Rounding by less than this share of the distance between neighbours harms no kernel that links them.
_HARMLESS = 1e-3
# Where the kernel cannot be asked, off-centre points may be rounded by this share of that distance or of 1.
_BLIND = 1 / 16


class Rounded(NamedTuple):
    """A coordinate of x or y that JAX rounds noticeably."""

    name: str
    column: int
    is_lost: bool  # beside its whole spread, and so for any kernel
    is_doubtful: bool  # by a rule of thumb


@pytree
class Origin:
    """The first of some points that were moved. NumPy's digits would not survive as a leaf."""

    array: Array | None
    digits: tuple[Any, ...] = static()


class Points(NamedTuple):
    """Each by its name."""

    arrays: dict[str, Array]
    given: dict[str, Any]
    rounded: list[Rounded]
    origin: Origin | None
    may_wrap: bool


def as_points(k: Kernel, sources: dict[str, Any], are_real: bool) -> Points:
    """Floats keep their dtype. For integers, see `integer_dtypes`."""
    labels = labels_of(sources["x"])
    given = {name: as_numbers(name, matched(name, source, labels, "x")) for name, source in sources.items()}
    for name, points in given.items():
        if points.ndim == 0:
            raise ValueError(f"{name} is a scalar; pass an array with one point in each row.")
    dtypes, may_wrap = integer_dtypes(k, given, are_real)
    floats = {name: points for name, points in given.items() if name not in dtypes}
    rounded = _rounded(floats)
    is_long = any(
        isinstance(p, jax.Array) and p.dtype.kind in "iu" and p.itemsize > 2 for p in floats.values()
    )
    origin = None
    if (rounded or is_long) and not dtypes and is_stationary(on_floats(k, given)):
        first, floats = floats["x"], _centred(floats)
        rounded = _rounded(floats)
        if floats["x"] is not first:
            is_numpy = isinstance(first, np.ndarray)
            origin = Origin(None, tuple(first[0].ravel().tolist())) if is_numpy else Origin(first[0], ())
    arrays = {
        name: jnp.asarray(p) if is_half(p.dtype) else as_float_array(name, p) for name, p in floats.items()
    }
    arrays |= {name: jnp.asarray(given[name], dtype) for name, dtype in dtypes.items()}
    return Points(arrays, given, rounded, origin, may_wrap)


def further_points(name: str, source: Any, known: Array, origin: Origin | None) -> Array:
    """In the form that `as_points` gave the known ones."""
    points = as_numbers(name, source)
    if points.ndim != known.ndim or points.shape[1:] != known.shape[1:]:
        wanted = str(("m", *known.shape[1:])).replace("'", "")
        raise ValueError(f"{name} has shape {points.shape}; pass m points in an array of shape {wanted}.")
    if known.dtype.kind in "biu":
        bounds = (0, 1) if known.dtype.kind == "b" else (np.iinfo(known.dtype).min, np.iinfo(known.dtype).max)
        if (
            points.dtype.kind not in "biu"
            or not bounds[0] <= min(found := ends([points])) <= max(found) <= bounds[1]
        ):
            raise ValueError(f"{name} does not fit {known.dtype}, as x does; pass x as floats.")
        return jnp.asarray(points, known.dtype)
    if origin is not None:
        first = np.reshape(origin.digits, known.shape[1:]) if origin.array is None else origin.array
        moved = _difference(points, first, known.dtype)
        # NumPy compiles nothing for a new count of points.
        return (
            on_device(np.asarray(moved) + np.asarray(known[0])) if may_pad(moved, known) else moved + known[0]
        )
    return as_data(name, points, known.dtype).astype(known.dtype)


def _difference(points: Any, first: Any, dtype: Any) -> Array:
    """With the digits that they have."""
    if not is_traced(points) and not is_traced(first):
        points, first = np.asarray(points), np.asarray(first)
        exact = np.int64 if {points.dtype.kind, first.dtype.kind} <= {*"iu"} else np.float64
        return on_device((points.astype(exact) - first.astype(exact)).astype(dtype))
    return difference(points, first, dtype)


def _centred(given: dict[str, Any]) -> dict[str, Any]:
    """All moved by one of the points, if that can be done before they are rounded."""
    first, *others = given.values()
    if not len(first) or any(p.shape[1:] != first.shape[1:] for p in others):
        return given
    if all(isinstance(p, np.ndarray) for p in given.values()):
        both = np.concatenate(list(given.values()))
        moved = shifted(both).astype(np.float64) if both.dtype.kind != "c" else shifted(both)
        return dict(zip(given, np.split(moved - np.fmax.reduce(moved.real) / 2, [len(first)]), strict=False))
    if all(p.dtype == first.dtype and p.dtype.kind in "iu" and fits_jax(p) for p in given.values()):
        return {name: difference(jnp.asarray(p), jnp.asarray(first)[0], float) for name, p in given.items()}
    return given


def _rounded(given: dict[str, Any]) -> list[Rounded]:
    found = []
    for name, points in given.items():
        dtype = working_dtype(points.dtype)
        if not is_narrowed(points, dtype) or points.dtype.kind == "c":
            continue
        table = np.asarray(points).reshape(len(points), -1)
        sample = table[spread_out(len(table))]
        with np.errstate(all="ignore"):
            narrow = sample.astype(dtype)
            error = np.abs(shifted(sample) - shifted(narrow.astype(np.float64)))
            spread = shifted(sample).std(0)
            error = np.where(spread > 16 * np.spacing(np.abs(sample[0] + 0.0)), error.max(0), 0)
            share = np.nan_to_num(error / spread)
            gap = _nearest(table, spread) if share.any() and table.shape[1] <= _FEW_DIMENSIONS else 1.0
        is_off_centre = _BLIND * np.abs(narrow).min(0) > spread
        is_doubtful = is_off_centre & ((share > _BLIND * gap) | (error > _BLIND))
        is_noticed = share > min(LOST, _HARMLESS * gap)
        found += [
            Rounded(name, j, share[j] > LOST, is_doubtful[j]) for j in np.flatnonzero(is_noticed).tolist()
        ]
    return found


def _nearest(table: np.ndarray, spread: np.ndarray) -> float:
    """The usual distance from a point to the next one that differs, in standard deviations."""
    columns = np.ascontiguousarray((shifted(table) / np.where(spread > 0, spread, np.inf)).T)
    distances = (np.abs(columns - columns[:, [i]]).max(0) for i in spread_out(len(table), _PROBES))
    return sorted(row.min(where=row > 0, initial=np.inf) for row in distances)[min(len(table), _PROBES) // 2]


def check_resolution(points: Points, sources: dict[str, Any], program: Program, arrays: Any) -> None:
    """Warn if the kernel notices how the points were rounded."""
    for name, column, is_lost, is_doubtful in points.rounded:
        if is_lost or _is_noticed(points.arrays, name, column, program, arrays, is_doubtful):
            given = points.given[name]
            what = name_of(name, sources[name], given.ndim, column)
            warn_of_offset(what, given.reshape(len(given), -1)[:, column], points.arrays[name].dtype)
            return


def _is_noticed(
    points: dict[str, Array], name: str, column: int, program: Program, arrays: Any, if_unknown: bool
) -> bool:
    """Whether some entries change when a few points move by one step of their dtype."""
    with jax.ensure_compile_time_eval():
        others = points.get("y" if name == "x" else "x", points["x"])
        own, others, arrays = jax.lax.stop_gradient((points[name], others, arrays))
        if any(map(is_traced, (own, others, *arrays))) or not jax.sharding.get_abstract_mesh().empty:
            return if_unknown
        probes = np.stack([np.asarray(own)[spread_out(len(own), _PROBES)]] * 2)
        moved = probes[1].reshape(probes.shape[1], -1)
        moved[:, column] = np.nextafter(moved[:, column], np.inf)
        before, after = np.asarray(_entries(program, name == "x", arrays, probes, others))
    return bool(np.abs(after - before).max() > 2 * LOST * np.abs(before - before[:, :1]).max())


@jax.jit(static_argnums=(0, 1))
def _entries(program: Program, is_first: bool, arrays: Any, probes: Array, others: Array) -> Array:
    def row(probe: Array) -> Array:
        return jax.vmap(lambda other: program(arrays, *((probe, other) if is_first else (other, probe))))(
            others
        )

    return jax.vmap(jax.vmap(row))(probes)
