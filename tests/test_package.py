"""Rules that hold for the package as a whole."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsketch as js
from jaxsketch.strings._minhash import minhash
from jaxsketch.strings.alignment._band import Lanes, sweep
from jaxsketch.strings.alignment._smith_waterman import banded_smith_waterman
from jaxsketch.strings.pools._pairs import merge
from tests.helpers import assert_portable

LAYERS = [
    "_internal",
    "devices",
    "linalg",
    "losses",
    "search",
    "fields",
    "operators",
    "sketches",
    "spectral",
    "regression",
    "sensing",
    "lowrank",
    "local",
    "strings",
    "lowerbounds",
    "plot",
    "sklearn",
    "io",
    "cli",
    "__main__",
]


def imported(source):
    """The package's modules that this code names, in any form of import."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            is_root = node.module == "jaxsketch"
            names |= {f"jaxsketch.{alias.name}" for alias in node.names} if is_root else {node.module}
    # The root imports every layer but the command line.
    names = {"jaxsketch.io" if name == "jaxsketch" else name for name in names}
    return {name.removeprefix("jaxsketch.") for name in names if name.startswith("jaxsketch.")}


def test_every_form_of_import_is_seen():
    source = "import numpy, jaxsketch.plot\nfrom jaxsketch import search\n"
    assert imported(source + "def f():\n from jaxsketch.cli import main") == {"plot", "search", "cli"}
    assert imported("import jaxsketch as js") == {"io"}


def test_imports_point_down_and_have_no_cycle():
    root = Path(js.__file__).parent
    imports = {}
    for path in root.rglob("*.py"):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        imports[name] = imported(path.read_text("utf-8"))
    del imports["__init__"]

    def layer(module):
        return LAYERS.index(module.split(".")[0])

    assert [(a, b) for a in imports for b in imports[a] if layer(b) > layer(a)] == []
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(imports)


def test_no_folder_is_crowded_and_the_top_has_no_private_module():
    root = Path(js.__file__).parent
    assert [path.name for path in root.glob("_[!_]*.py")] == []
    assert [init.parent for init in root.rglob("__init__.py") if len([*init.parent.glob("*.py")]) > 24] == []


@pytest.mark.thorough
def test_import_loads_no_other_library_and_touches_no_device():
    script = """
import sys, jax
before = set(sys.modules)
from jaxsketch import *
added = {name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names
print(sorted(added - {"jax", "numpy"}), "jax.experimental.sparse" in sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # an error once a device is in use
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "['jaxsketch'] False\n"), done.stderr


F7 = js.fields.GF(7)
BITS = js.strings.encode(["011010001110"])
# The grid lowers every function. These are further paths: a sparse operator, and other options and sizes.
ESTIMATORS = {
    "control variate": lambda key, op: js.trace(key, op, 40),
    "tolerance": lambda key, op: js.trace(key, op, 64, rtol=0.1),
    "logdet": lambda key, op: js.logdet(key, op, 40),
    "sketches": lambda key, op: [
        getattr(js.sketches, name)(key, 8, 100) @ op.to_dense()
        for name in ("gaussian", "rademacher", "count_sketch", "srht", "cauchy", "m_sketch")
    ],
    "svd": lambda key, op: js.svd(key, op, 2),
    "lstsq": lambda key, op: js.lstsq(key, op, jnp.ones(100)),
    "fit": lambda key, op: js.regression.fit(key, op, jnp.ones(100), js.losses.tukey(), scale="mad"),
    "basis_pursuit": lambda key, op: js.sensing.basis_pursuit(op, jnp.ones(100)),
    "lp": lambda key, op: js.lowrank.lp(key, op, 2, jnp.inf),
    "weighted": lambda key, op: jax.grad(lambda c: js.lowrank.weighted(key, c * op, 12).to_dense().sum())(
        1.0
    ),
    "nonnegative": lambda key, op: js.lowrank.nonnegative(key, op, 2),
    "fields": lambda key, op: [
        (F.inverse(A := F.random(key, (70, 70))), F.matmul(A, A))
        for F in (js.fields.GF(2**31 - 1), js.fields.GF(9))
    ],
    "boolean": lambda key, op: js.lowrank.discrete(key, op.to_dense(), 5, js.fields.BOOLEAN),
    "strings": lambda key, op: [
        js.strings.estimate_deck(reads := js.strings.Channel(0.1).sample(key, BITS, 900), 10),
        jax.grad(lambda rate: js.strings.Channel(rate).log_likelihood(reads, BITS).sum())(0.1),
        js.strings.deck(reads, 3),
        sweep(
            jax.tree.map(lambda part: part[None], js.strings.Channel(0.1)._events(BITS, np.float32)),
            Lanes(
                reads.symbols.T,
                0 * reads.symbols.T,
                reads.lengths,
                jnp.ones((2, 900), bool),
                jnp.zeros((2, 16, 900)),
                reads.lengths,
                jnp.zeros(900),
            ),
            jnp.int32(1),
            16,
        ),
        banded_smith_waterman(jnp.stack([reads.symbols.T] * 2), jnp.int32(4), jnp.int32(2), 4),
        merge(
            jnp.stack([jnp.stack([reads.symbols.T] * 2)] * 2).astype(jnp.int8), jnp.stack([reads.lengths] * 2)
        ),
        minhash(
            jnp.zeros((2, 64, 8), jnp.int8) + reads.symbols[0, 0], jnp.int32(4), jnp.ones(2, jnp.uint32), True
        ),
        js.strings.count(js.strings.Population(BITS, [1.0]), "01"),
    ],
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.thorough
def test_lowers_for_accelerators_in_32_bits_at_full_precision(key, name):
    op = js.as_operator(sp.eye_array(100, dtype=np.float32)) + js.as_operator(np.ones((100, 100), np.float32))
    leaves, tree = jax.tree.flatten(op)
    assert_portable(
        lambda key, leaves: jax.tree.leaves(ESTIMATORS[name](key, tree.unflatten(leaves))), key, leaves
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda A: A @ A,
        lambda A: A.astype(np.float64).sum().astype(np.float32),
        lambda A: A[A.argmax(0)],
    ],
    ids=["product", "float64", "int64"],
)
def test_the_check_of_portability_can_fail(x64, function):
    with pytest.raises(AssertionError):
        assert_portable(function, np.ones((3, 3), np.float32))
