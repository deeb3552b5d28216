import os
import signal
import subprocess
import sys

import pytest

from jaxsketch.cli._save import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs permissions and signals")

STALLED = """
import sys, time
from jaxsketch.cli._save import replacing
with replacing(sys.argv[1]) as file:
    file.write(b"new")
    print(flush=True)
    time.sleep(60)
"""


def test_a_save_that_is_terminated_leaves_the_earlier_file_and_no_draft(tmp_path):
    (target := tmp_path / "out.csv").write_text("earlier")
    with subprocess.Popen([sys.executable, "-c", STALLED, target], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert len(list(tmp_path.iterdir())) == 2
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "earlier")


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_draft_is_no_more_open_than_its_file(tmp_path, mode):
    (target := tmp_path / "out.csv").touch()
    target.chmod(mode)
    with replacing(str(target)) as file:
        assert os.stat(file.name).st_mode & 0o777 == 0o600
    assert target.stat().st_mode & 0o777 == mode
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_new_file_has_the_usual_permissions(tmp_path):
    with replacing(str(tmp_path / "new")):
        (tmp_path / "plain").touch()
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode
