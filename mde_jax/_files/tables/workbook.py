"""Sheets of .xlsx, .xls and .ods workbooks."""

import datetime
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..._base import require_at_most
from ..._runs import key, listed, match
from ..doubts import SeveralSheets
from ..options import Options
from .cells import Cell, kind
from .header import RawRow, build_table
from .table import MAX_CELLS, MAX_TABLE_BYTES, USE_ARRAYS, RawTable, check_archive

_SHEET_NAMES = {"params": ("params", "parameters"), "outputs": ("outputs", "output")}
_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*[^/]>|<c r="([A-Z]+)(\d+)">')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(path: Path, role: str, options: Options) -> RawTable:
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", USE_ARRAYS)
    try:
        uncalculated = _inspect(path) if zipfile.is_zipfile(path) else {}
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            title = _choose_sheet(path, book, role, options)
            rows = _rows(book, title)
    except (CalamineError, ElementTree.ParseError) as error:
        raise ValueError(
            f"{path} is damaged, encrypted or cut off ({error}). Save it again."
        ) from None
    source = f"{path}, sheet {title!r}"
    if cell := uncalculated.get(title):
        raise ValueError(
            f"{source}, cell {cell} is a formula with no saved result. "
            "Open the workbook in a spreadsheet program and save it."
        )
    return build_table(source, rows, options)


def _inspect(path: Path) -> dict[str, str]:
    """The reader fills a sheet's whole rectangle, and takes a formula with no result for empty."""
    check_archive(path, MAX_TABLE_BYTES)
    uncalculated = {}
    with zipfile.ZipFile(path) as archive:
        for title, name in _sheet_files(archive).items():
            text = archive.read(name)
            letters, rows = set(), 0
            for cell in _FILLED.finditer(text):
                letters.add(cell[1] or cell[3])
                rows = max(rows, int(cell[2] or cell[4]))
            widths = (sum((x - 64) * 26**i for i, x in enumerate(word[::-1])) for word in letters)
            require_at_most(
                rows * max(widths, default=0), MAX_CELLS, f"cells in {path}", USE_ARRAYS
            )
            if found := _UNCALCULATED.search(text):
                uncalculated[title] = found[1].decode()
    return uncalculated


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """By title. A file's number says nothing of its sheet's place among the others."""
    members = {name.casefold(): name for name in archive.namelist()}
    if "xl/workbook.xml" not in members:
        return {}
    book = ElementTree.fromstring(archive.read(members["xl/workbook.xml"]))
    links = ElementTree.fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    files = {}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for name, value in sheet.items() if name.endswith("}id")), None)
        target = targets.get(link, "").lstrip("/").removeprefix("xl/")
        if name := members.get(f"xl/{target}".casefold()):
            files[sheet.get("name")] = name
    return files


def _choose_sheet(path: Path, book: Any, role: str, options: Options) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    wanted = options.sheet.get(role) if isinstance(options.sheet, Mapping) else options.sheet
    if wanted is not None:
        (place,) = match([str(wanted)], titles)
        if place is None:
            raise ValueError(
                f"{path} has no sheet {wanted!r}. Set `sheet` to one of {listed(titles)}."
            )
        return titles[place]
    for title in titles:
        if key(title) in _SHEET_NAMES.get(role, (role,)):
            return title
    used = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if len(used) > 1:
        used = [title for title in used if _has_numbers(_rows(book, title, 1000))]
    if len(used) > 1:
        raise SeveralSheets(
            f"{path} has data on the sheets {listed(used)}. "
            f"Set `sheet` to the one to read, or name that one {role!r}.",
            used,
            sheet={**(options.sheet if isinstance(options.sheet, Mapping) else {}), role: used[0]},
        )
    if not titles:
        raise ValueError(f"{path} has no sheet of cells. Save the table in it.")
    return (used or titles)[0]


def _has_numbers(rows: list[RawRow]) -> bool:
    return sum(kind(cell) == "value" for row in rows for cell in row.cells) > 1


def _rows(book: Any, title: str, most: int | None = None) -> list[RawRow]:
    cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False, nrows=most)
    return [RawRow(line, [_cell(value) for value in row]) for line, row in enumerate(cells, 1)]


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
    return str(value)
