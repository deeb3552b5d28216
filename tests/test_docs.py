"""The examples and the links in the README and the manual, and the stored notebooks."""

import doctest
import functools
import json
import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

import jaxsketch as js

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for folder in (ROOT, ROOT / "docs") for path in sorted(folder.glob("*.md"))}
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", PAGES[page].read_text("utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "pycon") and page != "curvature.md"])
@pytest.mark.thorough(but=["README.md"])
def test_python_examples(page):
    run_examples(page)


def run_examples(page):
    """The names that they define."""
    examples = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page, page, 0)
    failed, attempted = doctest.DocTestRunner().run(examples, clear_globs=False)
    assert attempted > 0
    assert failed == 0
    return examples.globs


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
@pytest.mark.thorough(but=["README.md"])
def test_shell_examples(page, tmp_path):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    environment = os.environ | {"PATH": path, "JAX_PLATFORMS": "cpu"}
    for example in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
        command, expected = example.split("\n", 1)
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout + done.stderr == expected


def test_links_lead_somewhere_and_the_index_lists_every_page():
    targets = {name: set() for name in PAGES}
    for name, path in PAGES.items():
        for link, anchor in re.findall(r"\]\((.+?)(?:#(.+?))?\)", path.read_text("utf-8")):
            targets[name].add(target := (path.parent / link).resolve())
            if anchor:
                headings = re.findall(r"(?m)^#+ (.+)", target.read_text("utf-8").lower())
                assert anchor in [re.sub(r"[^\w ]", "", heading).replace(" ", "-") for heading in headings]
    assert set().union(*targets.values()) - {PAGES["README.md"]} == {
        *PAGES.values(),
        *NOTEBOOKS,
        *(ROOT / "docs").glob("*.png"),
    } - {PAGES["README.md"]}
    assert targets["index.md"] | {PAGES["README.md"], PAGES["index.md"]} >= set(PAGES.values())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_from_one_clean_run_with_its_figures(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert all(output.get("name") == "stdout" or "image/png" in output.get("data", ()) for output in outputs)
    assert any("data" in output for output in outputs)
    assert "%pip install" in "".join(cells[0]["source"]) and "js.devices.find" in "".join(cells[0]["source"])


def test_each_call_on_the_page_of_the_papers_exists():
    """A name without its family belongs to that of the last one."""
    rows = [
        line.split("|") for line in PAGES["papers.md"].read_text("utf-8").splitlines() if line[:2] == "| "
    ]
    names = [re.findall(r"`([\w.]+)", row[2]) for row in rows]
    assert sum(map(len, names)) > 90
    for cell in names:
        family = js
        for name in cell:
            parts = name.split(".")
            owner = family if len(parts) == 1 and hasattr(family, name) else js
            assert functools.reduce(getattr, parts, owner)
            family = getattr(js, parts[0]) if len(parts) > 1 else family
