"""Columns of cells that remember where they came from."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base import require_at_most, warn
from ..doubts import NeedsOption
from ..options import Options
from .cells import decimal_mark, distinct_cells, kind, to_number, to_text
from .dates import Where
from .headings import unescape

MAX_TABLE_BYTES = 256 * 2**20  # a text file, or a workbook once unpacked
MAX_CELLS = 30_000_000
USE_ARRAYS = "Use a coarser time grid, or store the data as NetCDF or .npz."

# Numbers in a dress that is not read, such as (3), 3-, 3 mm, 3% or <3: an error, not a remark.
_DRESSED = re.compile(r"[(<>~$€£]\s?-?\d[\d.,]*\)?|-?\d+([.,]\d[\d.,]*\D.*|[-%°].{0,1}|\s\D.*)")
_GAP_CODE = re.compile(r"-(9{2,7}(\.9+)?|9\.99+|[67]999|8888|3276[78])|9{4,7}(\.9+)?|999\.9+")
_FILL_DIGITS = ("1.0000", "9.9692", "3.4028", "1.7977", "9.9990", "9.9000")


class EmptyTable(ValueError):
    """A file with no data, as a failed run leaves."""


@dataclass(frozen=True)
class RawTable:
    source: str
    header: list[str] | None
    columns: Sequence[Any]  # each a sequence of cells or an array of numbers
    lines: Sequence[int]
    options: Options
    units: Sequence[str] = ()
    line_word: str = "row"
    separator: str | None = None

    def where(self, row: int, column: int | None = None) -> str:
        place = f"{self.source}, {self.line_word} {self.lines[row]}"
        if column is None:
            return place
        return f"{place}, column {self.name(column)[:60] or column + 1!r}"

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def texts(self, column: int) -> list[str]:
        cells = self.columns[column]
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        texts = {cell: unescape(to_text(cell)) for cell in set(cells)}
        return [texts[cell] for cell in cells]

    def is_text(self, column: int) -> bool:
        """Whether a column holds words and no number, so that one typing slip does not count."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray) or kind(cells[0]) == "value":
            return False
        cells = distinct_cells(cells)
        if any(kind(cell) == "value" for cell in cells):
            return False
        marks = self.options.missing_marks
        words = (to_text(cell) for cell in cells if kind(cell) == "text")
        return any(word not in marks and not _DRESSED.fullmatch(word) for word in words)

    @cached_property
    def decimal(self) -> str:
        typed = [cells for cells in self.columns if not isinstance(cells, np.ndarray)]
        # A spreadsheet that groups thousands with points does not write its dates as 2024-01-31.
        is_iso = any(re.match(r"\d{4}-\d\d-\d\d", to_text(cells[0])) for cells in typed)
        distinct = chain.from_iterable(map(distinct_cells, typed))
        mark, doubtful = decimal_mark(distinct, self.separator != ";" or is_iso)
        if self.options.decimal and (doubtful or mark is None):
            return self.options.decimal
        if mark is None:
            column = next(i for i, cells in enumerate(self.columns) if doubtful in list(cells))
            raise NeedsOption(
                f"{self.where(list(self.columns[column]).index(doubtful), column)}: {doubtful!r} "
                f"may be {to_number(doubtful or '', '.'):g} or {to_number(doubtful or '', ','):g}. "
                "Set `decimal` to the decimal mark, '.' or ','.",
                decimal=",",
            )
        return mark

    def numbers(
        self, column: int, *, gaps: bool = False, codes: bool = True
    ) -> Float[np.ndarray, " rows"]:
        """A column as numbers, all finite unless `gaps` lets NaN through.

        With `codes`, numbers such as -9999 are suspected of marking gaps.
        """
        values = self._parsed(column)
        if gaps and codes:
            values = blank_gap_codes(values, self.options, lambda row: self.where(row, column))
        for row in np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
            text = to_text(self.columns[column][row])
            cause = f"{text!r} is not a finite number" if text else "the cell is empty"
            mend = "Leave a missing value empty." if gaps else "Give a number there."
            raise ValueError(f"{self.where(row, column)}: {cause}. {mend}")
        return values

    def _parsed(self, column: int) -> Float[np.ndarray, " rows"]:
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        decimal, marks = self.decimal, self.options.missing_marks
        try:
            joined = "".join(cells)
            # `float` would take 1_2 for 12, and 1.234 for a fraction under a decimal comma.
            if "_" not in joined and (decimal == "." or "." not in joined):
                plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
                return np.fromiter(map(float, plain), np.float64, len(cells))
        except (ValueError, TypeError):
            pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = np.nan if to_text(cell) in marks else to_number(cell, decimal)
            if value is None:
                mend = "Correct it, or name it in `missing` if it marks a gap."
                if to_number(cell, "," if decimal == "." else ".") is not None:
                    mend = f"Other cells have the decimal mark {decimal!r}; use one throughout."
                raise NeedsOption(
                    f"{self.where(row, column)}: {cell[:60]!r} is not a number. {mend}",
                    **({"missing": [*marks, to_text(cell)]} if cell.strip().isalpha() else {}),
                )
            values[row] = value
        return values


