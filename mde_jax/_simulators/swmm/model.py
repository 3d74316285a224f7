"""A SWMM input file, read as the engine reads it and written back with single cells changed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from ..._base import require_at_most
from ..jobs.template import decode

_TOKEN = re.compile(r'"[^"\r\n]*"?|[^ \t\r\n]+')
_DRAWING = ("TITLE", "MAP", "COORDINATES", "VERTICES", "POLYGONS", "SYMBOLS", "LABELS")
# The engine knows a section by how its name begins.
_BEGINNINGS = {
    "JUNC": "JUNCTIONS",
    "INFIL": "INFILTRATION",
    "XSECT": "XSECTIONS",
    "LOSS": "LOSSES",
    "POLLUT": "POLLUTANTS",
    "STORAGE": "STORAGE",
} | {
    name: f"{name}S"
    for name in (
        *("OPTION", "FILE", "RAINGAGE", "SUBCATCHMENT", "SUBAREA", "AQUIFER", "OUTFALL"),
        *("DIVIDER", "CONDUIT", "PUMP", "ORIFICE", "WEIR", "OUTLET", "INFLOW", "HYDROGRAPH"),
    )
}
_ELEMENTS = {
    "node": ("JUNCTIONS", "OUTFALLS", "STORAGE", "DIVIDERS"),
    "link": ("CONDUITS", "PUMPS", "ORIFICES", "WEIRS", "OUTLETS"),
    "subcatchment": ("SUBCATCHMENTS",),
    "outfall": ("OUTFALLS",),
    "rain gauge": ("RAINGAGES",),
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class Cell(NamedTuple):
    line: int
    column: int
    text: str


class Edits(NamedTuple):
    """New texts for cells, and lines to add at the end, which override what the model says."""

    cells: dict[Cell, str]
    lines: list[str]

    def then(self, later: "Edits") -> "Edits":
        return Edits(self.cells | later.cells, self.lines + later.lines)


def is_date(text: str) -> bool:
    return bool(re.fullmatch(r"(\d{1,2}|[A-Za-z]{3})[-/]\d{1,2}[-/]\d{4}", text))


def read_date(text: str) -> datetime:
    month, day, year = re.split("[-/]", text.upper())
    number = _MONTHS.index(month) + 1 if month.isalpha() else int(month)
    return datetime(int(year), number, int(day))


def _tokens(line: str) -> list[re.Match[str]]:
    return list(_TOKEN.finditer(line.partition(";")[0]))


def replace_cells(lines: Sequence[str], changes: Mapping[Cell, str]) -> list[str]:
    lines = list(lines)
    # From the right, since a new text may be several cells.
    for cell, text in sorted(changes.items(), reverse=True):
        begin, end = _tokens(lines[cell.line])[cell.column].span()
        lines[cell.line] = lines[cell.line][:begin] + text + lines[cell.line][end:]
    return lines


def section_name(written: str) -> str:
    name = written.strip(" []").upper()
    return next((full for start, full in _BEGINNINGS.items() if name.startswith(start)), name)


class Model:
    """`lines`, joined and encoded, are the file's own bytes."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        require_at_most(path.stat().st_size, 2**30, f"bytes in {name}", "Check the path.")
        text, self.encoding = decode(path.read_bytes(), name, "cp1252")
        self.lines = re.findall(r"^\ufeff|[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)
        self.remarks: dict[str, list[str]] = {}  # the comment lines above a section's first row
        self._sections: dict[str, list[list[Cell]]] = {}  # by their names as written
        rows, remarks = [], []
        for number, line in enumerate(self.lines):
            tokens = [token[0] for token in _tokens(line.rstrip("\x1a"))]
            if tokens and tokens[0].startswith("["):
                rows = self._sections.setdefault(tokens[0].strip("[]").upper(), [])
                remarks = self.remarks.setdefault(section_name(tokens[0]), [])
            elif tokens:
                rows.append([Cell(number, i, token.strip('"')) for i, token in enumerate(tokens)])
            elif line.strip() and not rows:
                remarks.append(line.rstrip())
        if not self._sections:
            raise ValueError(f"{name} has no [SECTION] line. Give a SWMM input file (.inp).")

    def where(self, cell: Cell) -> str:
        return f"{self.name}, line {cell.line + (self.lines[0] != chr(0xFEFF))}"

    def meaning(self) -> str:
        """The text without comments, layout and drawing. Stored campaigns hold its digest."""
        text = "\n".join(
            " ".join([section, *(cell.text for cell in row)])
            for section, rows in self._sections.items()
            if section not in _DRAWING
            for row in rows
        )
        return re.sub("[\udc80-\udcff]", "\ufffd", text)

    def places(self, cells: Sequence[Cell]) -> list[tuple[str, int, int]]:
        """Section, row and column, which a new comment line does not shift."""
        rows = {
            row[0].line: (section, index)
            for section, rows in self._sections.items()
            for index, row in enumerate(rows)
        }
        return [(*rows[cell.line], cell.column) for cell in cells]

    def sections(self) -> list[str]:
        return [name for name, rows in self._sections.items() if rows]

    def rows(self, section: str) -> list[list[Cell]]:
        found = (rows for name, rows in self._sections.items() if section_name(name) == section)
        return [row for rows in found for row in rows]

    def elements(self, kind: str) -> list[list[Cell]]:
        return [row for section in _ELEMENTS[kind] for row in self.rows(section)]

    def find(self, kind: str, name: str) -> list[Cell] | None:
        """Its row, whose first cell has the model's own spelling: SWMM ignores letter case."""
        alike = [row for row in self.elements(kind) if row[0].text.upper() == name.upper()]
        return min(alike, key=lambda row: row[0].text != name, default=None)

    def element(self, kind: str, name: str) -> list[Cell]:
        if (row := self.find(kind, name)) is None:
            raise ValueError(f"{self.name} has no {kind} {name!r}. Check the name.")
        return row

    def ignores(self, process: str) -> bool:
        """Such as "ROUTING" or "RAINFALL"."""
        is_unrouted = process == "ROUTING" and self.option("FLOW_ROUTING", "") == "NONE"
        return is_unrouted or self.option(f"IGNORE_{process}", "NO") == "YES"

    def uses(self, kind: str) -> list[list[Cell]]:
        """The rows by which it takes "RUNOFF" or the like from a file, and does not simulate it."""
        rows = self.rows("FILES")
        return [row for row in rows if [cell.text.upper() for cell in row[:2]] == ["USE", kind]]

    @property
    def report_step(self) -> timedelta:
        return self.duration(self.option("REPORT_STEP", "0:15")) or timedelta(seconds=1)

    def option(self, key: str, default: str) -> str:
        for row in reversed(self.rows("OPTIONS")):
            if len(row) > 1 and row[0].text.upper() == key:
                return row[1].text.upper()
        return default

    @property
    def is_metric(self) -> bool:
        return self.option("FLOW_UNITS", "CFS") in ("CMS", "LPS", "MLD")

    def moment(self, which: str) -> datetime:
        """The "START" or the "END" of the simulation."""
        date = self.option(f"{which}_DATE", "1/1/2004")
        try:
            midnight = read_date(date)
        except ValueError:
            raise ValueError(
                f"{self.name}: {which}_DATE is {date!r}. SWMM needs month/day/year."
            ) from None
        return midnight + self.duration(self.option(f"{which}_TIME", "0"))

    def duration(self, text: str) -> timedelta:
        """From decimal hours, or hours:minutes:seconds."""
        try:
            parts = zip(("hours", "minutes", "seconds"), map(float, text.split(":")), strict=False)
            return timedelta(seconds=round(timedelta(**dict(parts)).total_seconds()))
        except (ValueError, OverflowError):
            raise ValueError(f"{self.name}: {text!r} is no time. Write it like 01:30.") from None

    def files(self) -> Iterator[tuple[Cell, bool]]:
        """Cells that name other files, each with whether SWMM reads it (or else writes it)."""
        for section, at in (("RAINGAGES", 4), ("TIMESERIES", 1), ("TEMPERATURE", 0)):
            for row in self.rows(section):
                if len(row) > at + 1 and row[at].text.upper() == "FILE":
                    yield row[at + 1], True
        for row in self.rows("FILES"):
            if len(row) > 2 and row[0].text.upper() in ("USE", "SAVE"):
                yield row[2], row[0].text.upper() == "USE"
        for row in self.rows("LID_USAGE"):
            if len(row) > 8 and row[8].text != "*":
                yield row[8], False

    def linked(self, cell: Cell) -> Path:
        path = self.path.parent / cell.text.replace("\\", "/")
        if not path.is_file():
            raise ValueError(
                f"{self.where(cell)}: there is no file {path}. Put it there, or mend the path."
            )
        return path
