"""The former names of modules. A pickle names the module of each class and function in it."""

import importlib
import os
import sys
from importlib.machinery import ModuleSpec
from typing import Any

# Any other module that has moved kept its name, and went one folder down.
_RENAMED = {
    "spectral._budget": "spectral.traces._spending",
    "spectral._division": "spectral.quadrature._product_plan",
    "spectral._gaussian_process": "spectral.gp._likelihood",
    "spectral._quadrature": "spectral.quadrature._sampling",
    "spectral._rule": "spectral.quadrature._gauss_rules",
    "spectral._tally": "spectral.traces._running_mean",
    "lowrank._discrete_exact": "lowrank.finite._exact",
    "lowrank._discrete_input": "lowrank.finite._input",
    "lowrank._discrete_result": "lowrank.finite._result",
    "lowrank._nonnegative_fit": "lowrank.nmf._fit",
    "lowrank._nonnegative_input": "lowrank.nmf._input",
    "lowrank._nonnegative_rank": "lowrank.nmf._rank",
    "lowrank._step": "lowrank.continuous._irls_step",
}


class FormerNames:
    """The last of the import system's finders, which is asked only for a module that does not exist."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        parent, _, last = name.rpartition(".")
        if not name.startswith("jaxsketch.") or not last.startswith("_"):
            return None
        folders = ["_internal"] if parent == "jaxsketch" else sorted(os.listdir(path[0]))
        found = [f"{parent}.{f}.{last}" for f in folders if os.path.exists(f"{path[0]}/{f}/{last}.py")]
        if renamed := _RENAMED.get(name.removeprefix("jaxsketch.")):
            found = [f"jaxsketch.{renamed}"]
        return ModuleSpec(name, cls, loader_state=found[0]) if found else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
