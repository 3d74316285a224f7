"""A long record of forcing, and cutting events from it."""

import re
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

from ..._base import MAX_VALUES, require_at_most, warn
from ..._files import ForcingRecord, ForcingRecords
from ..._runs import (
    ROUNDING,
    Clock,
    Events,
    candidate_events,
    even_step,
    is_depth,
    long_periods,
    onto_steps,
    pair_events,
    spread_events,
    spread_out,
    steps_within,
    unit_for,
    unit_named,
)
from ..plan import Listed

_LONG_RUNS, _RUNS_A_LONG_ONE = 4, 12


class Weather(NamedTuple):
    """A record on even steps. `edges` are on its own `clock`, and `step` on `unit`, an event's."""

    source: ForcingRecords
    edges: Float[np.ndarray, " _"]
    values: Float[np.ndarray, "T k"]
    clock: Clock
    step: float
    unit: Clock

    @classmethod
    def of(cls, source: ForcingRecords) -> "Weather":
        edges, values, clock = source.records[0]
        if (step := even_step(edges)) is None:
            step = _common_step(edges, clock)
            size = int(np.ptp(edges) / step) * values.shape[1]
            require_at_most(size, MAX_VALUES, "values at the shortest step", "Even the record out.")
            even = steps_within(edges[0], edges[-1], step)
            are_depths = list(map(is_depth, source.names, source.units))
            edges, values = even, onto_steps(values, edges, even, are_depths)
        unit = Clock(unit_for(step) if clock.is_dated and clock.unit == "s" else clock.unit)
        step = float(f"{unit.convert(step, Clock(clock.unit)):.10g}")
        return cls(source, edges, values, clock, step, unit)

    @property
    def hour(self) -> float | None:
        """In steps."""
        return float(self.unit.convert(1.0, Clock("h"))) / self.step if self.unit.seconds else None

    def candidates(self, length: str | float | None) -> Events:
        steps = None if length is None else round(_duration(str(length), self.unit) / self.step)
        return candidate_events(self.values, length=steps, hour=self.hour)

    def part(self, first: int, last: int) -> "Weather":
        return self._replace(edges=self.edges[first : last + 1], values=self.values[first:last])

    def extended(self, first: float, last: float) -> "Weather":
        """With dry rows before and after, so that it holds these times."""
        step = self.edges[1] - self.edges[0]
        early = max(int((self.edges[0] - first) // step) + 1, 0)
        late = max(int(np.ceil((last - self.edges[-1]) / step)), 0)
        require_at_most(early + late, MAX_VALUES, "dry steps", "Check the times of all files.")
        edges = self.edges[0] + step * np.arange(-early, len(self.edges) + late)
        return self._replace(edges=edges, values=np.pad(self.values, [(early, late), (0, 0)]))

    def cut(self, first: Any, last: Any) -> ForcingRecord:
        """These rows: at their dates, or else counted from their own start."""
        if self.clock.is_dated:
            return ForcingRecord(self.edges[first : last + 1], self.values[first:last], self.clock)
        edges = self.step * np.arange(last - first + 1)
        return ForcingRecord(edges, self.values[first:last], self.unit)

    def as_records(self) -> ForcingRecords:
        return self.source._replace(records=[ForcingRecord(self.edges, self.values, self.clock)])

    def shown(self, unit: str | None) -> Clock:
        """The clock on which the user's plain numbers count. `unit` is the job's."""
        return (
            replace(self.clock, unit=unit)
            if self.clock.is_dated and self.clock.unit == "s"
            else self.clock
        )

    def moment(self, row: Any) -> str | float:
        """When a row begins, as a user would write it."""
        time = float(self.edges[row])
        return self.clock.show(time) if self.clock.is_dated else float(f"{time:.12g}")


def _common_step(edges: np.ndarray, clock: Clock) -> float:
    """The longest step that no row begins inside of, unless that is far below the shortest row."""
    shortest = float(np.diff(edges).min())
    seconds = np.round(np.diff(edges) * (clock.seconds or 0)).astype(np.int64)
    step = np.gcd.reduce(seconds) / (clock.seconds or 1)
    return float(step) if step >= min(shortest, 60 / (clock.seconds or 1)) else shortest


def on_one_clock(records: list[ForcingRecord]) -> list[ForcingRecord]:
    clock = records[0].clock
    return [ForcingRecord(clock.convert(x.edges, x.clock), x.values, clock) for x in records]


def events_for(
    weather: Weather, length: str | None, long_runs: int | None, seed: int, say: Any, params: Any
) -> ForcingRecords:
    """An event for each parameter set. Unless all are to have one `length`, a few are long."""
    events, count = weather.candidates(length), len(params)
    periods = _long_periods(weather, events, count, long_runs, length is None, seed)
    # A few runs must show how the slow processes depend on the parameters, so those lie far apart.
    ranks = np.argsort(np.argsort(params, axis=0), axis=0)
    long_rows = spread_out(ranks, len(periods)) if periods else []
    rows = np.delete(np.arange(count), long_rows).tolist()
    chosen = pair_events(events, spread_events(events, len(rows), seed), params[rows], seed)
    spans = {row: (events.first[k], events.last[k]) for row, k in zip(rows, chosen, strict=True)}
    spans |= dict(zip(long_rows, periods, strict=True))
    kind, distinct = "storms" if events.are_storms else "periods", len(set(chosen.tolist()))
    if 4 * distinct < len(rows):
        warn(
            f"The record holds only {distinct} {kind}. A longer one would teach the emulator more."
        )
    steps = events.last[chosen] - events.first[chosen]
    lengths = [weather.unit.duration(weather.step * x) for x in (steps.min(), steps.max())]
    say(
        f"Chose {distinct} of the record's {len(events.first)} {kind}, "
        f"lasting {' to '.join(dict.fromkeys(lengths))}"
    )
    if periods:
        long = periods[0][1] - periods[0][0]
        lasting = weather.unit.duration(weather.step * long)
        share = long * len(periods) / (long * len(periods) + steps.sum())
        say(
            f"Made {len(periods)} of the {count} runs long, {lasting} each, to show the emulator "
            f"what is slow. They are {share:.0%} of the simulated time; "
            "--long-runs sets their number."
        )
    records = [weather.cut(*spans[row]) for row in range(count)]
    return weather.source._replace(is_by_run=True, records=records)


def _long_periods(
    weather: Weather, events: Events, runs: int, asked: int | None, is_usual: bool, seed: int
) -> list[tuple[int, int]]:
    if asked is not None and asked >= runs:
        raise ValueError(f"`long_runs` is {asked}, of {runs} runs in all. Leave some for events.")
    usual = min(_LONG_RUNS, runs // _RUNS_A_LONG_ONE) if is_usual else 0
    count = usual if asked is None else asked
    periods = long_periods(weather.values, events, count, weather.hour, seed) if count else []
    if asked and not periods:
        raise ValueError(
            "The record is too short for long runs: it must be eight times as long as its events. "
            "Give a longer record or a shorter `length`, or leave `long_runs` out."
        )
    return periods


def rows_of(
    event: Listed, edges: np.ndarray, clock: Clock, shown: Clock, zone: str | None
) -> tuple[int, int]:
    """The steps between `edges` that an event covers. Its numbers count on `shown`."""
    begin, end = (
        usual if given is None else time_of(given, clock, shown, zone)
        for given, usual in ((event.start, edges[0]), (event.end, edges[-1]))
    )
    step = np.diff(edges).max()
    if not edges[0] - step < begin < end < edges[-1] + step:
        raise ValueError(
            f"The event {event.name!r} lasts from {clock.show(begin)} to {clock.show(end)}. Give "
            f"a start and a later end within {clock.show(edges[0])} to {clock.show(edges[-1])}."
        )
    slack = ROUNDING * np.diff(edges).min()
    first = max(int(edges.searchsorted(begin + slack)) - 1, 0)
    return first, min(max(int(edges.searchsorted(end - slack)), first + 1), len(edges) - 1)


def time_of(given: Any, clock: Clock, shown: Clock, zone: str | None) -> float:
    try:
        times, source = float(str(given)), shown
    except ValueError:
        try:
            moment = datetime.fromisoformat(given.isoformat() if isinstance(given, date) else given)
        except (TypeError, ValueError):
            raise ValueError(
                f"An event's time is {given!r}; give a number, or a date such as 2024-06-30T14:00."
            ) from None
        if not clock.is_dated:
            raise ValueError(f"An event's time is {given}, but the record has no dates.") from None
        if zone and clock.zone and not moment.tzinfo:
            moment = moment.replace(tzinfo=ZoneInfo(zone))
        times, source = 0.0, Clock("s", moment.isoformat(), clock.calendar)
    if not np.isfinite(times):
        raise ValueError(f"An event's time is {given}; give a finite number.")
    return float(clock.convert(times, source, zone or clock.zone or source.zone))


def is_swmm(source: Any) -> bool:
    return isinstance(source, str) and Path(source).suffix.lower() == ".inp"


def _duration(text: str, clock: Clock) -> float:
    parts = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-zA-Z]*)\s*", text)
    if not parts or (parts[2] and not unit_named(parts[2])):
        raise ValueError(f"`length` is {text!r}; give a number, or one with a unit such as 48h.")
    if parts[2] and not clock.unit:
        raise ValueError("`length` has a unit, but the record's times have none. Set `time_unit`.")
    return float(clock.convert(float(parts[1]), Clock(unit_named(parts[2]))))
