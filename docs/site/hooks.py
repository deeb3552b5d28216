"""What MkDocs adds to the pages in docs: the reference, the notebooks, CONTRIBUTING.md and MathML."""

import ast
import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "jaxsketch"


def _source(module: str) -> Path | None:
    return next(filter(Path.exists, (PACKAGE / module / "__init__.py", PACKAGE / f"{module}.py")), None)


def _exports(module: str) -> list[str]:
    """Its `__all__`, without importing JAX."""
    return ast.literal_eval(
        re.search(r"^__all__ = (\[.*?\])", _source(module).read_text("utf-8"), re.M | re.S)[1]
    )


MODULES = [*filter(_source, _exports(".")), "sklearn"]


def _reference(module: str) -> str:
    """Functions come before the classes of their results."""
    path, title = ("jaxsketch", "js") if module == "." else (f"jaxsketch.{module}", f"js.{module}")
    names = sorted(
        (name for name in _exports(module) if name not in MODULES or module != "."), key=str.swapcase
    )
    summary = ast.get_docstring(ast.parse(_source(module).read_text("utf-8")))
    return "\n\n".join([f"# {title}", summary, *(f"::: {path}.{name}" for name in names)])


def on_config(config: MkDocsConfig) -> None:
    pages = next(section["Reference"] for section in config.nav if "Reference" in section)
    pages[:] = ["reference/index.md", *(f"reference/{module}.md" for module in MODULES)]


def on_files(files: Files, config: MkDocsConfig) -> None:
    added: dict[str, str | bytes] = {f"reference/{module}.md": _reference(module) for module in MODULES}
    added["reference/index.md"] = _reference(".")
    added["contributing.md"] = (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "](")
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        text = re.sub(r"\]\((\w+)\.ipynb\)", r"](\1.md)", text)
        added[f"notebooks/{path.stem}.md"] = f"{text}\n[Download this notebook]({path.name})\n"
        added[f"notebooks/{path.name}"] = path.read_bytes()
        added |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links that leave docs in the repository stay within the site. Search puts notebooks last."""
    if page.file.src_uri.startswith("notebooks/"):
        page.meta["search"] = {"boost": 0.1}
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](../CONTRIBUTING.md", "](contributing.md")


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML by themselves, with no script to fetch."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', mathml, content, flags=re.S)
