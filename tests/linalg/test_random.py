import numpy as np
import pytest

from jaxsketch.linalg._random import PROBES, draw_probes
from tests.helpers import assert_close, assert_unbiased


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", PROBES)
def test_probes_are_isotropic(key, kind, dtype):
    probes = np.asarray(draw_probes(key, kind, 5, 20_001, dtype))
    assert probes.dtype == dtype
    assert_unbiased(probes.T, np.zeros(5))
    assert_unbiased(np.einsum("ik,jk->kij", probes, probes.conj()), np.eye(5))
    assert_unbiased((probes[:, 1:] * probes[:, :-1].conj()).T, np.zeros(5))
    if kind == "rademacher":
        assert set(probes.ravel().tolist()) == ({1, -1} if dtype == np.float32 else {1, -1, 1j, -1j})
    if kind == "sphere":
        assert_close(np.linalg.norm(probes, axis=0), np.full(20_001, 5**0.5))
