"""Events from files: each one's part of the forcing, and of the gauges' records."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._emulator import Emulator
from ..._files import Forced, Options, read_measured, reading_with
from ..._observations import Event, measured_kinds, place_events
from ..._runs import ROUNDING, Period
from ..logger import Logger
from ..plan import Listed, Sources, as_list, named
from ..records.weather import rows_of
from .periods import describe_period, read_period


def read_events(
    emulator: Emulator,
    listed: Sequence[Listed],
    logger: Logger,
    *,
    forcing: Sources,
    measured: Sources,
    columns: Sequence[str] | None,
    measured_as: Any,
    warmup: float,
    options: Options,
    start: str | None = None,
) -> list[Event]:
    """With nothing `listed`, the whole of the files is one event. Says what was understood."""
    listed = named(list(listed) or [Listed(Path(as_list(measured)[0]).stem)])
    kinds = measured_kinds(measured_as, emulator.runs.output_names)

    def read(options: Options) -> list[tuple[Event, int]]:
        periods, gauges, events = {}, {}, []
        for each in listed:
            source = each.forcing or forcing
            if (key := str(source)) not in periods:
                periods[key] = read_period(emulator, source, start, options)
            if not (files := as_list(each.measured or measured)):
                raise ValueError(f"The event {each.name!r} has no measurements. Give `measured`.")
            for file in [file for file in files if (key, file) not in gauges]:
                gauges[key, file] = read_measured(
                    file,
                    emulator.runs,
                    columns,
                    period=periods[key].period,
                    kinds=kinds,
                    options=options,
                )
            period, window = _part(each, periods[key], options.time_zone)
            observed, times, given = _within(each, [gauges[key, file] for file in files], window)
            labels = {"name": each.name, "held_back": each.held_back, "measured_as": measured_as}
            own = warmup if each.warmup is None else each.warmup
            events.append((Event(observed, times, forcing=period, warmup=own, **labels), given))
        return events

    events, counts = zip(*reading_with(options, read), strict=True)
    with warnings.catch_warnings(action="ignore"):  # whatever uses the events gives them
        placed = place_events(emulator, events)
    for each, given in zip(placed, counts, strict=True):
        period, used = each.period, each.known.sum()
        first, last = map(period.clock.show, each.times[[0, -1]])
        own = emulator.runs.forcing if period.forcing is None else period.forcing
        if len(placed) == 1:
            logger.say("\n".join(describe_period(emulator.runs, period._replace(forcing=own))))
        label = f"{each.name}{' (held back)' * each.held_back}" if placed[1:] else "Measurements"
        logger.say(f"{label}: {used:,} of {given:,} are used, {first} to {last}")
    return list(events)


def _part(event: Listed, forced: Forced, zone: str | None) -> tuple[Period, tuple[float, float]]:
    """Under the design's own forcing an event is only a choice among the measurements."""
    period = forced.period
    if event.start is None and event.end is None:
        return period, (-np.inf, np.inf)
    edges = period.edges
    first, last = rows_of(event, edges, period.clock, forced.shown, zone)
    slack = ROUNDING * np.diff(edges).min()
    if period.forcing is not None:
        rows = slice(first, last)
        period = Period(period.times[rows], float(edges[first]), period.clock, period.forcing[rows])
    return period, (edges[first] + slack, edges[last] + slack)


def _within(event: Listed, records: list[Any], window: tuple[float, float]) -> tuple[Any, Any, int]:
    """Values, times and their count. Rows outside stay as gaps: an interval begins at one."""
    tables = []
    for record in records:
        inside = (record.times > window[0]) & (record.times <= window[1])
        tables.append((record.times, np.where(inside[:, None], record.values, np.nan)))
    if not (count := sum(int((~np.isnan(values)).sum()) for _, values in tables)):
        raise ValueError(f"Nothing was measured in the event {event.name!r}. Check its times.")
    if len(tables) == 1:
        return tables[0][1], tables[0][0], count
    observed, times = {}, {}
    for column, name in enumerate(records[0].names):
        own = [(t, x[:, column]) for t, x in tables if not np.isnan(x[:, column]).all()]
        if own:
            times[name], observed[name] = map(np.concatenate, zip(*own, strict=True))
    return observed, times, count
