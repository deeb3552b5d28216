import gc
import os

# Threads that spin while they wait would take the other worker's core. This must precede NumPy's import.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(cores)]})

os.environ["MPLBACKEND"] = "agg"
os.environ["JAXSKETCH_CACHE"] = "off"
# Two workers may share one GPU, and each would reserve most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxsketch import devices

# Compilation is most of the tests' time, so the optimiser is off but for the modules marked `optimised`,
# which get a light one. An unknown flag is fatal, hence the versions. With XLA_FLAGS set, even to nothing,
# all tests use what that says.
LIGHT, ONE_PART = "--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"
FLAGS = {(0, 10): f"{LIGHT} {ONE_PART} --xla_cpu_use_fusion_emitters=false", (0, 12): f"{LIGHT} {ONE_PART}"}
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = FLAGS.get(jax.__version_info__[:2], LIGHT)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

# Flax 0.12.12 imports a private table of pytree types, which JAX 0.12.2 has dropped.
if not hasattr(jax._src.tree_util, "_registry"):

    class PytreeTypes:
        def __contains__(self, kind):
            return jax.tree_util.is_tree_node(kind)

    jax._src.tree_util._registry = PytreeTypes()

# For the tests of several devices. The first stays the default.
jax.config.update("jax_num_cpu_devices", 8)

# Tracing makes many small objects, and lowering would record pytest's deep stack for each operation.
gc.freeze()
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", help="cpu, gpu, cuda or tpu, or one such as gpu:1 (default: JAX's choice)")


def pytest_configure(config):
    try:
        # Set for the process, since the setting of a `with` block belongs to one thread.
        if name := config.getoption("--device"):
            jax.config.update("jax_default_device", devices.find(name))
    except ValueError as error:
        raise pytest.UsageError(str(error)) from None


def pytest_report_header():
    return f"jax {jax.__version__}, device: {devices.find()}"


def pytest_collection_modifyitems(config, items):
    """Leave out the tests marked `thorough`, but for the cases that it names, unless THOROUGH is set."""
    if os.environ.get("THOROUGH"):
        return

    def is_left_out(item):
        mark = item.get_closest_marker("thorough")
        return mark is not None and not any(
            item.name.endswith(f"[{case}]") for case in mark.kwargs.get("but", ())
        )

    config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
    items[:] = [item for item in items if not is_left_out(item)]


@pytest.fixture
def x64():
    if devices.find().platform == "tpu":
        pytest.skip("a TPU has no float64")
    with jax.enable_x64(True):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    name, is_off = "jax_disable_most_optimizations", "JAX_DISABLE_MOST_OPTIMIZATIONS" in os.environ
    jax.config.update(name, is_off and not request.node.get_closest_marker("optimised"))
    yield
    jax.config.update(name, is_off)
    # Each compiled kernel holds memory mappings, of which a process may have only so many.
    jax.clear_caches()
