"""The time axis of a set of runs, and putting any file's times on it."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

from .arrays import cells
from .cells import kind
from .dates import EPOCH
from .options import SECONDS, Options
from .stamps import Stamps, read_stamps
from .table import Table


class Timeline(Protocol):
    """The part of `Runs` that places other files in time."""

    @property
    def times(self) -> Any: ...
    @property
    def start(self) -> float: ...
    @property
    def time_unit(self) -> str | None: ...
    @property
    def time_origin(self) -> str | None: ...


@dataclass(frozen=True)
class Axis:
    unit: str | None = None
    origin: datetime | None = None

    @classmethod
    def of(cls, runs: Timeline) -> "Axis":
        origin = datetime.fromisoformat(runs.time_origin) if runs.time_origin else None
        return cls(runs.time_unit, origin)

    @classmethod
    def from_moment(cls, seconds: float, like: Stamps, unit: str | None) -> "Axis":
        origin = EPOCH + timedelta(seconds=float(seconds))
        if like.is_utc:
            zone = ZoneInfo(like.options.time_zone) if like.options.time_zone else UTC
            # By way of text, to keep the offset of that moment and lose the zone's changes.
            origin = datetime.fromisoformat(origin.replace(tzinfo=UTC).astimezone(zone).isoformat())
        return cls(unit, origin)

    def place(self, stamps: Stamps) -> Float[np.ndarray, " rows"]:
        """The times of `stamps`, increasing, in this axis' unit and from its origin."""
        values, _ = stamps.in_order
        if not stamps.is_dated:
            if self.origin and not stamps.unit:
                _refuse_serials(values, self.origin, stamps)
            unit = stamps.unit or stamps.options.time_unit
            if unit and self.unit and unit != self.unit:
                return values * SECONDS[unit] / SECONDS[self.unit]
            return values
        if self.origin is None or self.unit is None:
            raise ValueError(
                f"{stamps.where(0)} has a date, but the runs' times are plain numbers. Use one "
                "kind in both, or read the runs with `start` as the date of time 0 and `time_unit`."
            )
        origin, zone = self.origin, stamps.options.time_zone
        if origin.tzinfo is None and zone:
            origin = origin.replace(tzinfo=ZoneInfo(zone))
        if (origin.tzinfo is not None) != stamps.is_utc:
            raise ValueError(
                f"{stamps.where(0)}: this date has {'a' if stamps.is_utc else 'no'} time zone, "
                "unlike the runs' dates. Set `time_zone` to that of the dates that have none."
            )
        zero = origin.timestamp() if origin.tzinfo else (origin - EPOCH).total_seconds()
        return np.round(values - zero, 6) / SECONDS[self.unit]

    def step_beyond(self, last: float, before: float) -> float:
        """One more step, from `before` through `last`. Calendar months stay whole."""
        if self.origin and self.unit:
            seconds = SECONDS[self.unit]
            near, far = (self.origin + timedelta(seconds=t * seconds) for t in (last, before))
            for shift in (timedelta(0), timedelta(days=1)):  # first days of months, or last days
                a, b = near + shift, far + shift
                if a.day == b.day == 1 and a.time() == b.time():
                    months = 2 * (12 * a.year + a.month) - (12 * b.year + b.month) - 1
                    beyond = a.replace(year=months // 12, month=months % 12 + 1) - shift
                    return (beyond - self.origin).total_seconds() / seconds
        return float(2 * last - before)

    def dates(self, times: Any) -> list[str]:
        """ISO 8601, no finer than the times need."""
        assert self.origin is not None and self.unit is not None
        seconds = np.round(np.asarray(times, np.float64) * SECONDS[self.unit], 6).tolist()
        moments = [self.origin + timedelta(seconds=second) for second in seconds]
        texts = [moment.isoformat() for moment in moments]
        if all(text.endswith("T00:00:00") for text in texts):
            return [text[:10] for text in texts]
        return texts

    def show(self, time: float) -> str:
        return self.dates([time])[0] if self.origin and self.unit else f"{time:.10g}"


def _refuse_serials(values: Float[np.ndarray, " rows"], origin: datetime, stamps: Stamps) -> None:
    """A spreadsheet saves an unformatted date as days since 1899-12-30."""
    serial = (origin.replace(tzinfo=None) - datetime(1899, 12, 30)).days
    if abs(values[0] - serial) < 3660 and np.ptp(values) < values[0] / 2:
        raise ValueError(
            f"{stamps.where(stamps.in_order[1][0])}: {values[0]:.10g} looks like a spreadsheet's "
            "number for a date. Format the column as dates or, if it is the time since the "
            "start, put its unit in the heading: 'time (min)'."
        )


def option_stamps(value: Any, name: str, options: Options) -> Stamps:
    """Numbers or dates that the user passed as an option."""
    column = cells(np.atleast_1d(np.asarray(value)))
    is_one = name == "start"
    is_shaped = np.ndim(column) == 1 and (len(column) == 1 if is_one else len(column) > 0)
    if not is_shaped or any(kind(cell) != "value" for cell in column):
        wanted = "a number or a date" if is_one else "a list of numbers or dates"
        raise ValueError(f"`{name}` is {value!r:.60}; give {wanted}.")
    rows, plain = range(1, len(column) + 1), replace(options, time_unit=None)
    return read_stamps(Table(f"`{name}`", None, [column], rows, plain, line_word="value"), 0)
