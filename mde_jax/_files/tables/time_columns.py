"""Finding the columns of a table that hold its time, and reading them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._runs import Clock, bare
from ..options import Options
from .arrays import cells
from .cells import is_date, kind, to_text
from .dates import from_parts, parse_dates
from .headings import clock_of, date_part, time_rank, time_unit_of, words_of
from .stamps import Stamps, Times
from .table import RawTable

_DURATION = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_COMPACT = re.compile(r"(1[89]|2[012])\d\d(\d{2,4}|\d{6}|\d{8}|\d{10})")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_RANGES = ((1800, 2299), (1, 12), (1, 31), (0, 24), (0, 60))
_HOURS_EAST = {
    **{"UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "AST": -4},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10},
}


def find_stamps(table: RawTable, candidates: list[int]) -> tuple[Stamps, list[int]]:
    """The times of a table, and the columns that they take up."""
    dates = [
        c for c in candidates if is_date(table.columns[c][0]) or _compact(table, c) is not None
    ]
    clocks = [c for c in dates if re.match(r"\d+:\d\d", to_text(table.columns[c][0]))]
    days = [column for column in dates if column not in clocks]
    parts = _named_parts(table, candidates) if table.header else _unnamed_parts(table, candidates)
    counters = [column for column in candidates if time_rank(table.name(column)) == 3]
    if not days and (found := _from_parts(table, parts, clocks)):
        stamps, used = found
    else:
        best = max(candidates, key=lambda column: (time_rank(table.name(column)), column in dates))
        rank = time_rank(table.name(best))
        if days and (rank < 3 or best not in days) and not _counts_time(table, best, days[0]):
            best = days[0]
        elif rank == 1 and not _is_monotonic(table.numbers(best, gaps=True)):
            best, rank = candidates[0], 0  # that T is a temperature
        stamps, used = _with_time_of_day(table, best, parts, clocks, counters)
        if not (rank or stamps.is_dated or table.header is None or _is_monotonic(stamps.raw)):
            raise ValueError(
                f"{table.source} has no column of times: {table.name(best)!r} does not increase. "
                "Add one with the heading 'time'."
            )
    return _with_zone_column(table, stamps), [*used, *dates, *counters]


def read_stamps(table: RawTable, column: int) -> Stamps:
    cells, name = table.columns[column], table.name(column)
    if _DURATION.fullmatch(to_text(cells[0])):
        return Stamps(_durations(table, column), table.where, table.options, Clock("s"))
    if is_date(cells[0]) or is_date(cells[-1]):
        stamps = _dated(table, *parse_dates(table.texts(column), table.options, table.where))
    elif (seconds := _compact(table, column)) is not None:
        stamps = _dated(table, seconds)
    else:
        clock = clock_of(name) if time_rank(name) else Clock()
        if not clock.unit and table.units:
            clock = clock_of(f"time ({table.units[column].strip('()[]')})")
        stamps = Stamps(table.numbers(column), table.where, table.options, clock)
    if {"end", "ende", "ending"} & set(words_of(name)):
        return replace(stamps, written=replace(stamps.written, stamp="end"))
    return stamps


def option_stamps(value: Any, name: str, options: Options) -> Stamps:
    """Numbers or dates that the user passed as an option."""
    column = cells(np.atleast_1d(np.asarray(value)))
    is_one = name == "start"
    is_shaped = np.ndim(column) == 1 and (len(column) == 1 if is_one else len(column) > 0)
    if not is_shaped or any(kind(cell) != "value" for cell in column):
        wanted = "a number or a date" if is_one else "a list of numbers or dates"
        raise ValueError(f"`{name}` is {value!r:.60}; give {wanted}.")
    rows, plain = range(1, len(column) + 1), replace(options, time_unit=None)
    return read_stamps(
        RawTable(f"`{name}`", ["number"], [column], rows, plain, line_word="value"), 0
    )


def _dated(table: RawTable, seconds: Times, has_zone: bool = False) -> Stamps:
    return Stamps(seconds, table.where, table.options, Clock.of_dates(has_zone), True)


def _counts_time(table: RawTable, column: int, day: int) -> bool:
    """Whether a column called time is the time itself, and not the time of day beside a date."""
    first = table.columns[column][0]
    if time_rank(table.name(column)) < 3 or kind(first) != "value" or is_date(first):
        return False
    return column < day and _is_monotonic(table.numbers(column, gaps=True))


def _compact(table: RawTable, column: int) -> Times | None:
    """Dates written as one number, such as 20240131 or 2024013123, if every row is one."""
    name, first = table.name(column), to_text(table.columns[column][0])
    if not _COMPACT.fullmatch(first) or time_unit_of(name):
        return None
    is_date_word = bool(re.search(r"dat[eu]|yyyy|month", name, re.IGNORECASE))
    if not (is_date_word or (len(first) >= 8 and (time_rank(name) or not name or column == 0))):
        return None
    texts = table.texts(column)
    if any(len(text) != len(first) or not text.isdigit() for text in texts):
        if len(first) >= 8 and is_date_word:
            row = [len(text) == len(first) and text.isdigit() for text in texts].index(False)
            raise ValueError(f"{table.where(row, column)}: {texts[row][:60]!r} is not a date.")
        return None
    number, digits = np.array(texts, np.int64), len(first)
    if digits == 7:
        parts = {"year": number // 1000, "day of year": number % 1000}
    else:
        pairs = zip(_PARTS[1:], range(digits - 6, -1, -2), strict=False)
        parts = {"year": number // 10 ** (digits - 4)} | {
            p: number // 10**k % 100 for p, k in pairs
        }
    try:
        return from_parts(parts, table.where)
    except ValueError:
        if digits == 8 and is_date_word:
            raise
        return None


def _named_parts(table: RawTable, candidates: list[int]) -> dict[str, int]:
    parts: dict[str, int] = {}
    for column in candidates:
        part = date_part(table.name(column))
        if part == "mm":  # the month, unless that has been seen
            part = "minute" if "month" in parts else "month"
        if part and kind(table.columns[column][0]) == "value":
            parts.setdefault(part, column)
    return parts


def _unnamed_parts(table: RawTable, candidates: list[int]) -> dict[str, int]:
    """Neighbouring columns of whole numbers that can only be year, month and day."""

    def fits(column: int, part: int) -> bool:
        if column not in candidates[:-1] or not to_text(table.columns[column][0]).isdigit():
            return False
        low, high = _RANGES[part]
        return all(x.isdigit() and low <= int(x) <= high for x in set(table.texts(column)))

    for first in candidates[:3]:
        if all(fits(first + part, part) for part in range(3)):
            count, is_gauge_file = 3, first > 0 and candidates[-1] == first + 5
            while count < 5 and fits(first + count, count):
                so_far = set(zip(*table.columns[first : first + count], strict=True))
                is_constant = len(set(table.columns[first + count])) == 1
                if not (is_gauge_file or is_constant or len(so_far) < len(table.lines)):
                    break
                count += 1
            return dict(zip(_PARTS, range(first, first + count), strict=False))
    return {}


def _from_parts(
    table: RawTable, parts: dict[str, int], clocks: list[int]
) -> tuple[Stamps, list[int]] | None:
    if "year" not in parts or not {"month", "day", "day of year"} & set(parts):
        return None
    if "month" not in parts and "day" in parts:
        parts = {"day of year" if part == "day" else part: c for part, c in parts.items()}
    numbers = {part: table.numbers(column) for part, column in parts.items()}
    if numbers["year"].min() < 1000 and not {"month", "day"} <= set(parts):
        return None  # years of a simulation
    if "month" in parts and "day" in parts:
        numbers.pop("day of year", None)
    seconds = from_parts(numbers, table.where)
    if clocks and "hour" not in parts:
        seconds += _durations(table, clocks[0], is_time_of_day=True)
    return _dated(table, seconds), list(parts.values())


def _with_time_of_day(
    table: RawTable, column: int, parts: dict[str, int], clocks: list[int], counters: list[int]
) -> tuple[Stamps, list[int]]:
    """The times in `column`. Beside plain days, another column may hold the hour."""
    first = _without_midnight(to_text(table.columns[column][0]))
    if clocks and column not in clocks and is_date(first) and ":" not in first:
        pairs = zip(table.texts(column), table.texts(clocks[0]), strict=True)
        texts = [f"{_without_midnight(day)} {clock}" for day, clock in pairs]
        return _dated(table, *parse_dates(texts, table.options, table.where)), [column]
    stamps = read_stamps(table, column)
    if not stamps.is_dated or (stamps.raw % 86400).any():
        return stamps, [column]
    if clocks:
        return replace(stamps, raw=stamps.raw + _durations(table, clocks[0], True)), [column]
    parts = {part: c for part, c in parts.items() if part in _PARTS[3:]}
    if len(np.unique(stamps.raw)) < len(stamps.raw):
        for other in counters:
            first = table.columns[other][0]
            if other != column and kind(first) == "value" and not is_date(first):
                parts.setdefault("hour", other)
    elif "hour" not in parts or bare(table.name(parts["hour"])) in ("hr", "h"):
        parts = {}  # in a daily table, HR is as likely the humidity
    if "hour" not in parts:
        return stamps, [column]
    numbers = {part: table.numbers(c) for part, c in parts.items()}
    hours = from_parts({"year": np.full(len(stamps.raw), 1970)} | numbers, table.where)
    return replace(stamps, raw=stamps.raw + hours), [column, *parts.values()]


def _with_zone_column(table: RawTable, stamps: Stamps) -> Stamps:
    """Agencies write summer and winter time in one file, and name it on each row."""
    for column, name in enumerate(table.header or ()):
        if bare(name) in ("tz", "tzcd", "zone", "timezone") and stamps.is_dated:
            texts = table.texts(column)
            is_needed = len(set(texts)) > 1 or table.options.time_zone
            if is_needed and set(texts) <= set(_HOURS_EAST) and not stamps.written.zone:
                east = 3600.0 * np.array([_HOURS_EAST[text] for text in texts])
                return _dated(table, stamps.raw - east, has_zone=True)
    return stamps


def _is_monotonic(values: Times) -> bool:
    steps = np.diff(values)
    if 2 * np.count_nonzero(steps) > len(steps):
        steps = steps[steps != 0]  # a solver writes a time twice at an event
    return bool((steps > 0).all() or (steps < 0).all())


def _without_midnight(date: str) -> str:
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", date)


def _durations(table: RawTable, column: int, is_time_of_day: bool = False) -> Times:
    seconds = []
    for row, text in enumerate(table.texts(column)):
        if not (parts := _DURATION.fullmatch(text)):
            raise ValueError(f"{table.where(row, column)}: {text!r} is not a time such as 13:30.")
        seconds.append(3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3] or 0))
        if row and not is_time_of_day and seconds[-1] < min(seconds[-2], seconds[0]):
            raise ValueError(f"{table.where(row, column)}: the clock starts again. Add the dates.")
    return np.array(seconds)
