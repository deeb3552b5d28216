"""The kernel launches, and the round trips to the host, of a program that XLA has compiled for a GPU.

A call to a library such as cuSOLVER is one launch. Each test of a loop of unknown length is a round trip, and
so is each branch. The counts compare programs; they are not times.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax

# Without a run to go by, a loop of unknown length makes so many rounds, and a branch takes its dearest arm.
NOMINAL_ROUNDS = 10
_NO_KERNEL = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|opt-barrier|.*-done")
_OPCODE = re.compile(r" = .*? ([a-z][\w-]*)\(")
_SITE = re.compile(r'op_name="[^"]*\bsite(\d+)\b')

# By the number of a loop or branch, and of its body or arm: how often that ran, for each time it was reached.
Visits = Mapping[tuple[int, int], float]


class Cost(NamedTuple):
    launches: int
    round_trips: int


def count(module: str, visits: Visits | None = None) -> Cost:
    """From the text of a compiled module. With `visits` it was traced within `numbered()`."""
    pieces = re.split(r"^(ENTRY )?%?([\w.-]+) \(.*\{$", module, flags=re.MULTILINE)[1:]
    bodies = {
        "ENTRY" if is_entry else name: text for is_entry, name, text in zip(*[iter(pieces)] * 3, strict=True)
    }
    launch, trip = np.eye(2)

    def of_callees(role: str, line: str) -> list[np.ndarray]:
        listed = " ".join(re.findall(rf"\b{role}=(\{{.*?\}}|%?[\w.-]+)", line))
        return [of_computation(name) for name in re.findall(r"[\w.-]+", listed)]

    def of_instruction(opcode: str, line: str) -> np.ndarray:
        site = int(found[1]) if visits is not None and (found := _SITE.search(line)) else None
        seen = {arm: share for (number, arm), share in (visits or {}).items() if number == site}
        if opcode == "while":
            (body,), (test,) = of_callees("body", line), of_callees("condition", line)
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return int(known[1]) * body
            if site is None:
                return NOMINAL_ROUNDS * (body + test + trip)
            return seen.get(0, 0) * (body + test + trip) + test + trip
        if opcode == "conditional":
            arms = of_callees("branch_computations", line) or [
                *of_callees("false_computation", line),
                *of_callees("true_computation", line),
            ]
            if site is None:
                return max(arms, key=tuple) + trip
            return sum((share * arms[arm] for arm, share in seen.items()), trip)
        if opcode == "call":
            return of_callees("to_apply", line)[0]
        return 0 * launch if _NO_KERNEL.fullmatch(opcode) else launch

    def of_computation(name: str) -> np.ndarray:
        found = ((_OPCODE.search(line), line) for line in bodies[name].split("\n}")[0].splitlines())
        return sum((of_instruction(match[1], line) for match, line in found if match), 0 * launch)

    return Cost(*(round(total) for total in of_computation("ENTRY")))


@contextlib.contextmanager
def numbered(record: Callable[[tuple[int, int | None]], None] | None = None) -> Iterator[None]:
    """Name each loop and branch that is traced. A run tells `record` of it, and of its bodies and arms."""
    numbers, originals = itertools.count(), {name: getattr(lax, name) for name in ("while_loop", "switch")}

    def told(function: Callable[..., Any], *event: Any) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            if record:
                jax.debug.callback(lambda: record(event))
            return function(*arguments)

        return run

    def while_loop(goes_on: Any, step: Any, start: Any) -> Any:
        with jax.named_scope(f"site{(site := next(numbers))}"):
            return told(originals["while_loop"], site, None)(goes_on, told(step, site, 0), start)

    def switch(index: Any, arms: Any, *operands: Any) -> Any:
        with jax.named_scope(f"site{(site := next(numbers))}"):
            arms = [told(arm, site, number) for number, arm in enumerate(arms)]
            return told(originals["switch"], site, None)(index, arms, *operands)

    def cond(flag: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
        return switch(lax.convert_element_type(flag, np.int32), [if_false, if_true], *operands)

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=while_loop, switch=switch, cond=cond):
        yield
    jax.clear_caches()


def visits_of(function: Callable[..., Any], *inputs: Any) -> Visits:
    """Run it here, and see how often its loops go round and its branches are taken."""
    events: list[tuple[int, Any]] = []
    with numbered(events.append):
        jax.block_until_ready(jax.jit(function)(*inputs))
        jax.effects_barrier()
    seen = collections.Counter(events)
    return {(site, arm): times / seen[site, None] for (site, arm), times in seen.items() if arm is not None}
