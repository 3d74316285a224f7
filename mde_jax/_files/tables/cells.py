"""One cell: a number in any common spelling, a date, a gap or text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

Cell = str | float

_GAP = re.compile(
    r"|n/?a|n\.[ad]\.|nd|[+-]?nan(\(ind\))?|<na>|nat|null|none|nil|missing|no ?data"
    r"|-{1,3}|--:--|\*{3,}|[.?\u2013\u2014]|#(n/?a|nv|div/0!|[a-z]+[!?])|-?1\.#(qnan|ind)0*"
)
_NUMBER = {
    mark: re.compile(
        rf"([+-]?)(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
        rf"(?:[{mark}](\d*))?(?:[ed]([+-]?\d+)|(?<=\d{{2}})([+-]\d{{3}}))?"
    )
    for mark, group in (".,", ",.")
}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![\d,.])|\d{4}-\d\d$|\d{8}(T\d|[ /]\d\d:?\d\d)"
    r"|\d+:\d\d(:\d\d(\.\d+)?)?$"
    r"|\d{1,2}[-/. ]+[A-Za-z]{3,9}[-/., ]+\d{2,4}|[A-Za-z]{3,9}[-/. ]+\d{1,2}[-/, ]+\d{4}"
    r"|\d\d[A-Za-z]{3}\d{4}|\d\d/\d\d(\s+\d\d?:\d\d|$)"
)


class CodedCells(Sequence[Cell]):
    """A column that repeats a few cells millions of times, as long form does."""

    def __init__(self, distinct: list[Cell], codes: np.ndarray) -> None:
        self.distinct, self.codes = np.array(distinct, object), codes

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> Any:
        found = self.distinct[self.codes[index]]
        return found.tolist() if isinstance(index, slice) else found

    def __iter__(self) -> Iterator[Cell]:
        return iter(self[:])


def distinct_cells(cells: Iterable[Cell]) -> Iterable[Cell]:
    if isinstance(cells, CodedCells):
        return cells.distinct[np.flatnonzero(np.bincount(cells.codes))].tolist()
    return dict.fromkeys(cells)


def to_number(cell: Cell, decimal: str) -> float | None:
    """NaN for a gap; None if the cell is not a number under this decimal mark."""
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFKC", cell).strip().casefold().replace("\u2212", "-")
    if _GAP.fullmatch(text):
        return math.nan
    if text.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    if not (parts := _NUMBER[decimal].fullmatch(text)):
        return None
    sign, whole, fraction, exponent, fortran_exponent = parts.groups()
    if fortran_exponent and fraction is None:  # Fortran drops the E of 1.00E-100; 10-100 is a range
        return None
    digits = re.sub(r"\D", "", whole) or "0"
    return float(f"{sign}{digits}.{fraction or 0}e{exponent or fortran_exponent or 0}")


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and _DATE.match(cell.strip()) is not None


def kind(cell: Cell) -> Literal["value", "gap", "text"]:
    try:
        number = float(cell)
    except ValueError:
        number = to_number(cell, ".")
        if number is None:
            number = to_number(cell, ",")
    if number is None:
        return "value" if is_date(cell) else "text"
    return "gap" if math.isnan(number) else "value"


def decimal_mark(cells: Iterable[Cell], point_is_sure: bool) -> tuple[str | None, Cell | None]:
    """The mark that the cells prove. Failing that, None and a cell that reads both ways."""
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return ("," if point is None else "."), None
            both = point is not None and not math.isnan(point)
            if both and doubtful is None and ("," in cell or not point_is_sure):
                doubtful = cell
    return (".", None) if doubtful is None else (None, doubtful)


def to_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return (
        ""
        if math.isnan(cell)
        else repr(cell if type(cell) is int else float(cell)).removesuffix(".0")
    )
