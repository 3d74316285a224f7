"""Time series out of any layout: a column per run, a row per run, long form or arrays."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._base import warn
from ..._runs import Clock, bare, conversion, listed, match, row_lengths, unit_in
from ..options import Options
from ..pest import ensemble_table
from ..sources import load
from ..tables.arrays import Arrays, cells
from ..tables.cells import is_date, kind, to_text
from ..tables.headings import (
    CORNER,
    RUN_WORDS,
    STATION_WORDS,
    VARIABLE_WORDS,
    is_bookkeeping,
    split_unit,
    time_rank,
)
from ..tables.places import ByPlace, OutputLabel, Point, as_points, by_place
from ..tables.stamps import Stamps, Times, without_repeats
from ..tables.table import RawTable, blank_gap_codes, rows_in_doubt
from ..tables.time_columns import find_stamps, read_stamps

_UNNAMED = ("", "outputs", "forcing", "value", "values", "arr_0", "__xarray_dataarray_variable__")


class SourceSeries(NamedTuple):
    """One variable in one run. An int stands for a name that the source lacks: its position."""

    run: Any  # a name or a position; None if the source does not tell runs apart
    name: str | int
    stamps: Stamps
    column: Times | ValueError  # in the order of the rows; a fault counts only if it is used
    source: str
    unit: str = ""
    is_aside: bool = False  # a flag or a station's number, which is read only if asked for
    is_title: bool = False  # `name` is that of a whole table, and no heading
    heading: str = ""  # its own, where `name` is that of its sheet
    alias: str = ""  # its quantity and its place, where `name` is the place alone
    point: Point | None = None

    @property
    def values(self) -> Times:
        if isinstance(self.column, ValueError):
            raise self.column
        return self.column

    def on(self, clock: Clock) -> tuple[Times, Times]:
        """Times and values, in the order of time."""
        times, rows = self.stamps.on(clock)
        return times, self.values[rows]

    def in_unit(self, unit: str, summed_over: str | None = None) -> "SourceSeries":
        """Converted, if it names a unit of its own."""
        if not (self.unit and unit) or self.unit == unit:
            return self
        times, rows = self.stamps.in_order
        lengths = row_lengths(times, are_ends=self.stamps.interval_stamp == "end")
        seconds = lengths[np.argsort(rows)] * (self.stamps.clock.seconds or 0)
        how = {"seconds": seconds, "summed_over": summed_over}
        change = conversion(self.unit, unit, str(self.name), self.source, **how)
        return self._replace(column=change(self.values), unit=unit)


def read_series(
    source: Any, role: str, runs: Sequence[str], options: Options
) -> list[SourceSeries]:
    """Every series in one source. `runs` only helps to recognise the column of run names.

    The role "run" is that of outputs which a simulator has just written.
    """
    data = load(source, "outputs" if role == "run" else role, options)
    if role == "outputs" and isinstance(data, RawTable):
        data = ensemble_table(data, runs)
    series = (
        _from_table(data, runs, role)
        if isinstance(data, RawTable)
        else _from_arrays(data, role, options)
    )
    if not series:
        raise ValueError(f"{data.source} needs a column of times and a column of values. Add one.")
    seen = set()
    for item in series:
        if (item.run, item.name) in seen:
            twice = item.run if isinstance(item.name, int) else item.name
            raise ValueError(f"{data.source} has {twice!r} twice. Rename or delete one.")
        seen.add((item.run, item.name))
    return series


def _from_table(table: RawTable, runs: Sequence[str], role: str) -> list[SourceSeries]:
    if found := by_place(table):
        return _from_places(found)
    corner, _, title = table.name(0).partition(CORNER)
    if title := title if time_rank(corner) else "":
        table = replace(table, header=[corner, *(table.header or [])[1:]])
    columns = list(range(len(table.columns)))
    run = None if title else _run_column(table, runs)
    has_time = any(time_rank(name) for name in table.header or ())
    if run is not None and not has_time and (by_row := _row_per_run(table, run, runs)):
        return by_row
    words = [column for column in columns if column != run and table.is_text(column)]
    columns = [column for column in columns if column != run and column not in words]
    if table.header and not table.name(0) and any(map(time_rank, table.header)):
        columns = [column for column in columns if column]  # pandas' row numbers
    if not columns:
        return []
    for column in words:
        if time_rank(table.name(column)) == 3 and not any(is_date(x[0]) for x in table.columns):
            read_stamps(table, column)  # names the first cell at fault
    stamps, used = find_stamps(table, columns)
    columns = [column for column in columns if column not in used]
    variable = _variable_column(table, words, columns)
    # A run whose cells all say "error" must not vanish as a column of remarks.
    named = match(runs, table.header or [])
    for column in words:
        if column in named:
            table.numbers(column)
    if used[0] in named and not has_time:
        raise ValueError(f"{table.source} has no column of times. Add one with the heading 'time'.")
    station = _station_column(table, words, columns) if run is None is variable else None
    columns = [column for column in columns if column != station]
    if table.header is None and run is None and variable is None:
        _require_order(table, stamps)
    values = {column: _numbers(table, column) for column in columns}
    asides = [c for c in columns if c not in named and _is_aside(table, c, values[c], used[0])]
    data = [column for column in columns if column not in asides]
    headings = {column: split_unit(table.name(column)) for column in columns}
    unit_of = cache(unit_in)
    read = [x for column in data if isinstance(x := values[column], np.ndarray)]
    series = []
    for (owner, name), rows in _groups(
        table, run, variable if station is None else station
    ).items():
        rows = without_repeats(stamps, rows, read, is_solver=role == "run")
        own = stamps if len(rows) == len(stamps.raw) else stamps.take(rows)
        for place, column in enumerate(data if variable is not None else data + asides):
            heading, unit = headings[column]
            run_name, label = owner, heading or place
            if title:
                run_name, (label, unit) = table.name(column), split_unit(title)
            elif name is not None and len(data) == 1 and column in data:
                label = name
            elif station is not None:
                label = f"{name} {label}"
            elif name is not None:  # time, variable, then a column per run
                run_name, label = label, name
            unit = unit or (table.units[column] if table.units else "") or unit_of(str(label))
            cut = x if isinstance(x := values[column], ValueError) else x[rows]
            marks = column in asides, bool(title)
            series.append(SourceSeries(run_name, label, own, cut, table.source, unit, *marks))
    return series


def _numbers(table: RawTable, column: int) -> Times | ValueError:
    try:
        return table.numbers(column, gaps=True)
    except ValueError as error:
        return error


def _is_aside(table: RawTable, column: int, values: Times | ValueError, time: int) -> bool:
    if not table.header:  # a station's number, ahead of the date
        return column < time and len(set(table.columns[column])) == 1
    is_constant = isinstance(values, np.ndarray) and bool((values == values[0]).all())
    if not is_bookkeeping(table.name(column), is_constant):
        return False
    return isinstance(values, ValueError) or not (np.nan_to_num(values) % 1).any()


def _station_column(table: RawTable, words: list[int], numbers: list[int]) -> int | None:
    """The column that tells several stations in one file apart."""
    for column in sorted([*words, *numbers]):
        is_station = bare(table.name(column)) in STATION_WORDS
        if is_station or (table.header is None and column == 0 and column in words):
            return column if len(set(table.columns[column])) > 1 else None
    return None


def _run_column(table: RawTable, runs: Sequence[str]) -> int | None:
    taken = set(match(runs, table.header or []))
    for column in range(len(table.columns)):
        if bare(table.name(column)) in RUN_WORDS - {"id"} and column not in taken:
            return column
    for column in range(len(table.columns)):
        if bare(table.name(column)) == "id" or table.is_text(column):
            found = match(runs, list(dict.fromkeys(table.texts(column))))
            if any(place is not None for place in found):
                return column
    return None


def _variable_column(table: RawTable, words: list[int], numbers: list[int]) -> int | None:
    has_station = any(bare(name) in STATION_WORDS for name in table.header or ())
    for column in words:
        if bare(table.name(column)) in VARIABLE_WORDS - {"name" * has_station}:
            return column
    if len(words) == len(numbers) == 1 and bare(table.name(numbers[0])) in ("value", ""):
        return words[0] if table.header is None and words[0] < numbers[0] else None
    return None


def _groups(
    table: RawTable, run: int | None, variable: int | None
) -> dict[tuple[str | None, str | None], np.ndarray]:
    count = len(table.lines)
    if run is None and variable is None:
        return {(None, None): np.arange(count)}
    labels = []
    for column in (run, variable):
        texts = [None] * count if column is None else table.texts(column)
        if "" in texts:
            row = texts.index("")  # pyright: ignore[reportArgumentType]
            raise ValueError(f"{table.where(row, column)}: the name is empty. Name every row.")
        labels.append(texts)
    groups = defaultdict(list)
    for row, pair in enumerate(zip(*labels, strict=True)):
        groups[pair].append(row)
    return {pair: np.array(rows) for pair, rows in groups.items()}


def _require_order(table: RawTable, stamps: Stamps) -> None:
    steps = np.diff(stamps.raw)
    if not stamps.is_dated and (steps < 0).any() and (steps > 0).any():
        raise ValueError(
            f"{table.where(int(np.argmax(steps < 0)) + 1)}: with no header the first column is "
            "taken for time, but it falls here. Add a header that names 'time' and the rest."
        )


def _row_per_run(table: RawTable, run: int, runs: Sequence[str]) -> list[SourceSeries] | None:
    """Runs down the side and times across the top; None if the top holds no times."""
    if table.header is None:
        labels = table.texts(run)
        if len(set(labels)) < len(labels):
            return None
        if match(labels[:1], runs) != [None]:
            raise ValueError(f"{table.source} has a row per run, but no times. Add them on top.")
        header = [table.texts(column)[0] for column in range(len(table.columns))]
        rest = [column[1:] for column in table.columns]
        table = replace(table, header=header, columns=rest, lines=table.lines[1:])
    headings = [re.sub(r"(?i)^(time|t|x)[ _=]*(?=\d)", "", name) for name in table.header or ()]
    columns = [i for i, name in enumerate(headings) if i != run and kind(name) == "value"]
    if not columns:
        if any(is_date(cells[0]) for cells in table.columns):
            return None
        raise ValueError(
            f"{table.source} names runs but no times. Add a column 'time', "
            "or put the times in the header for a row per run."
        )
    others = [i for i in range(len(headings)) if i != run and i not in columns]
    variable = _variable_column(table, [i for i in others if table.is_text(i)], columns)
    for column in others:
        if not table.is_text(column) and (column != 0 or headings[column]):
            place = f"{table.source}: the heading {headings[column]!r} of column {column + 1}"
            if kind(headings[column]) == "gap" or columns[0] < column < columns[-1]:
                raise ValueError(f"{place} is not a time. Correct it.")
            warn(f"{place} is not a time, so the column was left out.")
    # A row of the data settles the decimal mark of the header too.
    top = [[headings[i] for i in columns], *(table.columns[i][:1] for i in columns)]
    numbers = [i + 1 for i in columns]
    stamps = read_stamps(
        RawTable(table.source, None, top, numbers, table.options, (), "heading"), 0
    )
    values = np.stack([table.numbers(column, gaps=True) for column in columns], axis=1)
    return [
        SourceSeries(run_name, name or 0, stamps, values[row], table.source)
        for (run_name, name), rows in _groups(table, run, variable).items()
        for row in rows
    ]


def _from_arrays(data: Arrays, role: str, options: Options) -> list[SourceSeries]:
    found = {name: item for name, item in data.variables.items() if "time" in item.dims}
    if "time" not in data.labels or not len(data.labels["time"]) or not found:
        raise ValueError(
            f"{data.source} has no series with times. Give the values a coordinate 'time', "
            "or an array 'times' beside them."
        )
    role = "outputs" if role == "run" else role
    if role in found:
        found = {role: found[role]}
    elif role == "outputs" and any(len(item.dims) > 1 for item in found.values()):
        found = {name: item for name, item in found.items() if len(item.dims) > 1}
    if (stamps := data.stamps) is None:
        times = cells(data.labels["time"])
        rows = range(1, len(times) + 1)
        stamps = read_stamps(
            RawTable(data.source, ["number"], [times], rows, options, (), "step"), 0
        )
    if data.is_per_step:
        stamps = replace(stamps, written=replace(stamps.written, stamp="end"))
    series = []
    for name, item in found.items():
        dims, values = item.dims, item.values
        own = stamps if item.is_instant or data.ends is None else data.ends
        extra = [dim for dim in dims if dim not in ("run", "time")]
        if len(extra) > 1 or len(set(dims)) < len(dims) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"{data.source}: {name!r} is {values.dtype} over {listed(dims)}. Give numbers over "
                "'time', with 'run' and at most one more dimension."
            )
        order = [dims.index(dim) for dim in ("run", *extra, "time") if dim in dims]
        count = values.shape[dims.index("run")] if "run" in dims else 1
        cube = values.transpose(order).reshape(count, -1, len(stamps.raw))
        run_names = (data.names("run") or range(count)) if "run" in dims else [None]
        labels = _labels(data, name, extra, cube.shape[1], is_alone=len(found) == 1)
        for run, block in zip(run_names, cube, strict=True):
            block = np.asarray(block, np.float64)
            columns: list[Times | ValueError] = list(block)
            for row in rows_in_doubt(block, options):
                try:
                    columns[row] = blank_gap_codes(block[row], options, stamps.where)
                except ValueError as error:
                    columns[row] = error
            series += _labelled(run, labels, own, columns, data.source)
    return series


def _labels(
    data: Arrays, name: str, extra: list[str], count: int, is_alone: bool
) -> list[OutputLabel]:
    """Of the `count` outputs that the variable `name` holds along its `extra` dimension."""
    item = data.variables[name]
    places = [] if item.places is None else [to_text(cell) for cell in cells(item.places)]
    names: Sequence[str | int] = places or (extra and data.names(extra[0])) or range(count)
    aliases = [f"{name} {label}" if extra else name for label in names]
    if item.pattern and extra:
        names = [str(label).join(item.pattern.rsplit("*", 1)) for label in names]
    elif item.pattern:
        names = [item.pattern]
    elif name not in _UNNAMED and not (is_alone and extra):
        names = aliases
    points = [None] * count
    if item.coordinates is not None:
        if item.coordinates.shape != (count, 2) or item.coordinates.dtype.kind not in "fiu":
            raise ValueError(f"{data.source}: give `coordinates` as ({count}, 2) numbers.")
        points = as_points(item.coordinates)
    labels = []
    for label, alias, point in zip(names, aliases, points, strict=True):
        label, unit = split_unit(label) if isinstance(label, str) else (label, "")
        unit = unit or item.unit or unit_in(str(label))
        labels.append(OutputLabel(label, unit, item.is_flag, alias, point))
    return labels


def _labelled(
    run: Any, labels: list[OutputLabel], stamps: Stamps, rows: Any, source: str
) -> list[SourceSeries]:
    return [
        SourceSeries(run, name, stamps, row, source, unit, is_aside, False, "", alias, point)
        for (name, unit, is_aside, alias, point), row in zip(labels, rows, strict=True)
    ]


def _from_places(found: ByPlace) -> list[SourceSeries]:
    stamps, series = find_stamps(found.keys, found.times)[0], []
    for (run, _), rows in _groups(found.keys, found.run, None).items():
        block = found.values.take(rows, axis=1)
        series += _labelled(run, found.labels, stamps.take(rows), block, found.keys.source)
    return series
