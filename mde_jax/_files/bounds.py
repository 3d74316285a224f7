"""Tables of bounds, with each parameter's scale or levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import MAX_PARAMETERS, as_names, require_at_most
from .._runs import (
    BoundsRow,
    as_levels,
    as_rows,
    as_scale,
    bare,
    declared,
    is_category,
    split_scale,
)
from .options import DEFAULTS, Options
from .parameters import label_column, load_table, number_columns, pick, row_labels
from .tables.cells import kind
from .tables.headings import LOWER_WORDS, PARAMETER_WORDS, UPPER_WORDS
from .tables.table import RawTable


def read_bounds(
    source: Any, names: Sequence[str] | None = None, *, options: Options = DEFAULTS
) -> tuple[tuple[str, ...], list[BoundsRow]]:
    """Parameter names, and their rows as `design` takes them. With `names`, those in that order."""
    return bounds_in(bounds_table(source, options), names)


def bounds_table(source: Any, options: Options) -> RawTable:
    found, rows = as_rows(source) if isinstance(source, Mapping | list | tuple) else (None, [])
    is_columns = bool(_sides(found or ())) or "bounds" in (found or ())
    if is_columns or not any(is_category(row) or split_scale(row)[1] for row in rows):
        return load_table(source, "bounds", options)
    space = declared(source)
    lower, upper = np.where(space.categorical, np.nan, space.bounds.T)
    scales = [split_scale(row)[1] or "" if not is_category(row) else "" for row in rows]
    columns = {"lower": lower, "upper": upper, "scale": scales}
    columns |= {"levels": ["|".join(texts) for texts in space.levels]}
    columns |= {"name": found} if found else {}
    return RawTable(
        "`bounds`", list(columns), list(columns.values()), range(1, len(rows) + 1), options
    )


def levels_in(table: RawTable) -> dict[str, tuple[str, ...]]:
    """Of the categories that a table of bounds declares."""
    if _column(table, "levels") is None:
        return {}
    return {name: row for name, row in zip(*bounds_in(table), strict=True) if is_category(row)}


def bounds_in(
    table: RawTable, names: Sequence[str] | None = None
) -> tuple[tuple[str, ...], list[BoundsRow]]:
    table, scales, levels = _without_kinds(table)
    label = label_column(table, PARAMETER_WORDS, ())
    found = None if label is None else row_labels(table, label)
    if levels and all(levels):
        rows, places = list(levels), [""] * len(levels)
    else:
        found, pairs, places = _pairs(table, label, found)
        rows = [tuple(pair) for pair in pairs.tolist()]
        for row in np.flatnonzero(pairs[:, 0] > pairs[:, 1])[:1]:
            raise ValueError(
                f"{places[row]}: the bounds run from {pairs[row, 0]:g} to {pairs[row, 1]:g}; "
                "swap them."
            )
    for row, name in enumerate(as_names(found, len(rows), table.source, "param")):
        try:
            if levels and levels[row]:
                rows[row] = levels[row]
            elif scales and scales[row]:
                rows[row] = (*rows[row], as_scale(scales[row], name))
                declared({name: rows[row]})
        except ValueError as error:
            raise ValueError(f"{places[row]}: {error}") from None
    rows = [rows[place] for place in pick(table, names, found, len(rows))]
    require_at_most(len(rows), MAX_PARAMETERS, f"parameters in {table.source}", "Vary fewer.")
    return as_names(names or found, len(rows), table.source, "param"), rows


def _pairs(
    table: RawTable, label: int | None, found: list[str] | None
) -> tuple[list[str] | None, np.ndarray, list[str]]:
    """The parameters' names, their (lower, upper), and where each stands."""
    columns = number_columns(table, label, (), quiet=True)
    if found and (rows := _sides(found)) and not _sides(table.header or []):
        values = np.stack([table.numbers(column)[rows] for column in columns])
        found = [table.name(column) for column in columns] if table.header else None
        return found, values, [table.where(rows[0], column) for column in columns]
    columns = _sides(table.header or []) or columns
    if len(columns) != 2:
        raise ValueError(
            f"{table.source} has {len(columns)} columns of numbers. "
            "Give the columns name, lower and upper."
        )
    values = np.stack([table.numbers(column) for column in columns], axis=1)
    return found, values, [table.where(row) for row in range(len(values))]


def _column(table: RawTable, word: str) -> int | None:
    """One that holds numbers means something else, such as a parameter of that name."""
    words = {word, word + "s", word.removesuffix("s")}
    for column in [i for i, name in enumerate(table.header or []) if bare(name) in words]:
        if not any(kind(text) == "value" for text in table.texts(column)):
            return column
    return None


def _without_kinds(table: RawTable) -> tuple[RawTable, list[str], list[tuple[str, ...]]]:
    """The names and numbers alone, with zeros for the categories; the scales; and the levels."""
    scale, level = _column(table, "scale"), _column(table, "levels")
    scales, cells = (
        [] if i is None else ["" if kind(x) == "gap" else x for x in table.texts(i)]
        for i in (scale, level)
    )
    kept = [i for i in range(len(table.columns)) if i not in (scale, level)]
    if len(kept) in (0, len(table.columns)):
        return table, [], []
    columns, levels = list(table.columns), []
    for row, cell in enumerate(cells):
        try:
            levels.append(as_levels(cell, "this row"))
        except ValueError as error:
            raise ValueError(f"{table.where(row, level)}: {error}") from None
        if len(levels[-1]) == 1 and set(cell) & set(",;"):
            raise ValueError(f"{table.where(row, level)}: put bars between levels: clay|sand|loam.")
    for side in _sides(table.header or []) if any(levels) else ():
        for row, text in enumerate(table.texts(side)):
            if levels[row] and kind(text) != "gap":
                raise ValueError(
                    f"{table.where(row, side)}: a category has levels, and no lower or upper. "
                    "Leave one or the other empty."
                )
        given = columns[side].tolist() if isinstance(columns[side], np.ndarray) else columns[side]
        columns[side] = [0.0 if own else cell for own, cell in zip(levels, given, strict=True)]
    header, columns = [table.name(i) for i in kept], [columns[i] for i in kept]
    return replace(table, header=header, columns=columns, units=()), scales, levels


def _sides(names: Sequence[str]) -> list[int]:
    words = [bare(name) for name in names]
    lower = [i for i, word in enumerate(words) if word in LOWER_WORDS]
    upper = [i for i, word in enumerate(words) if word in UPPER_WORDS]
    return lower + upper if len(lower) == len(upper) == 1 else []
