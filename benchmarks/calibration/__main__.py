"""Print each call's coverage, and its share of results that are converged and wrong."""

import argparse
import sys
import time

from benchmarks.calibration.sweep import CHECKS, sweep


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS), metavar="CALL")
    parser.add_argument("--count", type=int, default=200, help="problems for each call")
    parser.add_argument(
        "--first", type=int, default=0, help="the number of the first problem, which is its seed"
    )
    parser.add_argument(
        "--verbose", action="store_true", help="also list what is uncovered, or easy and flagged"
    )
    arguments, missed = parser.parse_args(), []
    print(f"{'call':28} converged  of the easy  coverage  converged and wrong  seconds")
    for name in arguments.only:
        start = time.perf_counter()
        found = sweep(name, range(arguments.first, arguments.first + arguments.count))
        coverage = f"{found.coverage:.1%}".replace("nan%", "")
        shares = f"{found.converged:9.1%} {found.easy_converged:12.1%} {coverage:>9}"
        shares += f" {len(found.wrong) / found.count:20.1%}"
        print(f"{name:28} {shares} {time.perf_counter() - start:8.0f}", "" if found.is_met else "MISSED")
        for kind in ("wrong", "uncovered", "flagged")[: 3 if arguments.verbose else 1]:
            print(*(f"    {kind} {line}\n" for line in getattr(found, kind)), sep="", end="", flush=True)
        missed += [] if found.is_met else [name]
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
