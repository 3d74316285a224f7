"""Cutting a long record of forcing into events, and choosing a spread of them for a design."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

LongForcing = Float[np.ndarray, "T k"]

_DRY_SHARE = 0.5  # a series with so many zeros is like rain
_PIECES = 8  # a record too short for the usual length is cut in so many
_MOST_CANDIDATES = 2000
_MOST_PAIRINGS = 200
_LONGER = 8  # a long run over the usual event, and a record that is worth such runs


class Events(NamedTuple):
    """Event `i` is `record[first[i]:last[i]]`.

    Attributes:
        descriptors: for storms their size, intensity and the wetness that their peak meets; for
            periods the mean and the spread of each column.
    """

    first: Int[np.ndarray, " E"]
    last: Int[np.ndarray, " E"]
    descriptors: Float[np.ndarray, "E m"]
    are_storms: bool


def candidate_events(
    record: LongForcing, *, length: int | None = None, hour: float | None = None
) -> Events:
    """The storms of a rain-like record, or overlapping periods of any other.

    Args:
        length: the steps of every event. By default a storm lasts until it has been dry for a
            while, and a period for two weeks of sub-daily steps or a year of longer ones.
        hour: the steps in an hour, if that is known. Periods then begin at one time of day.
    """
    if length is not None and not 2 <= length <= len(record):
        raise ValueError(
            f"An event of {length} steps cannot be cut from a record of {len(record)}. "
            f"Give a `length` of 2 to {len(record)} steps."
        )
    column = _rain_column(record, hour)
    # Daily rain drives stores that remember months, so a single storm would not show them.
    if column is not None and (hour is None or 24 * hour > 1.5):
        storms = _storms(record[:, column], length, hour)
        if len(storms.first):
            return storms
    return _periods(record, length, hour)


def spread_events(events: Events, count: int, seed: int = 0) -> Int[np.ndarray, " count"]:
    """Events that are far apart in their descriptors. None is repeated until all are used."""
    points, rng = _scaled(events), np.random.default_rng(seed)
    chosen: list[int] = []
    while len(chosen) < count:
        distance = np.full(len(points), np.inf)
        # The largest storm is always in, since an emulator extrapolates badly beyond it.
        pick = int(np.argmax(points[:, 0]) if events.are_storms else rng.integers(len(points)))
        for _ in range(min(len(points), count - len(chosen))):
            chosen.append(pick)
            distance = np.minimum(distance, np.linalg.norm(points - points[pick], axis=1) + 1e-9)
            distance[pick] = -1
            pick = int(np.argmax(distance * rng.uniform(0.8, 1, len(points))))
    return np.array(chosen)


def long_periods(
    record: LongForcing, events: Events, count: int, hour: float | None = None, seed: int = 0
) -> list[tuple[int, int]]:
    """The first and last rows of `count` runs that show what is slow, if the record is long enough.

    Of a record of rain they take the wetter periods, since stores that stay empty show nothing.
    """
    usual = int(np.median(events.last - events.first))
    if len(record) < _LONGER * usual:
        return []
    periods = _periods(record, min(_LONGER * usual, len(record) // 2), hour)
    order = np.arange(len(periods.first))
    if events.are_storms:
        depths = periods.descriptors[:, _rain_column(record, hour)]
        order = np.flatnonzero(depths >= np.median(depths))
        periods = Events(periods.first[order], periods.last[order], depths[order, None], True)
    order = spread_events(periods, len(order), seed)
    uses, chosen = np.zeros(len(record)), []
    for _ in range(count):  # of those that overlap the chosen least, the first in that order
        overlap = np.append(0, np.cumsum(uses))
        best = order[np.argmin(overlap[periods.last[order]] - overlap[periods.first[order]])]
        chosen.append((int(periods.first[best]), int(periods.last[best])))
        uses[slice(*chosen[-1])] += 1
    return chosen


def pair_events(
    events: Events, chosen: Int[np.ndarray, " n"], params: Float[np.ndarray, "n d"], seed: int = 0
) -> Int[np.ndarray, " n"]:
    """`chosen` in an order in which no parameter goes along with the weather."""

    def standard(values: np.ndarray) -> np.ndarray:
        return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)

    rng, weather, own = np.random.default_rng(seed), standard(_scaled(events)), standard(params)
    orders = [rng.permutation(chosen) for _ in range(_MOST_PAIRINGS)]
    return min(orders, key=lambda order: float(((own.T @ standard(weather[order])) ** 4).sum()))


def _scaled(events: Events) -> Float[np.ndarray, "E m"]:
    """Roots give large storms, which are rare and matter most, a fair share of the design."""
    values = np.sqrt(events.descriptors) if events.are_storms else events.descriptors
    return (values - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)


def _rain_column(record: LongForcing, hour: float | None) -> int | None:
    """Sunshine and schedules are often zero too, but they come back every day."""

    def is_like_rain(series: np.ndarray) -> bool:
        wet = series > 0
        if series.min() < 0 or not 0 < wet.mean() <= 1 - _DRY_SHARE:
            return False
        day = round(24 * hour) if hour else 0
        again = (wet[day:] & wet[:-day]).sum() / wet.sum() if 1 < day < len(wet) else 0
        return again < 0.6

    columns = [i for i in range(record.shape[1]) if is_like_rain(record[:, i])]
    # Among the many columns of continuous weather, rain is only one more.
    return columns[0] if columns and record.shape[1] - len(columns) <= 2 else None


def _storms(rain: Float[np.ndarray, " T"], length: int | None, hour: float | None) -> Events:
    wet = np.flatnonzero(rain > 0)
    pauses = np.diff(wet) - 1
    dry = max(2, round(12 * hour) if hour else int(np.median(pauses[pauses > 0].tolist() or 4) / 2))
    breaks = np.flatnonzero(pauses >= dry)
    begins, ends = wet[np.append(0, breaks + 1)], wet[np.append(breaks, -1)] + 1
    first = np.maximum(begins - max(1, dry // 12), 0)
    if length is None:
        # The recession belongs to the event, with whatever rain falls into it.
        last = np.minimum(ends + 2 * dry, len(rain))
    else:
        peaks = np.array([a + np.argmax(rain[a:b]) for a, b in zip(begins, ends, strict=True)])
        first = np.unique(np.minimum(np.maximum(first, peaks - length // 2), len(rain) - length))
        last = first + length

    def describe(storm: np.ndarray) -> Any:
        return storm.sum(), storm.max(), storm[: np.argmax(storm)].sum()

    descriptors = np.array([describe(rain[a:b]) for a, b in zip(first, last, strict=True)])
    kept = np.sort(np.argsort(-descriptors[:, 0], kind="stable")[:_MOST_CANDIDATES])
    return Events(first[kept], last[kept], descriptors[kept], True)


def _periods(record: LongForcing, length: int | None, hour: float | None) -> Events:
    day = max(1, round(24 * hour)) if hour else 1
    if length is None:
        usual = 336 if not hour else 14 * day if day > 1 else round(365 * 24 * hour)
        length = min(len(record), max(2, day, min(usual, len(record) // _PIECES // day * day)))
    stride = day * max(1, length // 16 // day, len(record) // day // _MOST_CANDIDATES)
    first = np.arange(0, len(record) - length + 1, stride)
    periods = (record[begin : begin + length] for begin in first)
    descriptors = np.array([np.append(x.mean(axis=0), x.std(axis=0)) for x in periods])
    return Events(first, first + length, descriptors, False)
