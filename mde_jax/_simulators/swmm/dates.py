"""Running a model over another period, with all that follows the calendar kept in its place."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np

from .model import Cell, Edits, Model, is_date, read_date
from .placing import linked_text

SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)

_PATTERNS = {
    "MONTHLY": ("season",),
    "DAILY": ("weekday", "weekend"),
    "HOURLY": ("hour",),
    "WEEKEND": ("hour", "weekend"),
}
_RULES = {"CLOCKTIME": "hour", "DAY": "weekday", "MONTH": "season", "DAYOFYEAR": "season"}


def moment_lines(which: str, moment: datetime) -> list[str]:
    return [f"{which}_DATE {moment:%m/%d/%Y}", f"{which}_TIME {moment:%H:%M:%S}"]


def elapsed(seconds: int) -> str:
    return f"{seconds // 3_600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def last_report(start: datetime, seconds: int, step: timedelta) -> datetime:
    """The first reporting time that a run of `seconds` does not outlast."""
    end = start + math.ceil(seconds * SECOND / step) * step
    # The engine rounds the duration down from fractions of days, which can cost the last report.
    begun, ended = (moment - moment.replace(hour=0, minute=0, second=0) for moment in (start, end))
    days = (end.date() - start.date()).days
    duration = days * (_DAY / SECOND) + (ended / _DAY - begun / _DAY) * (_DAY / SECOND)
    return end + SECOND * (duration < (end - start) / SECOND)


def started_at(model: Model, start: datetime, end: datetime) -> Edits:
    """For a run from `start`, which is not the model's own.

    The engine counts a series without dates, a tidal curve and a climate file from the start. In
    the model's own period they stay where they were. Elsewhere they begin with the run.
    """
    edits = Edits({}, ["[OPTIONS]", *moment_lines("START", start)])
    edits.lines.extend(moment_lines("REPORT_START", start))
    own = model.moment("START")
    if own < start < model.moment("END"):
        edits = edits.then(_dated_series(model)).then(_tides(model, start, end))
        for row in model.rows("TEMPERATURE"):
            if row[0].text.upper() == "FILE" and row[2:] and is_date(row[2].text):
                first = read_date(row[2].text) + (start.date() - own.date())
                edits.cells[row[2]] = f"{first:%m/%d/%Y}"
    return edits


def calendar_of(model: Model) -> tuple[str, ...]:
    """What of the clock the model follows; see `calendar_names`."""
    users = [*model.rows("DWF"), *model.rows("INFLOWS"), *model.rows("AQUIFERS")]
    used = {cell.text.upper() for row in users for cell in row[2:]}
    kinds: set[str] = set()
    for row in model.rows("PATTERNS"):
        if row[0].text.upper() in used and row[1:]:
            kinds.update(_PATTERNS.get(row[1].text.upper(), ()))
    for row in model.rows("CONTROLS"):
        words = [cell.text.upper() for cell in row]
        kinds.update(_RULES[word] for word in words if word in _RULES and "SIMULATION" in words)
    if any(row[2:] and row[2].text.upper() == "TIDAL" for row in model.rows("OUTFALLS")):
        kinds.add("hour")
    evaporation = {row[0].text.upper() for row in model.rows("EVAPORATION")}
    months = {row[1].text.upper() for row in model.rows("HYDROGRAPHS") if row[2:]} - {"ALL"}
    adjusted = any(len({x.text for x in row[1:]}) > 1 for row in model.rows("ADJUSTMENTS"))
    if evaporation & {"MONTHLY", "FILE", "TEMPERATURE", "RECOVERY"} or months or adjusted:
        kinds.add("season")
    if model.rows("SNOWPACKS"):
        kinds.add("season")
    return tuple(sorted(kinds))


def series_outside(model: Model, start: datetime, end: datetime) -> list[tuple[str, str]]:
    """The nodes whose inflow or stage is a dated series that misses this period, and its name."""
    users = [(row[0].text, row[2].text) for row in model.rows("INFLOWS") if row[2:]]
    users += [(row[0].text, row[3].text) for row in model.rows("OUTFALLS") if row[3:]]
    days: dict[str, list[datetime]] = {}
    for row in model.rows("TIMESERIES"):
        dated = [read_date(cell.text) for cell in row[1:] if is_date(cell.text)]
        days.setdefault(row[0].text.upper(), []).extend(dated)
    return [
        (node, name)
        for node, name in users
        if len(own := days.get(name.upper(), [])) > 1
        and (max(own) + _DAY < start or min(own) > end)
    ]


def _dated_series(model: Model) -> Edits:
    """Gives a date to each time that comes before the first date of its series."""
    edits, has_date = Edits({}, ["[TIMESERIES]"]), set()
    origin = model.moment("START")

    def dated(text: str) -> str:
        return f"{origin + model.duration(text):%m/%d/%Y %H:%M:%S}"

    for name, *cells in model.rows("TIMESERIES"):
        if name.text.upper() in has_date:
            continue
        words = [cell.text for cell in cells]
        if words[1:] and words[0].upper() == "FILE":
            rows = [re.split(r"[\s,]+", row) for row in _rows_of(linked_text(model, cells[1]))]
            if rows and not is_date(rows[0][0]):
                edits.cells[name] = ";"
                count = next((i for i, row in enumerate(rows) if is_date(row[0])), len(rows))
                rows[:count] = [[dated(row[0]), *row[1:]] for row in rows[:count]]
                edits.lines.extend(" ".join([name.text, *row]) for row in rows)
            continue
        for cell in _times_before_a_date(cells):
            edits.cells[cell] = dated(cell.text)
        if any(map(is_date, words)):
            has_date.add(name.text.upper())
    return edits


def _rows_of(text: str) -> list[str]:
    return [row for line in text.splitlines() if (row := line.partition(";")[0].strip())]


def _times_before_a_date(cells: Sequence[Cell]) -> Iterator[Cell]:
    for cell in cells[::2]:
        if is_date(cell.text):
            return
        yield cell


def _tides(model: Model, start: datetime, end: datetime) -> Edits:
    """Each tidal curve as a series, day after day from the model's own start."""
    edits, own = Edits({}, ["[TIMESERIES]"]), model.moment("START")
    for number, row in enumerate(model.rows("OUTFALLS"), 1):
        if len(row) < 4 or row[2].text.upper() != "TIDAL":
            continue
        curve = [x[1:] for x in model.rows("CURVES") if x[0].text.upper() == row[3].text.upper()]
        numbers = [float(x.text) for cells in curve for x in cells if x.text.upper() != "TIDAL"]
        hours, stages = np.reshape(numbers, (-1, 2)).T
        seconds = np.round(3600 * (hours - hours[0]))
        day = np.append(seconds[seconds < 86_399], 86_399)
        name = f"mde-jax-tide{number}"
        for count in range((start - own).days, (end - own).days + 2):
            for second, stage in zip(day, np.interp(day, seconds, stages), strict=True):
                moment = own + count * _DAY + int(second) * SECOND
                edits.lines.append(f"{name} {moment:%m/%d/%Y %H:%M:%S} {stage:.10g}")
        edits.cells.update({row[2]: "TIMESERIES", row[3]: name})
    return edits
