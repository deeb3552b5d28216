"""Execute notebooks from top to bottom, each in a fresh kernel. An error or a warning gives exit status 1."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
# For one cell, in seconds. It ends a hang; it is no test of speed.
TIMEOUT = 600


def execute(path: Path, store: bool) -> list[str]:
    """What the cells wrote to standard error. A notebook with such warnings is not stored."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Local sockets, where the system has them, keep the kernel off the network.
        channel = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            config=Config({"KernelManager": channel}),
            timeout=TIMEOUT,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    if store and not warnings:
        nbformat.write(notebook, path)
    return warnings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default all in this folder")
    parser.add_argument("--store", action="store_true", help="replace the stored outputs with the new ones")
    options, failures = parser.parse_args(), 0
    for path in options.paths or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        try:
            problems = execute(path, options.store)
        except (CellExecutionError, CellTimeoutError) as error:
            problems = [str(error)]
        failures += bool(problems)
        verdict = "FAILED" if problems else "passed"
        print(
            *problems, f"{path.name}: {verdict} in {time.perf_counter() - start:.0f} s", sep="\n", flush=True
        )
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
