"""Other tests keep to one core, with the optimiser off. These run as users do, within a time limit."""

import pytest

from tests.helpers import as_a_user

SIDE_BY_SIDE = """
import jax, numpy as np, jaxsketch as js
X = np.random.default_rng(0).normal(size=(4, 8, 96, 192)).astype(np.float32)
stacks = list(X @ X.swapaxes(2, 3) / 192)
each = jax.vmap(lambda A: js.logdet(jax.random.key(0), A, 96).value)
logdets = jax.jit(lambda stacks: [each(stack) for stack in stacks])
print(all(np.allclose(logdets(stacks), np.linalg.slogdet(stacks)[1], rtol=1e-3) for _ in range(50)))
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    "names",
    [["trace", "low-rank logdet", "svd"], ["count_sketch", "lstsq", "lp", "estimate_deck"]],
    ids=["spectral", "fits"],
)
def test_headline_calls_return_and_agree_plain_and_sharded(names):
    assert as_a_user("-m", "tests.fresh", *names).splitlines() == names


@pytest.mark.thorough
def test_batches_of_factorizations_side_by_side_return():
    assert as_a_user("-c", SIDE_BY_SIDE, seconds=120) == "True\n"
