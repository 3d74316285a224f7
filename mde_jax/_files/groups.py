"""A table that sorts the elements of a model into groups."""

from typing import Any

from .._runs import bare
from .options import Options
from .parameters import load_table


def read_groups(source: Any, options: Options) -> dict[str, list[str]]:
    """The names in the first column, by their cell in the column "group"."""
    table = load_table(source, "groups", options)
    header = [bare(name) for name in table.header or ()]
    if "group" not in header[1:]:
        raise ValueError(f"{table.source} needs a header: a column of names, and one 'group'.")
    groups: dict[str, list[str]] = {}
    for name, group in zip(table.texts(0), table.texts(header.index("group", 1)), strict=True):
        if name and group:
            groups.setdefault(group, []).append(name)
    if not groups:
        raise ValueError(f"{table.source} names no group. Fill it in.")
    return groups
