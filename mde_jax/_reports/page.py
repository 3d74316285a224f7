"""One HTML file with its figures inside. All text enters through here, and is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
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
img { max-width: 100% }
div { overflow-x: auto }
pre { white-space: pre-wrap; font-size: .85rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e3e3e3 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem }
footer { margin-top: 2rem; color: #666; font-size: .85rem }
</style>"""


class Page:
    def __init__(self, title: str, cautions: Iterable[str]) -> None:
        self._parts = [_HEAD, _tag("title", title), "</head><body>", _tag("h1", title)]
        self._parts += [f'<p class="warning">{escape(text)}</p>' for text in cautions]
        self._tables: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(_tag("h2", text))

    def text(self, text: str) -> None:
        self._parts.append(_tag("p", text))

    def verbatim(self, text: str) -> None:
        self._parts.append(_tag("pre", text))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]], title: str = "") -> None:
        self._parts += ["<div><table>", _tag("caption", title) if title else ""]
        for kind, row in [("th", header), *(("td", row) for row in rows)]:
            self._parts.append(f"<tr>{''.join(_tag(kind, cell) for cell in row)}</tr>")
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
        parts = [*self._parts, _tag("footer", f"mde-jax {__version__}"), "</body></html>\n"]
        with atomic_write(path) as file:
            file.write("\n".join(parts).encode(errors="replace"))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"
