"""Events, checked and placed on the emulator's steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base import gathered_warnings, warn
from .._emulator import Emulator, checked_forcing
from .._runs import Measured, Period, Runs, match_all, period_of, place_measured
from .event import KINDS, Event, MeasuredAs

_OWN_TIMES = 3  # rows: a gauge whose values are never closer was not read at every row


class Placed(NamedTuple):
    """The measurements of one event that count, in the order of time.

    Attributes:
        values: NaN in the gaps.
        begins: of the interval that a value covers; NaN for an instant or a gap.
        rows, table_rows: where each value was in the user's table, and that table's length.
    """

    name: str
    held_back: bool
    period: Period
    measured_as: tuple[str, ...]
    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]
    begins: Float[np.ndarray, "M p"]
    rows: Int[np.ndarray, "M p"]
    table_rows: Int[np.ndarray, " p"]

    @property
    def known(self) -> Bool[np.ndarray, "M p"]:
        return ~np.isnan(self.values)

    @property
    def lengths(self) -> Float[np.ndarray, "M p"]:
        """Of the intervals; 0 for an instant or a gap."""
        return np.nan_to_num(self.times[:, None] - self.begins)

    @property
    def divisors(self) -> Float[np.ndarray, "M p"]:
        """What turns each value into the output's own unit."""
        is_total = (np.array(self.measured_as) == "total") & self.known
        return np.where(is_total, self.lengths, 1.0)

    def only(self, kept: Bool[np.ndarray, " M"]) -> "Placed":
        parts = ("times", "values", "begins", "rows")
        return self._replace(**{part: getattr(self, part)[kept] for part in parts})


@gathered_warnings()
def place_events(emulator: Emulator, events: Sequence[Event]) -> list[Placed]:
    placed = []
    for event in events:
        try:
            placed.append(_place(emulator, event))
        except ValueError as error:
            if len(events) == 1:
                raise
            raise ValueError(f"In the event {event.name!r}: {error}") from None
    return placed


def _place(emulator: Emulator, event: Event) -> Placed:
    runs, period = emulator.runs, event.forcing
    period = period if isinstance(period, Period) else period_of(runs, period)
    if np.ndim(period.forcing) > 2:
        raise ValueError("`forcing` has three axes; give one `(N, k)`, or an Event for each.")
    forcing = checked_forcing(emulator, period.forcing)
    period = period._replace(forcing=None if forcing is None else np.array(forcing, float))
    return place_event(runs, event, period)


def place_event(runs: Runs, event: Event, period: Period) -> Placed:
    """On `period`, for outputs that have the names and units of those in `runs`."""
    warmup = event.warmup or 0.0
    kinds = measured_kinds(event.measured_as or "instant", runs.output_names)
    tables = [
        place_measured(
            runs, observed, _ends(observed, times, kinds), period=period, warmup=warmup, kinds=kinds
        )
        for observed, times in _tables(event)
    ]
    # Gauges share a row where their times agree. A time that one of them repeats gets more rows.
    keys = [
        np.stack([each.times, np.arange(len(each.times)) - each.times.searchsorted(each.times)], 1)
        for each in tables
    ]
    merged, places = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    places = np.split(places.ravel(), np.cumsum([len(each) for each in keys]))
    values, begins = np.full((2, len(merged), len(kinds)), np.nan)
    rows, table_rows = np.zeros(values.shape, int), np.zeros(len(kinds), int)
    for table, place in zip(tables, places, strict=False):
        for column in np.flatnonzero(~np.isnan(table.values).all(axis=0)).tolist():
            if table_rows[column]:
                raise ValueError(f"`observed` has {runs.output_names[column]!r} twice. Keep one.")
            values[place, column], rows[place, column] = table.values[:, column], table.rows
            table_rows[column] = len(table.table_times)
            if kinds[column] != "instant":
                begins[place, column] = _begins(table, column, period, runs)

    begins[np.isnan(values)] = np.nan
    early = begins < period.start + warmup - 1e-6 * np.diff(period.edges).min()
    values[early] = begins[early] = np.nan
    if np.isnan(values).all():
        raise ValueError(
            f"Every measured interval begins before {period.clock.show(period.start + warmup)}, "
            "where the runs start to count. A time is the end of its interval."
        )
    if early.any() and not warmup:
        warn(
            f"Left out {early.sum()} measured intervals that begin before the start, "
            f"{period.clock.show(period.start)}. The first is taken to be as long as the second; "
            "to say where it begins, put a row of NaN there."
        )
    labels = str(event.name), bool(event.held_back), period, kinds
    placed = Placed(*labels, merged[:, 0], values, begins, rows, table_rows)
    return placed.only(placed.known.sum(axis=1) > 0)


