"""Tables in long form with a column for the place, turned into a column for each output."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base import MAX_VALUES, require_at_most
from ..._runs import bare, unit_in, without_unit
from .arrays import SMALLER
from .cells import CodedCells, to_text
from .headings import (
    PLACE_WORDS,
    RUN_WORDS,
    STATION_WORDS,
    VARIABLE_WORDS,
    axis_columns,
    date_part,
    is_bookkeeping,
    split_unit,
    time_rank,
)
from .table import RawTable

Codes = Int[np.ndarray, " rows"]
Point = tuple[float, float]


class OutputLabel(NamedTuple):
    name: str | int
    unit: str = ""
    is_aside: bool = False
    alias: str = ""  # "depth J1", where the only quantity leaves the name as "J1"
    point: Point | None = None


class ByPlace(NamedTuple):
    """`keys` has a row for each run and time, and `values` a column for each of those rows."""

    keys: RawTable
    run: int | None
    times: list[int]  # the columns of `keys` that may hold the time
    labels: list[OutputLabel]
    values: Float[np.ndarray, "p keys"]


class _Roles(NamedTuple):
    run: int | None
    times: list[int]
    place: int
    variable: int | None
    unit: int | None


def by_place(table: RawTable) -> ByPlace | None:
    """None unless a column of places is what tells the rows of one time apart."""
    if (roles := _roles(table)) is None:
        return None
    keys, first_keys = _combined(table, [roles.run, *roles.times])
    outputs, first = _combined(table, [roles.variable, roles.place])
    axes = axis_columns(table.header or [])
    if not (axes and roles.variable is not None and table.name(roles.place) == "place"):
        rows = len(_combined(table, [roles.variable], keys)[1])
        if rows == len(keys) or len(_combined(table, [roles.place])[1]) == 1:
            return None
    points = axes and _points(table, axes, outputs, first)
    taken = {*roles.times, roles.run, roles.place, roles.variable, roles.unit}
    taken |= set(axes if axes and points is not None else ())
    others = [c for c in range(len(table.columns)) if c not in taken and table.name(c)]
    words = [column for column in others if table.is_text(column)]
    numbers = [column for column in others if column not in words]
    size = len(first_keys) * len(first) * len(numbers)
    require_at_most(size, MAX_VALUES, f"values in {table.source}", SMALLER)
    labels, blocks = [], []
    for column, own in zip(numbers, _labels(table, roles, numbers, first, points), strict=True):
        block = _spread(table, column, outputs, keys)
        is_there = np.flatnonzero(~np.isnan(block).all(axis=1))  # a link has no node's depth
        labels += [own[index] for index in is_there]
        blocks.append(block[is_there])
    if not labels:
        raise ValueError(f"{table.source} has places and times, but no values. Add a column.")
    kept = [column for column in (roles.run, *roles.times, *words) if column is not None]
    has_run = roles.run is not None
    times = list(range(has_run, has_run + len(roles.times)))
    part = _part(table, kept, first_keys)
    return ByPlace(part, 0 if has_run else None, times, labels, np.concatenate(blocks))


def _roles(table: RawTable) -> _Roles | None:
    names = [bare(name) for name in table.header or ()]

    def column_of(words: Any) -> int | None:
        return next((column for column, name in enumerate(names) if name in words), None)

    run = column_of(RUN_WORDS - {"id"})
    # Stations without runs each keep their own times, as series of their own.
    place = column_of(PLACE_WORDS if run is None else PLACE_WORDS | STATION_WORDS)
    if place is None:
        return None
    ranks = [time_rank(name) for name in table.header or ()]
    has_year = any(date_part(name) == "year" for name in names)
    times = [c for c, rank in enumerate(ranks) if rank > 1 or (has_year and date_part(names[c]))]
    times = times or [column for column, rank in enumerate(ranks) if rank][:1]
    variable, unit = (
        column if column is not None and table.is_text(column) else None
        for column in (column_of(VARIABLE_WORDS - {"name"}), column_of({"unit", "units"}))
    )
    cells = table.columns[place]
    is_quantity = isinstance(cells, np.ndarray) and (cells[:100] % 1).any()
    return _Roles(run, times, place, variable, unit) if times and not is_quantity else None


def _combined(
    table: RawTable, columns: Sequence[int | None], codes: Codes | None = None
) -> tuple[Codes, Int[np.ndarray, " _"]]:
    """A number for each row that tells its cells in `columns`, and each number's first row."""
    import pandas as pd

    codes = np.zeros(len(table.lines), np.int64) if codes is None else codes
    for cells in (table.columns[column] for column in columns if column is not None):
        if isinstance(cells, CodedCells):
            own, distinct = cells.codes, cells.distinct
        else:
            kind = None if isinstance(cells, np.ndarray) else object
            own, distinct = pd.factorize(np.asarray(cells, kind), use_na_sentinel=False)
        if distinct.dtype == object:  # spaces around a name do not count
            own = pd.factorize(np.array(list(map(to_text, distinct)), object))[0][own]
        codes = np.asarray(pd.factorize(codes * len(distinct) + own)[0])
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _part(table: RawTable, columns: list[int], rows: Int[np.ndarray, " _"]) -> RawTable:
    def taken(cells: Any) -> Any:
        return cells[rows] if isinstance(cells, np.ndarray) else [cells[i] for i in rows.tolist()]

    return replace(
        table,
        header=[table.name(column) for column in columns],
        columns=[taken(table.columns[column]) for column in columns],
        lines=taken(table.lines),
        units=[table.units[column] for column in columns] if table.units else (),
        options=replace(table.options, decimal=table.decimal),  # as the whole table shows it
    )