def blank_gap_codes(
    values: Float[np.ndarray, " rows"], options: Options, where: Where
) -> Float[np.ndarray, " rows"]:
    """NaN for the user's codes and for fill values. An unexplained -9999 is an error."""
    marks = options.missing_marks
    if codes := [code for mark in marks if (code := to_number(mark, ".")) is not None]:
        values = np.where(np.isin(values, codes), np.nan, values)
    if "NA" in marks or not (known := values[np.isfinite(values)]).size:
        return values
    for extreme in {known.min(), known.max()}:
        is_fill = abs(extreme) >= 0.99e20 and f"{abs(extreme):.4e}"[:6] in _FILL_DIGITS
        if not (is_fill or _GAP_CODE.fullmatch(f"{extreme:.7g}")):
            continue
        others, row = known[abs(known) != abs(extreme)], int(np.argmax(values == extreme))
        largest = abs(others).max(initial=0)
        if is_fill:
            if abs(extreme) > max(1e10 * largest, 0 if others.size else 1e35):
                warn(f"{where(row)}: {extreme:g} is a fill value, and was read as a gap.")
                values = np.where(values == extreme, np.nan, values)
        elif _stands_apart(extreme, others, largest):
            raise NeedsOption(
                f"{where(row)}: {extreme:g} looks like a code for a missing value. "
                f"Set `missing` to {extreme:g} if it is, or to 'NA' if it is a real value.",
                missing=[*marks, f"{extreme:.7g}"],
            )
    return values


def rows_in_doubt(block: Float[np.ndarray, "rows N"], options: Options) -> list[int]:
    """The only rows in which `blank_gap_codes` can find anything."""
    codes = [code for x in options.missing_marks if (code := to_number(x, ".")) is not None]
    doubted = np.isin(block, codes).any(axis=1)
    for extremes in (np.fmin.reduce(block, axis=1), np.fmax.reduce(block, axis=1)):
        doubted |= abs(extremes) >= 0.99e20
        for row in np.flatnonzero((extremes < -9) | (extremes > 999)).tolist():
            doubted[row] |= bool(_GAP_CODE.fullmatch(f"{extremes[row]:.7g}"))
    return np.flatnonzero(doubted).tolist()


def _stands_apart(code: float, others: np.ndarray, largest: float) -> bool:
    if code > 0:
        return bool(others.size and code > 10 * largest)
    low = np.unique(others[others < (-100 if code < -100 else 0 if code > -10 else code / 2)])
    is_alone = all(_GAP_CODE.fullmatch(f"{value:.7g}") for value in low[:5])
    return is_alone and (code < -100 or bool(others.size))


def check_archive(path: Path, limit: int) -> None:
    """`zipfile` never unpacks more than a member declares, so the declared sizes are binding."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_at_most(size, limit, f"bytes unpacked from {path}", "Save a smaller part of the data.")
