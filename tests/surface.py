"""The public names with their arguments. `python -m tests.surface` prints those not yet on record."""

import contextlib
import dataclasses
import inspect
import io
import re
from pathlib import Path

import jaxsketch as js
from jaxsketch.cli import main

RECORD = Path(__file__).with_name("released.txt")


def arguments(thing):
    """In order, with = after those that have a default, and * before those that must be named."""
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return []
    parameters = [p for p in parameters if not p.name.startswith("_")]
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "*..."}
    return [marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty) for p in parameters]


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxsketch")]
    names = {name for base in own for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    # scikit-learn adds methods of its own to its estimators' classes.
    return sorted(name for name in names if not re.match(r"_|set_\w+_request", name))


def _help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def surface():
    found = {}

    def visit(prefix, module):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{prefix}.{name}"
            found[path] = arguments(thing)
            if inspect.ismodule(thing):
                visit(path, thing)
            elif inspect.isclass(thing):
                found.update({f"{path}.{m}": arguments(getattr(thing, m, None)) for m in _members(thing)})

    visit("js", js)
    visit("js.sklearn", js.sklearn)
    for command in re.findall(r"^    (\w+)\b", _help(), re.MULTILINE):
        flags = re.findall(r"(?:^  |, )(--[\w-]+)", _help(command), re.MULTILINE)
        found[f"jaxsketch:{command}"] = [f"*{flag}=" for flag in dict.fromkeys(flags)]
    return found


def recorded():
    return {name: rest for name, *rest in map(str.split, RECORD.read_text("utf-8").splitlines())}


if __name__ == "__main__":
    known = recorded()
    for name, rest in surface().items():
        if set(known.get(name, ["new"])) != set(rest):
            print(name, *rest)
