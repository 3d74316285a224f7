"""Columns of cells that remember where they came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from jaxtyping import Float

from .cells import decimal_mark, kind, to_number, to_text
from .dates import Where
from .headings import unescape
from .options import Options

# Numbers in a dress that is not read, such as (3), 3-, 3 mm, 3% or <3: an error, not a remark.
_DRESSED = re.compile(r"[(<>~$€£]\s?-?\d[\d.,]*\)?|-?\d+([.,]\d[\d.,]*\D.*|[-%°].{0,1}|\s\D.*)")
_GAP_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)


class EmptyTable(ValueError):
    """A file with no data, as a failed run leaves."""


@dataclass(frozen=True)
class Table:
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
        cells = set(cells)
        if any(kind(cell) == "value" for cell in cells):
            return False
        marks = self.options.missing_marks
        words = (cell.strip() for cell in cells if kind(cell) == "text")
        return any(word not in marks and not _DRESSED.fullmatch(word) for word in words)

    @cached_property
    def decimal(self) -> str:
        typed = [cells for cells in self.columns if not isinstance(cells, np.ndarray)]
        mark, doubtful = decimal_mark(chain(*typed), point_is_sure=self.separator != ";")
        if self.options.decimal and (doubtful or mark is None):
            return self.options.decimal
        if mark is None:
            column = next(i for i, cells in enumerate(self.columns) if doubtful in list(cells))
            raise ValueError(
                f"{self.where(list(self.columns[column]).index(doubtful), column)}: {doubtful!r} "
                f"may be {to_number(doubtful or '', '.'):g} or {to_number(doubtful or '', ','):g}. "
                "Set `decimal` to the decimal mark, '.' or ','."
            )
        return mark

    def numbers(self, column: int, *, gaps: bool = False) -> Float[np.ndarray, " rows"]:
        """A column as numbers, all finite unless `gaps` lets NaN through."""
        values = self._parsed(column)
        if gaps:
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
                raise ValueError(
                    f"{self.where(row, column)}: {cell[:60]!r} is not a number. {mend}"
                )
            values[row] = value
        return values


def blank_gap_codes(
    values: Float[np.ndarray, " rows"], options: Options, where: Where
) -> Float[np.ndarray, " rows"]:
    """NaN for the user's codes. A lone -9999 that nobody has explained is an error."""
    if options.missing is not None:
        codes = [to_number(mark, ".") for mark in options.missing_marks]
        return np.where(np.isin(values, [c for c in codes if c is not None]), np.nan, values)
    low = np.flatnonzero(values < -100)
    if len(low) and np.isin(values[low], _GAP_CODES).all():
        raise ValueError(
            f"{where(low[0])}: {values[low[0]]:g} looks like a code for a missing value. "
            f"Set `missing` to {values[low[0]]:g} if it is, or to 'NA' if it is a real value."
        )
    return values
