"""What the times of a series mean, and the only conversions between such meanings."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

from .._base import as_numbers, import_extra

Times = Float[np.ndarray, " _"]

SECONDS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}
EPOCH = datetime(1970, 1, 1)

_LENGTHS = SECONDS | {"us": 1e-6, "ms": 1e-3, "weeks": 7 * 86400.0, "years": 365.25 * 86400}
_UNITS = {
    word: words.split()[0]
    for words in (
        "us µs μs microsecond microseconds",
        "ms msec millisecond milliseconds",
        "s sec secs second seconds",
        "min mins minute minutes",
        "h hr hrs hour hours",
        "d day days",
        "weeks week",
        "months month",
        "years year yr yrs",
    )
    for word in words.split()
}
_CALENDARS = {
    name: names.split()[0]
    for names in (
        "standard gregorian proleptic_gregorian",
        "noleap 365_day",
        "all_leap 366_day",
        "360_day",
        "julian",
    )
    for name in names.split()
}
_SINCE_EPOCH = "seconds since 1970-01-01"
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")


def unit_named(word: str) -> str | None:
    """The unit of time that "hrs" or "Minutes" stands for."""
    return _UNITS.get(word.casefold())


@dataclass(frozen=True)
class Clock:
    """What is not known is None, and is then taken to agree with any other clock.

    Attributes:
        origin: the moment of time zero in ISO 8601. Its offset, if it has one, is the zone.
        calendar: as the CF conventions name it.
        stamp: whether a value is an instant, or covers the interval that starts or ends then.
    """

    unit: str | None = None
    origin: str | None = None
    calendar: str = "standard"
    stamp: Literal["instant", "start", "end"] = "instant"

    def __post_init__(self) -> None:
        if (calendar := _CALENDARS.get(str(self.calendar).lower())) is None:
            raise ValueError(f"The calendar {self.calendar!r} is not one of {list(_CALENDARS)}.")
        object.__setattr__(self, "calendar", calendar)

    @classmethod
    def of_dates(cls, has_zone: bool = False, calendar: str = "standard") -> "Clock":
        """Seconds since 1970, in UTC or on a clock whose zone is not known."""
        return cls("s", EPOCH.isoformat() + "+00:00" * has_zone, calendar)

    @property
    def seconds(self) -> float | None:
        """The length of the unit."""
        return _LENGTHS.get(unit_named(self.unit or "") or "")

    @property
    def is_dated(self) -> bool:
        return bool(self.origin and self.seconds)

    @property
    def zone(self) -> tzinfo | None:
        return self._zero().tzinfo if self.origin else None

    @property
    def heading(self) -> str:
        """For a column of these times as numbers: "time (min since 2024-01-31T00:00:00)"."""
        since = f" since {self.origin}" if self.is_dated else ""
        calendar = f", {self.calendar}" if since and self.calendar != "standard" else ""
        return f"time ({self.unit}{since}{calendar})" if self.unit else "time"

    def convert(self, times: Any, source: "Clock", zone: str | tzinfo | None = None) -> Times:
        """`times` of `source` on this clock. `zone` is that of an origin without an offset.

        Between calendars a date keeps its name, and is NaN if this calendar lacks it.
        """
        times, ours, theirs = np.asarray(times, np.float64), self.seconds, source.seconds
        if not (ours and theirs):
            units = {unit_named(unit) or unit for unit in (self.unit, source.unit) if unit}
            if len(units) > 1:
                raise ValueError(
                    f"Times in {source.unit} cannot be converted to {self.unit}. Use one unit."
                )
            return times
        if not (self.origin and source.origin):
            return times if ours == theirs else times * theirs / ours
        if self.calendar != source.calendar:
            return self._by_date(source, times)
        zeros = [self._zero(), source._zero()]
        if (self.zone is None) != (source.zone is None):
            if zone is None:
                raise ValueError(
                    "Some dates have a time zone and others have none. "
                    "Set `time_zone` to that of the dates that have none."
                )
            zeros = [zero.replace(tzinfo=zero.tzinfo or _zone(zone)) for zero in zeros]
        shift = (zeros[1] - zeros[0]).total_seconds()
        if shift == 0 and ours == theirs:
            return times
        return np.round(times * theirs + shift, 6) / ours

    def place(self, times: Any, argument: str = "times", source: "Clock | None" = None) -> Times:
        """Numbers as they are; durations and dates, of NumPy, pandas or cftime, converted."""
        is_named = (
            source is not None
        )  # a heading's unit is no reason to refuse, unlike a duration's
        values, source = (times, source) if source else as_times(times, argument)
        if source.is_dated and not self.is_dated:
            raise ValueError(
                f"`{argument}` has dates, but the runs' times are plain numbers. Give numbers, or "
                "give the runs `time_origin` and `time_unit`."
            )
        if source.unit and not self.unit and not is_named:
            raise ValueError(
                f"`{argument}` has durations, but the runs' times have no unit. Give numbers, or "
                "give the runs `time_unit`."
            )
        if source.is_dated and (self.zone is None) != (source.zone is None):
            raise ValueError(
                f"`{argument}` has dates {'with' if source.zone else 'without'} a time zone, "
                f"unlike the runs, which begin at {self.origin}. Localise them in the same way."
            )
        return self.convert(values, source)

    def counted_from(self, time: float, unit: str | None, zone: str | None = None) -> "Clock":
        """A clock in `unit` whose zero is at `time`, shown in `zone` if this one has a zone."""
        moment = self._moment(time)
        if zone and self.zone:
            moment = moment.astimezone(ZoneInfo(zone))
        return replace(self, unit=unit, origin=moment.isoformat())

    def edges(self, times: Times) -> Times:
        """Of the intervals that `times` stamp. The open one is as long as its neighbour."""
        if self.stamp == "start":
            return np.append(times, self.step_beyond(times[-1], times[-2]))
        return np.append(self.step_beyond(times[0], times[1]), times)

    def step_beyond(self, last: float, before: float) -> float:
        """One more step, from `before` through `last`. Calendar months stay whole."""
        if self.is_dated and self.seconds:
            for shift in (timedelta(0), timedelta(days=1)):  # first days of months, or last days
                a, b = self._moment(last) + shift, self._moment(before) + shift
                if a.day == b.day == 1 and (a.hour, a.minute) == (b.hour, b.minute):
                    months = 2 * (12 * a.year + a.month) - (12 * b.year + b.month) - 1
                    if months != 12 * a.year + a.month - 1:
                        beyond = a.replace(year=months // 12, month=months % 12 + 1) - shift
                        return (beyond - self._zero()).total_seconds() / self.seconds
        return float(2 * last - before)

    def datetimes(self, times: Any) -> Any:
        """NumPy's dates, as the origin's own clock reads. Only for the standard calendar."""
        micro = np.round(np.asarray(times, np.float64) * (self.seconds or 1) * 1e6)
        return np.datetime64(self._zero().replace(tzinfo=None), "us") + micro.astype("m8[us]")

    def dates(self, times: Any) -> list[str]:
        """ISO 8601, no finer than the times need."""
        if self.calendar != "standard":
            texts = [self._moment(time).isoformat() for time in times]
        else:
            offset = self._zero().replace(microsecond=0).isoformat()[19:]
            texts = np.datetime_as_string(self.datetimes(times)).tolist()
            texts = [text.removesuffix(".000000") + offset for text in texts]
        if all(text.endswith("T00:00:00") for text in texts):
            return [text[:10] for text in texts]
        return texts

    def show(self, time: float) -> str:
        return self.dates([time])[0] if self.is_dated else self.duration(time)

    def duration(self, length: float) -> str:
        return f"{length:.10g} {self.unit or ''}".strip()

    def _zero(self) -> Any:
        try:
            if self.calendar == "standard":
                zero = datetime.fromisoformat(self.origin or "")
                offset = zero.utcoffset()
                return zero if offset is None else zero.replace(tzinfo=timezone(offset))
            return _model_date(self.origin or "", self.calendar)
        except ValueError:
            raise ValueError(
                f"`time_origin` is {self.origin!r}; give a date such as '2024-01-31T00:00'."
            ) from None

    def _moment(self, time: float) -> Any:
        return self._zero() + timedelta(seconds=round(float(time) * (self.seconds or 1), 6))

    def _by_date(self, source: "Clock", times: Times) -> Times:
        if "360_day" in (self.calendar, source.calendar):
            raise ValueError(
                f"Dates of the {source.calendar} calendar have no match in the {self.calendar} "
                "calendar. Use one calendar in all files."
            )
        zero, result = self._zero(), np.full(times.shape, np.nan)
        for index, time in np.ndenumerate(times):
            moment = source._moment(time)
            parts = ("year", "month", "day", "hour", "minute", "second", "microsecond")
            try:
                own = zero.replace(**{part: getattr(moment, part) for part in parts})
            except ValueError:
                continue
            result[index] = (own - zero).total_seconds() / (self.seconds or 1)
        return result


def unit_for(step: float) -> str:
    """The unit in which to count dates that are `step` seconds apart."""
    return next((unit for unit, seconds in SECONDS.items() if step >= 0.95 * seconds), "s")


def as_times(times: Any, argument: str) -> tuple[Times, Clock]:
    """Numbers, durations or dates of any library, as numbers and their clock."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        utc = np.asarray(times.to_numpy(dtype="datetime64[us]"))
        return as_times(utc, argument)[0], Clock.of_dates(has_zone=True)
    if hasattr(times, "to_timestamp") and hasattr(times, "freqstr"):  # pandas' periods
        times = times.to_timestamp()
    values = np.asarray(times)
    first: Any = values.flat[0] if values.size else None
    if values.dtype.kind in "OU":
        if getattr(first, "calendar", None):
            cftime, clock = import_extra("cftime", "netcdf"), Clock.of_dates(False, first.calendar)
            return np.asarray(cftime.date2num(values, _SINCE_EPOCH, first.calendar), float), clock
        if isinstance(first, str) and _ISO.match(first):
            values = np.vectorize(datetime.fromisoformat, [object])(values)
            first = values.flat[0]
        if getattr(first, "tzinfo", None):
            utc = np.vectorize(lambda x: x.astimezone(UTC).replace(tzinfo=None), [object])(values)
            return as_times(utc, argument)[0], Clock.of_dates(has_zone=True)
        if hasattr(first, "year") or isinstance(first, timedelta):
            values = values.astype("M8[us]" if hasattr(first, "year") else "m8[us]")
    if values.dtype.kind == "M":
        return (values - np.datetime64(EPOCH)) / np.timedelta64(1, "s"), Clock.of_dates()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), Clock("s")
    return as_numbers(values, argument), Clock()


def _zone(zone: str | tzinfo) -> tzinfo:
    return ZoneInfo(zone) if isinstance(zone, str) else zone


def _model_date(text: str, calendar: str) -> Any:
    if not (parts := _ISO.fullmatch(text)):
        raise ValueError(text)
    *whole, seconds = (float(part or 0) for part in parts.groups())
    date = import_extra("cftime", "netcdf").datetime(*map(int, whole), calendar=calendar)
    return date + timedelta(seconds=seconds)
