"""Dates as people write them, and their clocks."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

from ..._runs import EPOCH
from ..doubts import NeedsOption
from ..options import Options

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})(?![\d:])(.*)")
_CLOCK = re.compile(
    r"(?:[t, _]+(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*([ap]m)?)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?"
)

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_YEARLESS = re.compile(r"(\d\d)/(\d\d)(\s.*|)")

Where = Callable[[Any], str]  # names the file and line of a row


def parse_dates(
    texts: Sequence[str], options: Options, where: Where
) -> tuple[Float[np.ndarray, " rows"], bool]:
    """Seconds since 1970, and whether they are UTC rather than readings of an unknown clock."""
    day_first = options.day_first
    if _YEARLESS.fullmatch(texts[0]):
        texts = _with_years(texts, options, where)
    if (seconds := _plain_iso(texts)) is not None:
        return seconds, False
    rows: dict[str, int] = {}
    for row, text in enumerate(texts):
        rows.setdefault(text, row)
    if day_first is None:
        day_first = _proven_order(rows, where)
    moments = {}
    for text, row in rows.items():
        try:
            moments[text] = _parse(text, day_first)
        except (ValueError, OverflowError):
            order = {True: " with the day first", False: " with the month first", None: ""}
            raise ValueError(
                f"{where(row)}: {text[:60]!r} is not a date{order[day_first]}. "
                "Write it as 2024-01-31 13:00, with any time zone as +01:00."
            ) from None
    is_utc = moments[texts[0]].tzinfo is not None
    for text, moment in moments.items():
        if (moment.tzinfo is not None) != is_utc:
            raise ValueError(
                f"{where(rows[text])}: of {texts[0]!r} and {text!r}, only one has a time zone. "
                "Give it for all dates or for none."
            )
    epoch = EPOCH.replace(tzinfo=UTC) if is_utc else EPOCH
    seconds = {text: (moment - epoch).total_seconds() for text, moment in moments.items()}
    return np.array([seconds[text] for text in texts]), is_utc


def _plain_iso(texts: Sequence[str]) -> Float[np.ndarray, " rows"] | None:
    """The common case, which NumPy reads ten times as fast."""
    if not _ISO.fullmatch(texts[0]):
        return None
    if len(set(map(len, texts))) > 1:
        return None
    try:
        with warnings.catch_warnings(action="error"):  # it only warns of an offset
            return np.array(texts, "M8[s]").astype(np.int64).astype(np.float64)
    except (ValueError, Warning):
        return None


def from_parts(parts: dict[str, Any], where: Where) -> Float[np.ndarray, " rows"]:
    """Seconds since 1970, from columns of year, month and so on. Hour 24 ends its day."""
    year = parts["year"]
    year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
    month, hour, minute = parts.get("month", 1), parts.get("hour", 0), parts.get("minute", 0)
    if np.max(hour) > 24 and "minute" not in parts:
        hour, minute = np.divmod(hour, 100)  # 1330
    months = np.asarray(12 * (year - 1970) + month - 1, np.int64).astype("M8[M]")
    day = parts.get("day", parts.get("day of year", 1))
    span = np.timedelta64(12 if "day of year" in parts else 1, "M")
    first, beyond = (x.astype("M8[D]").astype(np.int64) for x in (months, months + span))
    seconds = 3600.0 * hour + 60 * minute + parts.get("second", 0)
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (first + day - 1 < beyond)
    is_valid &= (seconds >= 0) & (seconds <= 86400) & (minute <= 60) & (year % 1 == 0)
    for row in np.flatnonzero(~is_valid)[:1]:
        shown = ", ".join(f"{part} {values[row]:g}" for part, values in parts.items())
        raise ValueError(f"{where(row)}: {shown} is not a date. Correct it.")
    return 86400.0 * (first + day - 1) + seconds


def _with_years(texts: Sequence[str], options: Options, where: Where) -> list[str]:
    """Simulators of a typical year write month and day only. A new year begins where they fall."""
    if options.begins is None:
        raise NeedsOption(
            f"{where(0)}: {texts[0]!r} has no year. Set `start` to the runs' first date.",
            begins="2001-01-01",
        )
    year, before, dated = int(options.begins[:4]), int(options.begins[5:7]), []
    for row, text in enumerate(texts):
        if not (parts := _YEARLESS.fullmatch(text)):
            raise ValueError(f"{where(row)}: {text[:60]!r} is not like {texts[0]!r}. Correct it.")
        month, day = (parts[2], parts[1]) if options.day_first else (parts[1], parts[2])
        year, before = year + (before - int(month) > 9), int(month)
        dated.append(f"{year}-{month}-{day} {parts[3].strip()}".strip())
    return dated


def _proven_order(rows: dict[str, int], where: Where) -> bool | None:
    """Day first or not, if some date can be read in one way only."""
    doubtful = None
    for text, row in rows.items():
        if parts := re.match(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d+)", text):
            first, second = int(parts[1]), int(parts[2])
            if len(parts[3]) == 4 and max(first, second) > 12:
                return first > 12
            if doubtful is None and (first != second or len(parts[3]) < 4):
                doubtful = f"{where(row)}: {text!r}"
    if doubtful:
        raise NeedsOption(
            f"{doubtful} may have the day or the month first. Set `day_first` to say which, "
            "or write dates as 2024-01-31.",
            day_first=True,
        )
    return None


def _parse(text: str, day_first: bool | None) -> datetime:
    try:
        return datetime.fromisoformat(f"{text}-01" if len(text) == 7 else text)
    except ValueError:
        text = re.sub(r"^(\d\d)([A-Za-z]{3})(\d{4})", r"\1 \2 \3", text)
    if parts := re.fullmatch(r"(\d{4})(\d\d)(\d\d)[ /](\d\d):?(\d\d.*)", text):
        text = "{}-{}-{} {}:{}".format(*parts.groups())
    date = _DATE.fullmatch(text.casefold())
    clock = date and _CLOCK.fullmatch(date[4])
    if not date or not clock:
        raise ValueError(text)
    first, second, year = date.groups()[:3]
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, year
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month = first, second
    else:
        month, day = first, second
    if month.isalpha():
        (month,) = [str(i) for i, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
    hour, minute, seconds, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    hour, minute = int(hour or 0), int(minute or 0)
    seconds = float((seconds or "0").replace(",", "."))
    if hour * 60 + minute > (779 if half else 1440) or minute > 59 or seconds >= 61:
        raise ValueError(text)
    if half:
        hour = hour % 12 + 12 * (half == "pm")
    moment = datetime(century + int(year), int(month), int(day))
    moment += timedelta(hours=hour, minutes=minute, seconds=seconds)
    if sign:
        moment -= int(f"{sign}1") * timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
    return moment.replace(tzinfo=UTC) if utc or sign else moment


def to_utc(
    seconds: Float[np.ndarray, " rows"], time_zone: str, where: Where
) -> Float[np.ndarray, " rows"]:
    """Readings of a local clock as UTC. The order of the rows tells a repeated hour apart."""
    zone = ZoneInfo(time_zone)
    rows = range(len(seconds)) if seconds[0] <= seconds[-1] else range(len(seconds) - 1, -1, -1)
    result, previous = np.empty(len(seconds)), -np.inf
    for row in rows:
        local = (EPOCH + timedelta(seconds=float(seconds[row]))).replace(tzinfo=zone)
        early, late = local.timestamp(), local.replace(fold=1).timestamp()
        if late < early:
            raise ValueError(
                f"{where(row)}: {local:%Y-%m-%d %H:%M} does not exist in {time_zone}, where the "
                "clocks went forward. For a clock that never changes, set `time_zone` to its "
                "offset, such as 'UTC' or 'Etc/GMT-1' (one hour east)."
            )
        result[row] = previous = early if early > previous else late
    return result


def refuse_clock_change(seconds: Float[np.ndarray, " rows"], where: Where) -> None:
    """An even series that skips one hour on a Sunday night in spring was most likely local."""
    steps = np.diff(seconds)
    if len(steps) < 3 or (usual := np.median(steps)) > 3600:
        return
    for row in np.flatnonzero(steps == usual + 3600):
        skipped = EPOCH + timedelta(seconds=float(seconds[row] + usual))
        if clocks_may_change(float(seconds[row] + usual)):
            raise NeedsOption(
                f"{where(row + 1)}: the hour from {skipped:%Y-%m-%d %H:%M} is absent, as when "
                "clocks go forward. Set `time_zone` to the clock's, such as 'Europe/Zurich', "
                "or to 'UTC' if this is a gap.",
                time_zone="UTC",
            )


def clocks_may_change(seconds: float, months: Sequence[int] = (3, 4, 9, 10)) -> bool:
    moment = EPOCH + timedelta(seconds=float(seconds))
    return moment.weekday() == 6 and moment.month in months and moment.hour <= 3
