import numpy as np
import pytest

from jaxsketch.cli import main
from jaxsketch.devices import use


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *flags, name="a.csv", command="trace"):
        if isinstance(content, np.ndarray):
            np.save(name := "a.npy", content)
        elif content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        # The expected output names the device, and a CPU's default precision.
        with use("cpu"):
            status = main([command, name, *flags])
        return status, *capsys.readouterr()

    return run
