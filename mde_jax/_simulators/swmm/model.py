"""Finding and changing cells of a SWMM input file, leaving the rest as it is."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .columns import COLUMNS, ELEMENT_SECTIONS, INFILTRATION

_TOKEN = re.compile(r'"[^"]*"?|[^ \t]+')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Cell(NamedTuple):
    line: int
    column: int
    text: str


def _tokens(line: str) -> list[str]:
    return _TOKEN.findall(line.partition(";")[0])


def replace_cells(lines: Sequence[str], changes: Mapping[Cell, str]) -> list[str]:
    lines = list(lines)
    for cell, text in changes.items():
        tokens = _tokens(lines[cell.line])
        tokens[cell.column] = text
        lines[cell.line] = " ".join(tokens)
    return lines


class Model:
    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.lines = re.split(r"\r\n|\r|\n", text)
        self.sections: dict[str, list[list[Cell]]] = {}
        rows = []
        for number, line in enumerate(self.lines):
            tokens = _tokens(line)
            if tokens and tokens[0].startswith("["):
                rows = self.sections.setdefault(tokens[0].strip("[]").upper(), [])
            elif tokens:
                rows.append([Cell(number, i, token.strip('"')) for i, token in enumerate(tokens)])
        if not self.sections:
            raise ValueError(f"{name} has no [SECTION] line. Give a SWMM input file (.inp).")

    def meaning(self) -> str:
        """The text without comments, layout and drawing."""
        drawing = ("TITLE", "MAP", "COORDINATES", "VERTICES", "POLYGONS", "SYMBOLS", "LABELS")
        return "\n".join(
            " ".join([section, *(cell.text for cell in row)])
            for section, rows in self.sections.items()
            if section not in drawing
            for row in rows
        )

    def places(self, cells: Sequence[Cell]) -> list[tuple[str, int, int]]:
        """Section, row and column, which a new comment line does not shift."""
        rows = {
            row[0].line: (section, index)
            for section, rows in self.sections.items()
            for index, row in enumerate(rows)
        }
        return [(*rows[cell.line], cell.column) for cell in cells]

    def cells(self, section: str, column: str | int, names: Sequence[str] | None) -> list[Cell]:
        """One column's cells, each a number, in the rows called `names` or in all."""
        section = section.strip(" []").upper()
        rows = self.sections.get(section)
        if not rows:
            present = ", ".join(name for name, rows in self.sections.items() if rows)
            raise ValueError(f"{self.name} has no rows in [{section}]. Use one of {present}.")
        if names is not None:
            known = {row[0].text.upper() for row in rows}
            for name in names:
                if name.upper() not in known:
                    raise ValueError(f"{self.name} has no {name!r} in [{section}]. Mend `rows`.")
            wanted = {name.upper() for name in names}
            rows = [row for row in rows if row[0].text.upper() in wanted]
        return [self._cell(section, row, column) for row in rows]

    def _cell(self, section: str, row: list[Cell], column: str | int) -> Cell:
        where = f"{self.name}, line {row[0].line + 1}"
        if isinstance(column, str):
            headings = self._headings(section, row)
            keys = [_key(heading) for heading in headings]
            if not _key(column) or _key(column) not in keys:
                known = ", ".join(heading for heading in headings if heading != "-")
                raise ValueError(
                    f"{where}: [{section}] has no column {column!r} (known: {known or 'none'}). "
                    "Give a known heading, or the column's position, counting from 1."
                )
            index = keys.index(_key(column))
        else:
            index = column - 1
        if index >= len(row) or not _NUMBER.fullmatch(row[index].text):
            found = repr(row[index].text) if index < len(row) else "nothing"
            raise ValueError(
                f"{where}: column {column!r} of {row[0].text!r} holds {found}. Write a number "
                "there, with a decimal point, or list the elements to change in `rows`."
            )
        return row[index]

    def _headings(self, section: str, row: list[Cell]) -> list[str]:
        if section != "INFILTRATION":
            return COLUMNS.get(section, "").split()
        method = row[-1].text.upper()  # a row may name its own
        if method not in INFILTRATION:
            method = self.option("INFILTRATION", "HORTON")
        return INFILTRATION.get(method, "").split()

    def option(self, key: str, default: str) -> str:
        for row in reversed(self.sections.get("OPTIONS", [])):
            if len(row) > 1 and row[0].text.upper() == key:
                return row[1].text.upper()
        return default

    def element(self, kind: str, name: str) -> str:
        """The model's own spelling: SWMM ignores letter case."""
        for section in ELEMENT_SECTIONS[kind]:
            for row in self.sections.get(section, []):
                if row[0].text.upper() == name.upper():
                    return row[0].text
        raise ValueError(f"{self.name} has no {kind} {name!r}. Check the name.")

    def files(self) -> Iterator[tuple[Cell, bool]]:
        """Cells that name other files, each with whether SWMM reads it (or else writes it)."""
        for section, at in (("RAINGAGES", 4), ("TIMESERIES", 1), ("TEMPERATURE", 0)):
            for row in self.sections.get(section, []):
                if len(row) > at + 1 and row[at].text.upper() == "FILE":
                    yield row[at + 1], True
        for row in self.sections.get("FILES", []):
            if len(row) > 2 and row[0].text.upper() in ("USE", "SAVE"):
                yield row[2], row[0].text.upper() == "USE"
        for row in self.sections.get("LID_USAGE", []):
            if len(row) > 8 and row[8].text != "*":
                yield row[8], False


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).lower()
