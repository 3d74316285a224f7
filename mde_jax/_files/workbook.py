"""Sheets of .xlsx workbooks."""

import datetime
import warnings
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from .._base import require_at_most
from .._runs import key, listed, match
from .cells import Cell, kind
from .header import Row, build_table
from .options import Options
from .sizes import MAX_CELLS, MAX_TABLE_BYTES, USE_ARRAYS, check_archive
from .table import Table

_SHEET_NAMES = {"params": ("params", "parameters"), "outputs": ("outputs", "output")}


def read_workbook(path: Path, role: str, options: Options) -> Table:
    check_archive(path, MAX_TABLE_BYTES)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheet = _choose_sheet(path, book, role, options)
            source = f"{path}, sheet {sheet.title!r}"
            rows, blanks = _rows(source, sheet)
        if blanks:
            with closing(openpyxl.load_workbook(file, read_only=True)) as book:
                _refuse_uncalculated(source, book[sheet.title], blanks)
    return build_table(source, rows, options)


def _choose_sheet(path: Path, book: Any, role: str, options: Options) -> Any:
    sheets = book.worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare a wrong size
    titles = [sheet.title for sheet in sheets]
    wanted = options.sheet.get(role) if isinstance(options.sheet, Mapping) else options.sheet
    if wanted is not None:
        (place,) = match([str(wanted)], titles)
        if place is None:
            raise ValueError(
                f"{path} has no sheet {wanted!r}. Set `sheet` to one of {listed(titles)}."
            )
        return sheets[place]
    for sheet in sheets:
        if key(sheet.title) in _SHEET_NAMES.get(role, (role,)):
            return sheet
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    used = [sheet for sheet in visible if _has_numbers(sheet)] if len(visible) > 1 else visible
    if len(used) > 1:
        raise ValueError(
            f"{path} has data on the sheets {listed([sheet.title for sheet in used])}. "
            f"Set `sheet` to the one to read, or name that one {role!r}."
        )
    return (used or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=1000, values_only=True)
    return sum(kind(_cell(value)) == "value" for row in rows for value in row) > 1


def _rows(source: str, sheet: Any) -> tuple[list[Row], set[tuple[int, int]]]:
    """The rows, and the cells that are stored without a value."""
    rows, blanks, count = [], set(), 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        count += len(cells) + 1
        require_at_most(count, MAX_CELLS, f"or more cells in {source}", USE_ARRAYS)
        if cells:
            rows.append(Row(line, [_cell(cell.value) for cell in cells]))
        for cell in cells:
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                blanks.add((cell.row, cell.column))
    return rows, blanks


def _refuse_uncalculated(source: str, sheet: Any, blanks: set[tuple[int, int]]) -> None:
    sheet.reset_dimensions()
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                raise ValueError(
                    f"{source}, cell {cell.coordinate} is a formula with no saved result. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.datetime):
        # Stored as a fraction of a day, a whole second often comes back a little off.
        near = value + datetime.timedelta(milliseconds=2)
        return (near.replace(microsecond=0) if near.microsecond <= 4000 else value).isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
