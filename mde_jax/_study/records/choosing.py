"""A study's records, read and checked before any run is spent on them."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base import warn
from ..._files import (
    ForcingRecord,
    ForcingRecords,
    Options,
    read_gauges,
    read_measured,
    read_weather,
    reading_with,
    write_records,
)
from ..._observations import measured_kinds
from ..._runs import Clock, Period, Runs
from ..._simulators import Job, rain_for
from ..plan import Listed, Plan, Sources, as_list, named
from .picking import pick_events
from .survey import Survey, continuous_period, gauge_times, report_step, spoilt_by, without_gaps
from .weather import Weather, is_swmm, on_one_clock, rows_of


class Chosen(NamedTuple):
    """What a study simulates and scores.

    Attributes:
        surveys: one for each record, if there are measurements.
        forcings: those that the design's runs share out, if the job runs under any.
        description: the forcing of a job that takes none.
        report_step: in seconds, for a simulator that can choose it.
    """

    events: list[Listed]
    surveys: list[Survey]
    forcings: ForcingRecords | None = None
    description: ForcingRecords | None = None
    report_step: int | None = None


def choose(plan: Plan, job: Job, folder: Path, options: Options) -> Chosen:
    """The rain of a SWMM model that is named as `forcing` is written into `folder`."""
    return reading_with(options, lambda options: _Chooser(plan, job, folder, options).choose())


class _Chooser:
    def __init__(self, plan: Plan, job: Job, folder: Path, options: Options) -> None:
        self.plan, self.job, self.folder, self.options = plan, job, folder, options
        self._weather: dict[str, tuple[Weather, bool]] = {}
        self._times: list[tuple[Weather, list[np.ndarray]]] = []

    def choose(self) -> Chosen:
        plan, job, events = self.plan, self.job, named(self.plan.event)
        has_own = [bool(event.forcing) for event in events]
        description = None
        if job.takes_forcing == "never":
            if any(has_own):
                raise ValueError("The job takes no forcing, so no event can have its own.")
            if plan.forcing:
                description = without_gaps(self.weather(plan.forcing)[0])[0].as_records()
        elif job.takes_forcing == "needed" and not (plan.forcing or any(has_own)):
            raise ValueError("The job needs a forcing. Name a record of it as `forcing`.")
        elif any(has_own) and not (plan.forcing or all(has_own)):
            raise ValueError(f"The event {events[has_own.index(False)].name!r} needs a `forcing`.")
        shared = None if description else plan.forcing
        if not plan.is_measured:
            events, forcings = (
                self.cut(events, shared) if shared or any(has_own) else (events, None)
            )
            return Chosen(events, [], forcings, description)
        groups: dict[str, list[Listed]] = {} if events else {"": []}
        for event in events:
            groups.setdefault(str(event.forcing or shared), []).append(event)
        surveys = [
            self.survey((own[0].forcing if own else None) or shared, own, len(groups) > 1)
            for own in groups.values()
        ]
        forcings = [each for survey in surveys if (each := survey.forcing())]
        joined = (
            forcings[0]._replace(
                is_by_run=True, records=on_one_clock([x.records[0] for x in forcings])
            )
            if forcings
            else None
        )
        events = [event for survey in surveys for event in survey.events]
        return Chosen(events, surveys, joined, description, self.step())

    def weather(self, source: Sources) -> tuple[Weather, bool]:
        """The whole record, and whether it is dry before and after."""
        if str(source) not in self._weather:
            self._weather[str(source)] = self._read(source)
        return self._weather[str(source)]

    def _read(self, source: Sources) -> tuple[Weather, bool]:
        labels, files = self.job.labels, [self._as_table(file) for file in as_list(source)]
        earlier = next((each.source for each, _ in self._weather.values()), None)
        names = labels.forcing_names or (earlier and earlier.names) or None
        units = labels.forcing_units or (earlier.units if earlier else ())
        found, are_dry = read_weather(files if files[1:] else files[0], names, units, self.options)
        edges, values, clock = found.records[0]
        if clock.is_dated and not (labels.time_unit or self.options.time_unit):
            raise ValueError(f"{source} has dates, so the job file needs a `time_unit`.")
        if not clock.is_dated and labels.calendar is not None:  # it counts from the model's start
            clock = Clock(clock.unit or labels.time_unit, labels.time_origin)
            found = found._replace(records=[ForcingRecord(edges, values, clock)])
        if "in/h" in labels.forcing_units and not all(found.units):
            warn(
                f"{source} names no unit, so it is taken to be in {', '.join(units)}, as the job's "
                "forcing is. If it is not, put its unit in the heading: 'rain (mm/h)'."
            )
        return Weather.of(found), all(are_dry)

    def _as_table(self, file: str) -> str:
        if not is_swmm(file):
            return file
        rain, units = rain_for(self.job, Path(file))
        record = ForcingRecord(rain.edges, rain.values, Clock("s", rain.origin))
        is_first = as_list(self.plan.forcing)[:1] == [file]
        target = self.folder / ("rain.csv" if is_first else f"rain-{Path(file).stem}.csv")
        write_records(target, [""], ForcingRecords(rain.names, tuple(units), False, [record]))
        return str(target)

    def own_weather(self) -> Weather | None:
        """What is known of the period that the simulator runs when it is given no forcing."""
        labels = self.job.labels
        if (length := self.job.own_length()) is None:
            return None
        clock = Clock("s", labels.time_origin)
        record = ForcingRecord(np.array([0, length]), np.zeros((1, 0)), clock)
        names, units = (), ()
        if own := self.job.own_forcing():
            edges = clock.convert(own.edges, Clock(labels.time_unit))
            record, names, units = (
                ForcingRecord(edges, own.values, clock),
                own.names,
                labels.forcing_units,
            )
        return Weather.of(ForcingRecords(names, units, False, [record]))

    def cut(self, events: list[Listed], shared: Sources) -> tuple[list[Listed], ForcingRecords]:
        """Without measurements, each event is a run of its own."""
        if not events:
            whole = self.weather(shared)[0]
            filled, gaps = without_gaps(whole)
            events = pick_events(filled, None, self.plan.events, self.plan.seed, gaps)
        cuts, first = [], self.weather(events[0].forcing or shared)[0]
        for event in events:
            own = self.weather(event.forcing or shared)[0]
            rows = self.rows(event, own)
            _require_no_gap(event, own, rows)
            cuts.append(own.cut(*rows))
        return events, first.source._replace(is_by_run=True, records=on_one_clock(cuts))

    def rows(self, event: Listed, weather: Weather) -> tuple[int, int]:
        clock, labels = weather.clock, self.job.labels
        has_numbers = any(isinstance(x, int | float) for x in (event.start, event.end))
        if has_numbers and clock.is_dated and clock.origin != labels.time_origin:
            raise ValueError(f"The forcing has dates, so give the event {event.name!r} dates too.")
        return rows_of(
            event, weather.edges, clock, weather.shown(labels.time_unit), self.options.time_zone
        )

    def survey(self, source: Sources, events: list[Listed], is_one_of_many: bool) -> Survey:
        plan, job = self.plan, self.job
        for event in events:
            if not (event.measured or plan.measured):
                raise ValueError(f"The event {event.name!r} has no measurements. Give `measured`.")
        files = [x for each in events or [plan] for x in as_list(each.measured or plan.measured)]
        files, name = list(dict.fromkeys(files)), "the whole record"
        name = f"the record of {events[0].name}" if is_one_of_many else name
        weather, is_dry = self.weather(source) if source else (self.own_weather(), False)
        self.check_gauges(files)
        if weather is None:
            return Survey(name, None, True, files, events, bool(events))
        times = [
            gauge_times(gauge, file, weather.clock, job, self.options.time_zone)
            for file in files
            for gauge in read_gauges(file, replace(self.options, begins=weather.clock.origin))
        ]
        every = np.unique(np.concatenate(times))
        if is_dry and len(every):
            weather = weather.extended(every[0], every[-1])
        every = _overlap(every, weather, files, "forcing" if source else "model's period")
        first, last = every[[0, -1]]
        spans = [weather.edges[list(self.rows(event, weather))] for event in events]
        for event, (begin, end) in zip(events, spans, strict=True):
            if not ((every > begin) & (every <= end)).any():
                raise ValueError(
                    f"Nothing was measured in the event {event.name!r}. Check its times."
                )
        if events:
            first = max(first, min(begin for begin, _ in spans))
            last = min(last, max(end for _, end in spans))
        period = continuous_period(weather, job, first, last) if source else weather
        for event, (begin, end) in zip(events, spans, strict=True):
            _require_no_gap(event, period, period.edges.searchsorted([max(begin, first), end]))
        period, gaps = without_gaps(period) if period.values.size else (period, np.zeros((0, 2)))
        blind, is_listed = spoilt_by(gaps, period), bool(events)
        if not is_listed and period.values.size and len(period.values) > 1:
            events = pick_events(period, every, plan.events, plan.seed, blind)
        if source and period.clock.is_dated:
            job.check_period(*map(period.clock.show, period.edges[[0, -1]]))
        self._times.append((period, times))
        return Survey(name, period, not source, files, events, is_listed, blind)

    def check_gauges(self, files: list[str]) -> None:
        """Their names and units, where the job knows those of its outputs before it has run."""
        plan, labels, names = self.plan, self.job.labels, self.job.output_names
        if not names:
            for file in files:
                read_gauges(file, replace(self.options, begins="2000-01-01"))
            return
        kinds = measured_kinds(plan.measured_as, names)
        units = labels.output_units or None
        like = Runs(
            [[0]], np.ones((1, 2, len(names))), [1, 2], output_names=names, output_units=units
        )
        for file in files:
            [gauge, *_] = read_gauges(file, replace(self.options, begins="2000-01-01")) or [None]
            if gauge is None:
                raise ValueError(f"{file} has no column of numbers. Check its layout.")
            clock = replace(gauge.clock, unit=labels.time_unit or gauge.clock.unit)
            period = Period(np.zeros(1), 0.0, clock)
            read_measured(
                file, like, plan.columns, period=period, kinds=kinds, options=self.options
            )

    def step(self) -> int | None:
        labels, plan = self.job.labels, self.plan
        if not (labels.step and self._times):
            return None
        own = labels.step * (Clock(labels.time_unit).seconds or 1)
        has_means = set(measured_kinds(plan.measured_as, self.job.output_names or ())) != {
            "instant"
        }
        return math.gcd(*(report_step(*pair, own, has_means=has_means) for pair in self._times))


def _overlap(times: np.ndarray, weather: Weather, files: list[str], what: str) -> np.ndarray:
    first, last = weather.edges[[0, -1]]
    if len(inside := times[(times > first) & (times <= last)]) > 1:
        return inside
    show = weather.clock.show
    measured = f"from {show(times[0])} to {show(times[-1])}" if len(times) else "never"
    raise ValueError(
        f"The {what} lasts from {show(first)} to {show(last)}, but the values in "
        f"{', '.join(files)} were measured {measured}. Check their times, and `forcing`."
    )


def _require_no_gap(event: Listed, weather: Weather, rows: "np.ndarray | tuple[int, int]") -> None:
    for row in np.flatnonzero(np.isnan(weather.values[slice(*rows)]).any(axis=1))[:1]:
        moment = weather.clock.show(float(weather.edges[rows[0] + row]))
        raise ValueError(
            f"The forcing has no value at {moment}, in the event {event.name!r}. Fill it in, or "
            "list another period."
        )
