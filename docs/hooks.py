"""Hooks for MkDocs: the README and the notebooks become pages, and links follow them."""

import json
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = {path: f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
PAGES = {ROOT / "README.md": "index.md"} | NOTEBOOKS

# Code is matched first, so that `a[0](x)` in it is not taken for a link.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`]*`|(!?)\[([^\[\]]*)\]\(([^():#\s]+)(#[^)]*)?\)", re.S)
_log = get_plugin_logger("hooks")


def on_config(config: MkDocsConfig) -> None:
    [section] = [entry for entry in config.nav if "Notebooks" in entry]
    section["Notebooks"] = list(NOTEBOOKS.values())


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, uri in PAGES.items():
        text = path.read_text(encoding="utf-8")
        content = _as_markdown(json.loads(text)) if path in NOTEBOOKS else text
        files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository. One to a file that is not a page becomes its path."""
    own, docs = page.file.src_uri, ROOT / "docs"
    source = next((path for path, uri in PAGES.items() if uri == own), docs / own)

    def moved(match: re.Match[str]) -> str:
        mark, text, link, anchor = match.groups("")
        if not link:
            return match[0]
        target = (source.parent / link).resolve()
        if target.is_relative_to(docs) or target in PAGES:
            uri = PAGES.get(target) or target.relative_to(docs).as_posix()
            return f"{mark}[{text}]({posixpath.relpath(uri, posixpath.dirname(own))}{anchor})"
        if mark or not target.exists():
            _log.warning(f"{own} links to {link}, which is missing or a picture outside docs/.")
        path = posixpath.relpath(target.as_posix(), ROOT.as_posix())
        return f"`{path}`" if text.strip("`").lower() == path.lower() else f"{text} (`{path}`)"

    return _CODE_OR_LINK.sub(moved, markdown)


def _as_markdown(notebook: dict[str, Any]) -> str:
    parts = []
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                parts.append(f"![Plot](data:image/png;base64,{''.join(data['image/png']).strip()})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")).strip("\n"):
                parts.append(f"```text\n{text}\n```")
    return "\n\n".join(parts)


class Reference(griffe.Extension):
    """Mends what Griffe, which reads the docstrings, would get wrong."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        # Under "Example:" it would render `>>>` as a quotation.
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        # It takes a function such as `fit` for the module of the same name that defines it.
        for name, member in pkg.members.items():
            is_ours = member.is_alias and member.target_path.startswith(pkg.name)
            if is_ours and member.is_module and name in member.members:
                member.target = member.final_target[name]
