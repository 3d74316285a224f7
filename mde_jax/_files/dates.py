"""Dates as people write them, and their clocks."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

EPOCH = datetime(1970, 1, 1)

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})(?![\d:])(.*)")
_CLOCK = re.compile(
    r"(?:[t, _]+(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*([ap]m)?)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?"
)

Where = Callable[[Any], str]  # names the file and line of a row


def parse_dates(
    texts: Sequence[str], day_first: bool | None, where: Where
) -> tuple[Float[np.ndarray, " rows"], bool]:
    """Seconds since 1970, and whether they are UTC rather than readings of an unknown clock."""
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
        raise ValueError(
            f"{doubtful} may have the day or the month first. Set `day_first` to say which, "
            "or write dates as 2024-01-31."
        )
    return None


def _parse(text: str, day_first: bool | None) -> datetime:
    try:
        return datetime.fromisoformat(f"{text}-01" if len(text) == 7 else text)
    except ValueError:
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
        if skipped.weekday() == 6 and skipped.month in (3, 4, 9, 10) and skipped.hour <= 3:
            raise ValueError(
                f"{where(row + 1)}: the hour from {skipped:%Y-%m-%d %H:%M} is absent, as when "
                "clocks go forward. Set `time_zone` to the clock's, such as 'Europe/Zurich', "
                "or to 'UTC' if this is a gap."
            )
