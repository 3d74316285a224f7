"""A column of times as a file gives it: numbers, durations or dates."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from .._runs import bare
from .cells import is_date, to_text
from .dates import Where, parse_dates, refuse_clock_change, to_utc
from .headings import time_rank, time_unit_of
from .options import Options
from .table import Table

_DURATION = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")


@dataclass(frozen=True, eq=False)
class Stamps:
    raw: Float[np.ndarray, " rows"]  # for dates, seconds since 1970 on the file's clock
    where: Where
    options: Options
    unit: str | None = None
    is_dated: bool = False
    has_offsets: bool = False

    def take(self, rows: Int[np.ndarray, " some"]) -> "Stamps":
        return replace(self, raw=self.raw[rows], where=lambda row: self.where(rows[row]))

    @property
    def is_utc(self) -> bool:
        return self.has_offsets or (self.is_dated and self.options.time_zone is not None)

    @cached_property
    def in_order(self) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """The times, increasing, and the row that each is on."""
        values, zone = self.raw, self.options.time_zone
        if self.is_dated and not self.has_offsets and zone:
            values = to_utc(values, zone, self.where)
        rows = np.argsort(values, kind="stable")
        values, is_local = values[rows], self.is_dated and not self.is_utc
        for index in np.flatnonzero(np.diff(values) == 0)[:1]:
            hint = " If the clocks went back, set `time_zone`." if is_local else ""
            raise ValueError(
                f"{self.where(rows[index + 1])}: this time is already at "
                f"{self.where(rows[index])}. Keep one of the two.{hint}"
            )
        if is_local:
            refuse_clock_change(values, lambda index: self.where(rows[index]))
        return values, rows


def read_stamps(table: Table, column: int) -> Stamps:
    cells, options = table.columns[column], table.options

    def where(row: int) -> str:
        return table.where(row)

    first = to_text(cells[0])
    is_compact = bare(table.name(column)).startswith("dat") and re.fullmatch(r"[12]\d{7}", first)
    if _DURATION.fullmatch(first):
        return Stamps(_durations(table, column), where, options, "s")
    if is_compact or is_date(cells[0]) or is_date(cells[-1]):
        seconds, has_offsets = parse_dates(table.texts(column), options.day_first, where)
        return Stamps(seconds, where, options, "s", True, has_offsets)
    unit = time_unit_of(table.name(column)) if time_rank(table.name(column)) else None
    unit = unit or (time_unit_of(table.units[column]) if table.units else None)
    return Stamps(table.numbers(column), where, options, unit)


def find_stamps(table: Table, candidates: list[int]) -> tuple[Stamps, list[int]]:
    """The times of a table, and the columns that they take up."""
    words = {bare(table.name(column)): column for column in reversed(candidates)}
    dates = [column for column in candidates if is_date(table.columns[column][0])]
    clocks = [c for c in dates if re.match(r"\d+:\d\d", to_text(table.columns[c][0]))]
    days = [column for column in dates if column not in clocks]
    if days and clocks and ":" not in _without_midnight(to_text(table.columns[days[0]][0])):
        pairs = zip(table.texts(days[0]), table.texts(clocks[0]), strict=True)
        texts = [f"{_without_midnight(day)} {clock}" for day, clock in pairs]
        return _from_texts(table, texts), [days[0], clocks[0]]
    if not days and {"year", "month", "day"} <= set(words):
        used = [words[word] for word in ("year", "month", "day", "hour", "minute") if word in words]
        parts = [table.numbers(column).astype(int) for column in used]
        layout = "{:04}-{:02}-{:02} {:02}:{:02}"
        return _from_texts(
            table, [layout.format(*row, 0, 0) for row in zip(*parts, strict=True)]
        ), used
    best = max(candidates, key=lambda column: (time_rank(table.name(column)), column in dates))
    rank = time_rank(table.name(best))
    if rank < 3 and days:
        best = days[0]
    elif rank == 1 and not _is_monotonic(table.numbers(best, gaps=True)):
        best, rank = candidates[0], 0  # that T is a temperature
    stamps = read_stamps(table, best)
    if not (rank or stamps.is_dated or table.header is None or _is_monotonic(stamps.raw)):
        raise ValueError(
            f"{table.source} has no column of times: {table.name(best)!r} does not increase. "
            "Add one with the heading 'time'."
        )
    others = [column for column in dates if column != best]
    counters = [c for c in candidates if c != best and time_rank(table.name(c)) == 3]
    return stamps, [best, *others, *counters]


def _is_monotonic(values: Float[np.ndarray, " rows"]) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _without_midnight(date: str) -> str:
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", date)


def _from_texts(table: Table, texts: list[str]) -> Stamps:
    seconds, has_offsets = parse_dates(texts, table.options.day_first, table.where)
    return Stamps(seconds, table.where, table.options, "s", True, has_offsets)


def _durations(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    seconds = []
    for row, text in enumerate(table.texts(column)):
        if not (parts := _DURATION.fullmatch(text)):
            raise ValueError(f"{table.where(row, column)}: {text!r} is not a time such as 13:30.")
        seconds.append(3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3] or 0))
        if row and seconds[-1] < seconds[-2] and seconds[-1] < seconds[0]:
            raise ValueError(f"{table.where(row, column)}: the clock starts again. Add the dates.")
    return np.array(seconds)
