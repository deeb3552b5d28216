"""The polynomial system verifier: what all questions for z3 share."""

import importlib.util
import time
from typing import Any


def has_z3() -> bool:
    return importlib.util.find_spec("z3") is not None


def check_z3(user: str) -> None:
    if not has_z3():
        raise ValueError(f"{user} needs z3; install jaxsketch[exact], or: pip install z3-solver")


def real_solver(context: Any, seed: int = 0) -> Any:
    """Cylindrical algebraic decomposition. The levelwise kind, in newer releases, is far slower here."""
    import z3

    nlsat = z3.Tactic("nlsat", context)
    known = nlsat.param_descrs()
    options = {"lws": False} if "lws" in map(known.get_name, range(len(known))) else {}
    nlsat = z3.With(nlsat, seed=seed, **options, ctx=context)
    return z3.Then(z3.With("simplify", som=True, ctx=context), nlsat, ctx=context).solver()


def is_satisfiable(solver: Any, deadline: float) -> bool | None:
    """None means that the time ran out."""
    import z3

    seconds = deadline - time.monotonic()
    if seconds <= 0:
        return None
    solver.set(timeout=int(min(1000 * seconds + 1, 2**31)))
    verdict = solver.check()
    return None if verdict == z3.unknown else bool(verdict == z3.sat)


def solved(solver: Any, term: Any) -> float:
    """Its value in the solution that was found."""
    import z3

    value = solver.model().eval(term, model_completion=True)
    return float((value.approx(30) if z3.is_algebraic_value(value) else value).as_fraction())


def determinant(rows: list[list[Any]]) -> Any:
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return sum(
        (-1) ** j * x * determinant(minor) for j, (x, minor) in enumerate(zip(rows[0], minors, strict=True))
    )