def measured_kinds(given: MeasuredAs, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        columns = match_all(list(given), names, "output", "For `measured_as`, the emulator")
        named = dict(zip(columns, given.values(), strict=True))
        kinds = tuple(named.get(column, "instant") for column in range(len(names)))
    else:
        kinds = (given,) * len(names) if np.ndim(given) == 0 else tuple(given)
    if len(kinds) != len(names) or not all(kind in KINDS for kind in kinds):
        raise ValueError(
            f"`measured_as` is {given!r}; give one of {KINDS}: for all outputs, for each, or by "
            "name."
        )
    return tuple(map(str, kinds))


def _tables(event: Event) -> list[tuple[Any, Any]]:
    """(observed, times) for the whole event, or for each gauge that has times of its own."""
    observed, times = event.observed, event.times
    if isinstance(times, Mapping):
        if not isinstance(observed, Mapping):
            raise ValueError("`times` is a dict by name, so `observed` must be one too.")
        places, listed = match_all(list(observed), list(times), "output", "`times`"), [*times]
        pairs = zip(observed.items(), places, strict=True)
        return [({name: values}, times[listed[place]]) for (name, values), place in pairs]
    if times is None and isinstance(observed, Mapping):
        are_series = [hasattr(each, "to_frame") for each in observed.values()]
        if any(are_series) and not all(are_series):
            raise ValueError("Give every gauge as a pandas Series, or `times` by name.")
        if any(are_series):
            return [(series.to_frame(name), None) for name, series in observed.items()]
    return [(observed, times)]


def _ends(observed: Any, times: Any, kinds: tuple[str, ...]) -> Any:
    """A pandas period, such as a month, is an interval, and its time is its end."""
    index = getattr(observed, "index", None) if times is None else times
    is_periods = hasattr(index, "to_timestamp") and hasattr(index, "freqstr")
    return (index + 1).to_timestamp() if is_periods and set(kinds) != {"instant"} else times  # pyright: ignore


def _begins(table: Measured, column: int, period: Period, runs: Runs) -> Float[np.ndarray, " M"]:
    """An interval begins at the row before, also if that is a gap."""
    name, every = runs.output_names[column], np.sort(table.table_times)
    for row in np.flatnonzero(np.diff(every) <= 0)[:1]:
        raise ValueError(
            f"{name!r} is measured over intervals, but has the time "
            f"{period.clock.show(float(every[row]))} twice. Keep one."
        )
    known = ~np.isnan(table.values[:, column])
    apart = np.diff(every.searchsorted(table.times[known]))
    if len(apart) and apart.min() >= _OWN_TIMES and not np.isnan(table.values[~known]).all():
        warn(
            f"{name!r} has values in few of the table's rows, so each is taken to cover the time "
            "since the one before. If the other rows are gaps, give it `times` of its own."
        )
        every = table.times[known]
    if len(every) == 1 or np.array_equal(every, period.times):
        edges = np.append(period.start, every)
    else:
        edges = replace(period.clock, stamp="end").edges(every)
    return edges[every.searchsorted(table.times)]
