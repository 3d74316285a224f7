"""A table that sorts the elements of a model into groups."""

import csv
from pathlib import Path

from .._base import require_at_most
from .._runs import bare
from .options import Options
from .tables.table import MAX_TABLE_BYTES
from .tables.text import decode_text


def read_groups(source: str, options: Options) -> dict[str, list[str]]:
    """The names in the first column, by their cell in the column "group"."""
    path = Path(source)
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", "Check the path.")
    lines = decode_text(path, options.encoding)[0].lstrip("\ufeff").splitlines()
    for separator in ",;\t|":
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
        for place, row in enumerate(rows):
            if "group" in (header := [bare(cell) for cell in row[1:]]):
                return _grouped(rows[place + 1 :], 1 + header.index("group"), path)
    raise ValueError(f"{path} needs a header: a column of names, and then one called 'group'.")


def _grouped(rows: list[list[str]], column: int, path: Path) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for row in rows:
        if len(row) > column and row[0] and row[column]:
            groups.setdefault(row[column], []).append(row[0])
    if not groups:
        raise ValueError(f"{path} names no group. Fill it in.")
    return groups
