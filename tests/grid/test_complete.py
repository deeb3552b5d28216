"""No public function or method is left out of the grid."""

import inspect

import jaxsketch as js
from jaxsketch._internal._public import public
from tests.grid.cases import CASES, ON_THE_HOST

WITHOUT_JAX = """
    available devices.find devices.use devices.memory_budget operators.shard_rows
    GF combinations product Arithmetic.power
    io.read_clusters io.read_graph io.read_matrix io.read_pairs io.read_sequences FileFormatError.describe
    gordon_rows jl_rows projection_cost_rows sketches.subspace_rows sketches.stable_quantile guarantee
"""


def public_callables():
    """Each with the names by which the grid may know it."""
    exported = [getattr(js, name) for name in js.__all__]
    found = {}
    for module in [js, *filter(inspect.ismodule, exported)]:
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member):
                for method, function in inspect.getmembers(member, inspect.isfunction):
                    if not method.startswith("_") and function.__module__.startswith("jaxsketch"):
                        # An override in a subclass is reached through its base's name.
                        owners = [base.__name__ for base in member.__mro__ if hasattr(base, method)]
                        found.setdefault(function, set()).update(f"{owner}.{method}" for owner in owners)
            elif callable(member):
                found.setdefault(member, set()).update({name, f"{module.__name__.split('.')[-1]}.{name}"})
    return found


def test_every_public_function_that_computes_with_jax_has_the_boundary():
    boundary = public(len).__code__
    bare = {
        min(names) for f, names in public_callables().items() if getattr(f, "__code__", 0) is not boundary
    }
    assert bare == set(WITHOUT_JAX.split())


def test_every_public_function_is_in_the_grid_or_known_to_run_on_the_host():
    listed, found = {*" ".join(CASES).split(), *ON_THE_HOST.split()}, public_callables()
    assert sorted(min(names) for names in found.values() if not names & listed) == []
    assert listed - set().union(*found.values()) == {"Reals"}
    # A bare name may stand for only one function.
    shared = {
        name for name in listed if "." not in name and sum(name in names for names in found.values()) > 1
    }
    assert shared == set()
