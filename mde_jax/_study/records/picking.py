"""Choosing a study's events from a record, and giving one to each run of its design."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._files import ForcingRecord, ForcingRecords
from ..._runs import Events, pair_events, spread_events
from ..plan import Listed, Picking
from .weather import Weather

_DRIZZLE = 0.05  # of the largest storm's total
_SPARSE = 0.25  # of the values per step in the best measured event
_HELD_BACK_EVERY = 3


def pick_events(
    weather: Weather, measured: np.ndarray | None, picking: Picking, seed: int, gaps: Any = ()
) -> list[Listed]:
    """Measured events that differ much and do not overlap, in the order of time.

    None touches one of the `gaps`. There is none if only dry weather was measured.
    """
    found = weather.candidates(picking.length)
    if measured is not None:
        found = _only(found, _are_measured(weather, found, measured))
    if not len(found.first):
        return []
    for begin, end in gaps:
        found = _only(
            found, (weather.edges[found.last] <= begin) | (weather.edges[found.first] >= end)
        )
        if not len(found.first):
            raise ValueError(
                f"Every event touches a gap in the forcing, such as that from "
                f"{weather.clock.show(begin)}. Fill it in."
            )
    if found.are_storms:
        totals = found.descriptors[:, 0]
        least = max(_DRIZZLE * totals.max(), np.sort(totals)[-2 * picking.count :][0])
        found = _only(found, totals >= least)
    chosen: list[int] = []
    for index in spread_events(found, len(found.first), seed).tolist():
        apart = (found.last[chosen] <= found.first[index]) | (
            found.first[chosen] >= found.last[index]
        )
        chosen += [index] * (len(chosen) < picking.count and bool(apart.all()))
    held = _held_back(sorted(chosen, key=lambda k: -found.descriptors[k, 0]), picking.held_back)
    kind, when = "storm" if found.are_storms else "period", weather.moment
    return [
        Listed(f"{kind}{number}", when(found.first[k]), when(found.last[k]), k in held)
        for number, k in enumerate(sorted(chosen), 1)
    ]


def _only(events: Events, kept: np.ndarray) -> Events:
    return Events(
        events.first[kept], events.last[kept], events.descriptors[kept], events.are_storms
    )


def _are_measured(weather: Weather, events: Events, times: np.ndarray) -> np.ndarray:
    before, until = (times.searchsorted(weather.edges[rows], "right") for rows in events[:2])
    density = np.where(until - before > 1, (until - before) / (events.last - events.first), 0)
    return (density > 0) & (density >= _SPARSE * density.max())


def _held_back(largest_first: list[int], wanted: int | None) -> list[int]:
    """From all sizes, but never the largest, beyond which the calibration would be untested."""
    count = len(largest_first)
    if wanted is None:
        wanted = count // _HELD_BACK_EVERY
    if wanted >= count:
        raise ValueError(
            f"`held_back` is {wanted}, but {count} events were found. Leave one to fit."
        )
    places = 1 + (np.arange(wanted) + 0.5) * (count - 1) / max(wanted, 1)
    return [largest_first[int(place)] for place in places]


def in_turn(events: ForcingRecords, seed: int, params: Any) -> ForcingRecords:
    """One of `events` for each parameter set, each as often as the others."""
    records: list[ForcingRecord] = events.records
    sizes = np.array([np.append(x.values.sum(axis=0), x.values.max(axis=0)) for x in records])
    numbers = np.arange(len(records))
    order = np.arange(len(params)) % len(records)
    chosen = pair_events(Events(numbers, numbers, sizes, False), order, params, seed)
    return events._replace(records=[records[index] for index in chosen])


def as_toml(events: Sequence[Listed]) -> str:
    def table(event: Listed) -> str:
        keys = ("name", "start", "end", "held_back")
        return "\n".join(["[[event]]", *(f"{k} = {json.dumps(getattr(event, k))}" for k in keys)])

    head = (
        "# The events that were picked. To choose others, copy these into the study and edit them."
    )
    return "\n\n".join([head, *map(table, events)]) + "\n"