def _points(
    table: RawTable, axes: tuple[int, int], outputs: Codes, first: Int[np.ndarray, " p"]
) -> list[Point | None] | None:
    """None if they change with time, and so are outputs themselves."""
    parts = []
    for column in axes:
        values = table.numbers(column, gaps=True, codes=False)
        known, own = ~np.isnan(values), np.full(len(first), np.nan)
        own[outputs[known]] = values[known]
        if (own[outputs[known]] != values[known]).any():
            return None
        parts.append(own)
    return as_points(np.stack(parts, axis=1))


def as_points(coordinates: Float[np.ndarray, "p 2"]) -> list[Point | None]:
    return [(x, y) if np.isfinite(x + y) else None for x, y in coordinates.tolist()]


def _labels(
    table: RawTable,
    roles: _Roles,
    numbers: list[int],
    first: Int[np.ndarray, " p"],
    points: list[Point | None] | None,
) -> list[list[OutputLabel]]:
    """For each of the columns `numbers`, those of its outputs."""
    places, variables, units = (
        [""] * len(first) if column is None else _part(table, [column], first).texts(0)
        for column in (roles.place, roles.variable, roles.unit)
    )
    stems = [f"{x} {place}".strip() for x, place in zip(variables, places, strict=True)]
    if "" in stems:
        where = table.where(int(first[stems.index("")]), roles.place)
        raise ValueError(f"{where}: the name is empty. Name every row.")
    asides = [is_bookkeeping(table.name(column), False) for column in numbers]
    labels = []
    for column, is_aside in zip(numbers, asides, strict=True):
        heading, unit = split_unit(table.name(column))
        unit = unit or (table.units[column] if table.units else "") or unit_in(heading)
        quantity = without_unit(heading) if unit == unit_in(heading) else heading
        if quantity.casefold().partition("_")[0] == "value":  # or value_lower
            names = aliases = [stem + quantity[len("value") :] for stem in stems]
        else:
            aliases = [f"{quantity} {stem}" for stem in stems]
            names = stems if asides.count(False) == 1 and not is_aside else aliases
        rows = zip(names, units, aliases, points or [None] * len(first), strict=True)
        labels.append([OutputLabel(a, b or unit, is_aside, c, d) for a, b, c, d in rows])
    return labels


def _spread(table: RawTable, column: int, outputs: Codes, keys: Codes) -> Float[np.ndarray, "p _"]:
    values = table.numbers(column, gaps=True)
    rows = np.flatnonzero(~np.isnan(values))
    block = np.full((outputs.max() + 1, keys.max() + 1), np.nan)
    cells = outputs[rows] * block.shape[1] + keys[rows]
    np.put(block, cells, values[rows])
    for index in np.flatnonzero(block.take(cells) != values[rows])[:1]:
        early, *_, late = rows[cells == cells[index]].tolist()
        raise ValueError(
            f"{table.where(late, column)}: this place and time are already at "
            f"{table.where(early)}. Keep one of the two."
        )
    return block
