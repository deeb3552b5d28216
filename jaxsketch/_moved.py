"""The former names of modules. A pickle names the module of each class and function in it."""

import sys

# Any other file in a family's folders had its present name, in the family itself.
_RENAMED = {
    "spectral.gp._likelihood": "_gaussian_process",
    "spectral.quadrature._gauss_rules": "_rule",
    "spectral.quadrature._product_plan": "_division",
    "spectral.quadrature._sampling": "_quadrature",
    "spectral.traces._running_mean": "_tally",
    "spectral.traces._spending": "_budget",
    "lowrank.continuous._irls_step": "_step",
    "lowrank.finite._exact": "_discrete_exact",
    "lowrank.finite._input": "_discrete_input",
    "lowrank.finite._result": "_discrete_result",
    "lowrank.nmf._fit": "_nonnegative_fit",
    "lowrank.nmf._input": "_nonnegative_input",
    "lowrank.nmf._rank": "_nonnegative_rank",
}


def keep_former_names(family: str) -> None:
    """Call it once the family's modules are loaded."""
    for name in list(sys.modules):
        if name.startswith(f"{family}.") and name.count(".") == 3:
            former = _RENAMED.get(name.partition(".")[2], name.rpartition(".")[2])
            sys.modules.setdefault(f"{family}.{former}", sys.modules[name])
