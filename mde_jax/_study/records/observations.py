"""A survey's measurements, placed on the steps of its continuous run."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._calibration import EventFit, event_fit
from ..._files import Options, read_measured, reading_with
from ..._observations import Event, Placed, measured_kinds, place_event
from ..._runs import ROUNDING, Clock, Period, Runs, average_onto, step_times, with_calendar
from ..plan import Listed, Plan, as_list
from .survey import Survey
from .weather import time_of


class Observations(NamedTuple):
    """All of these are on the period of the whole run.

    Attributes:
        runs: any of this survey, for the names and units.
        spans: the beginning and the end of each of the `events`.
    """

    survey: Survey
    runs: Runs
    whole: Placed
    events: list[Placed]
    spans: Float[np.ndarray, "events 2"]

    @property
    def period(self) -> Period:
        return self.whole.period

    def fitted(self, *, in_events: bool = False) -> Placed:
        """Between the picked events the measurements count too, unless only `in_events`."""
        if self.survey.is_listed or in_events:
            return _joined(self.whole, [each for each in self.events if not each.held_back])
        held = self.spans[[each.held_back for each in self.events]] if self.events else []
        return self.whole.only(~_within(self.whole.times, held))

    def held_back(self) -> Placed:
        held = _joined(self.whole, [each for each in self.events if each.held_back])
        return held._replace(name=f"{held.name}, in its held-back events", held_back=True)

    def fits(
        self, params: np.ndarray, outputs: np.ndarray, *, simulated: bool
    ) -> tuple[EventFit, list[EventFit]]:
        """The scores of the whole run, and those of each event, which holds only its own steps."""
        whole = event_fit(self.runs, params, self.whole, outputs, simulated=simulated)
        parts = []
        for event, (begin, end) in zip(self.events, self.spans, strict=True):
            fit = event_fit(self.runs, params, event, outputs, simulated=simulated)
            rows = np.flatnonzero(_within(fit.step_times, [(begin, end)]))
            rows = (
                rows
                if len(rows)
                else fit.step_times.searchsorted([begin]).clip(max=len(outputs) - 1)
            )
            own = {
                "start": float(self.period.edges[rows[0]]),
                "step_times": fit.step_times[rows],
                "outputs": fit.outputs[rows],
                "forcing": None if fit.forcing is None else fit.forcing[rows],
            }
            parts.append(dataclasses.replace(fit, **own))
        return whole, parts or [whole]


def observe(survey: Survey, runs: Runs, plan: Plan, options: Options) -> Observations:
    period, kinds = _period(survey, runs), measured_kinds(plan.measured_as, runs.output_names)
    warmup, weather = plan.calibrate.warmup, survey.weather

    def read(options: Options) -> dict[str, Placed]:
        placed = {}
        for file in survey.measured:
            found = read_measured(
                file, runs, plan.columns, period=period, kinds=kinds, options=options
            )
            # Rows outside stay as gaps, since an interval begins at one.
            inside = _within(found.times, [(period.start, period.times[-1])])
            values = np.where(
                inside[:, None] if weather and inside.any() else True, found.values, np.nan
            )
            event = Event(values, found.times, measured_as=kinds, name=survey.name)
            placed[file] = place_event(runs, event, period)
        return placed

    placed = reading_with(options, read)
    blind = period.clock.convert(survey.blind, weather.clock) if weather else survey.blind
    placed = {file: each.only(~_within(each.times, blind)) for file, each in placed.items()}
    parts = list(placed.values())
    whole = _joined(parts[0], parts)
    if not survey.is_listed:
        whole = whole.only(whole.times > period.start + warmup)
    events, spans = [], []
    for event in survey.events:
        begin, end = _span(event, survey, period, options.time_zone)
        own = _joined(whole, [placed[file] for file in as_list(event.measured or plan.measured)])
        counted = begin + (warmup if event.warmup is None else event.warmup)
        own = own.only(_within(own.times, [(counted, end)]))
        if len(own.times):
            events.append(own._replace(name=str(event.name), held_back=event.held_back))
            spans.append((begin, end))
        elif survey.is_listed:
            raise ValueError(f"Nothing was measured in the event {event.name!r}. Check its times.")
    return Observations(survey, runs, whole, events, np.reshape(spans, (-1, 2)))


def as_event(placed: Placed, names: Sequence[str]) -> Event:
    """For `calibrate`. A row without a value says where an interval begins."""
    observed, times = {}, {}
    for column in np.flatnonzero(placed.known.any(axis=0)).tolist():
        known = placed.known[:, column]
        ends, begins = placed.times[known], placed.begins[known, column]
        starts = np.setdiff1d(begins[~np.isnan(begins)], ends)
        times[names[column]] = np.append(ends, starts)
        observed[names[column]] = np.append(placed.values[known, column], np.nan * starts)
    labels = {"name": placed.name, "held_back": placed.held_back, "measured_as": placed.measured_as}
    return Event(observed, times, forcing=placed.period, **labels)


def _period(survey: Survey, runs: Runs) -> Period:
    """The steps of `runs`, counted on the clock of the survey's record."""
    weather = survey.weather
    if weather is None or survey.is_own:
        return Period.of(runs)
    own = weather.clock
    clock = runs.clock if not own.is_dated else Clock(runs.time_unit, own.origin, own.calendar)
    edges = Clock(clock.unit).convert(weather.edges, Clock(own.unit))
    if runs.forcing is None or runs.forcing.ndim == 2:
        return Period(runs.times - runs.start + edges[0], float(edges[0]), clock)
    count = int(np.ptp(edges) / (runs.times[0] - runs.start) + ROUNDING)
    steps = np.append(0, step_times(runs, count) - runs.start) + edges[0]
    forcing = average_onto(weather.values, edges, steps)
    forcing = with_calendar(runs.forcing_names, forcing, steps, clock)
    return Period(steps[1:], float(steps[0]), clock, forcing)


def _span(event: Listed, survey: Survey, period: Period, zone: str | None) -> tuple[float, float]:
    shown = survey.weather.shown(period.clock.unit) if survey.weather else period.clock
    begin, end = (
        usual if given is None else time_of(given, period.clock, shown, zone)
        for given, usual in ((event.start, period.start), (event.end, period.times[-1]))
    )
    return max(begin, period.start), min(end, period.times[-1])


def _within(times: np.ndarray, spans: "Sequence[Sequence[float]] | np.ndarray") -> np.ndarray:
    """After the beginning of any span, and up to its end."""
    slack = 1e-9 * abs(times).max(initial=1)
    inside = np.zeros(len(times), bool)
    for begin, end in spans:
        inside |= (times > begin + slack) & (times <= end + slack)
    return inside


def _joined(like: Placed, parts: Sequence[Placed]) -> Placed:
    """The rows of all `parts` in the order of time, under the labels of `like`."""
    parts = [like.only(np.zeros(len(like.times), bool)), *parts]
    order = np.argsort(np.concatenate([each.times for each in parts]), kind="stable")
    keys = ("times", "values", "begins", "rows")
    return like._replace(**{k: np.concatenate([getattr(x, k) for x in parts])[order] for k in keys})
