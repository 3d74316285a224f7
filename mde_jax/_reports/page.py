"""One HTML file with its figures inside. All text enters through here, and is escaped."""

import base64
import contextlib
import io
import platform
import shlex
import sys
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import matplotlib
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from .. import __version__
from .._base import atomic_write

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { max-width: 100%; display: block; margin: 1.2rem 0 }
div { overflow-x: auto }
pre { white-space: pre-wrap; font-size: .85rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e3e3e3 }
th:first-child, td:first-child { padding-left: 0 }
.words { text-align: left }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem }
.good { background: #e8f5ee; border-left: 4px solid #009e73; padding: .5rem .8rem }
ul { margin: 0 }
footer { margin-top: 2rem; color: #555; font-size: .85rem; break-inside: avoid }
h2, h3, caption { break-after: avoid }
img, table, .warning { break-inside: avoid }
@page { margin: 16mm }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  div { overflow: visible }
  table { font-size: 9pt }
  th, td { padding: .15rem .45rem }
}
</style>"""
_LIBRARIES = ("jax", "equinox", "numpy", "scipy", "numpyro", "swmm-toolkit")


class Page:
    """`command` made the page; by default it is the one that started this process."""

    def __init__(self, title: str, cautions: Iterable[str], command: str | None = None) -> None:
        self.command = command or shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
        self._parts = [_HEAD, _tag("title", title), "</head><body>", _tag("h1", title)]
        self._tables: list[str] = []
        self.cautions(cautions)

    def cautions(self, texts: Iterable[str]) -> None:
        self._parts += [_tag("p", text, ' class="warning"') for text in texts]

    def verdict(self, headline: str, reasons: Iterable[str], is_good: bool) -> None:
        items = "".join(_tag("li", reason) for reason in reasons)
        style = "good" if is_good else "warning"
        self._parts.append(f'<div class="{style}">{_tag("strong", headline)}<ul>{items}</ul></div>')

    def heading(self, text: str) -> None:
        self._parts.append(_tag("h2", text))

    def text(self, text: str) -> None:
        self._parts.append(_tag("p", text))

    def verbatim(self, text: str) -> None:
        self._parts.append(_tag("pre", text))

    def table(
        self, header: Sequence[str], rows: Sequence[Sequence[str]], title: str = "", words: int = 1
    ) -> None:
        """The first `words` columns are set to the left, as text."""

        def line(kind: str, row: Sequence[str]) -> str:
            marks = [' class="words"' * (column < words) for column in range(len(row))]
            return f"<tr>{''.join(map(_tag, [kind] * len(row), row, marks))}</tr>"

        self._parts += ["<div><table>", _tag("caption", title) if title else ""]
        self._parts += [f"<thead>{line('th', header)}</thead>", *(line("td", row) for row in rows)]
        self._parts.append("</table></div>")
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows]]
        self._tables.append("\n".join([title, *lines]).lstrip("\n"))

    def tables_as_text(self) -> str:
        return "\n\n".join(self._tables)

    def figure(self, figure: Figure, description: str) -> None:
        # Bands are not thinned as lines are, so a long record's would be huge as vectors.
        for part in figure.findobj(Collection):
            part.set_rasterized(sum(len(path) for path in part.get_paths()) > 5000)
        # Text stays text, so that the browser's fonts show names in any script.
        settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mde-jax"})
        with settings, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(buffer := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def write(self, path: Path) -> None:
        versions = [f"mde-jax {__version__}", f"Python {platform.python_version()}"]
        for name in _LIBRARIES:
            with contextlib.suppress(PackageNotFoundError):
                versions.append(f"{name} {version(name)}")
        made = _tag("p", f"Command: {self.command}"), _tag("p", f"Installed: {', '.join(versions)}")
        parts = [*self._parts, "<footer>", *made, "</footer></body></html>\n"]
        with atomic_write(path) as file:
            file.write("\n".join(parts).encode(errors="replace"))


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"
