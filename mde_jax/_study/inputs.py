"""A study's inputs, read and checked before any run is spent on them."""

from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from .._files import (
    ForcingRecord,
    ForcingRecords,
    Options,
    read_bounds,
    read_forcing_records,
    read_run_output,
    reading_with,
    write_records,
)
from .._runs import Clock, match_all
from .._simulators import swmm_rain
from .calibrating import error_model, require_sampler
from .picking import measured_times, pick_events
from .plan import Listed, Plan, Sources, as_list, named
from .weather import Weather, is_swmm, rows_of


class Chosen(NamedTuple):
    """The study's events.

    Attributes:
        forcings: each event's, if the job runs under them.
        description: the forcing of a job that takes none.
    """

    events: list[Listed]
    forcings: ForcingRecords | None = None
    description: ForcingRecords | None = None


def study_bounds(plan: Plan, job: Any, options: Options) -> dict[str, Any]:
    if plan.bounds:
        bounds = dict(zip(*read_bounds(plan.bounds, options=options), strict=True))
    else:
        bounds = dict(job.labels.ranges)
        if not bounds or len(bounds) < len(job.needs or ()):
            raise ValueError(
                "The study needs `bounds`, a table with the columns name, lower and upper. Or "
                "give every parameter of a SWMM job a `range`."
            )
    for key in ("fix", "prior", "before"):
        given = list(getattr(plan.calibrate, key))
        match_all(given, list(bounds), "parameter", f"[calibrate] {key}: the study")
    return bounds


def check_calibration(plan: Plan, options: Options) -> None:
    settings = plan.calibrate
    error_model(settings)
    if settings.objective != "likelihood" and replace(settings, storms=None).needs_likelihood:
        raise ValueError(
            "Each of posterior, prior, noise, bias, memory and an inferred power needs "
            'objective = "likelihood".'
        )
    if settings.posterior:
        require_sampler()
    if plan.event and all(event.held_back for event in plan.event):
        raise ValueError("Every [[event]] is held back, so there is none to fit. Free one.")
    for source in {file for each in (plan, *plan.event) for file in as_list(each.measured)}:
        if not Path(source).exists():
            raise FileNotFoundError(
                f"`measured` names {source}, which does not exist. Until there are measurements, "
                "leave `measured` out: the study then stops after the emulator."
            )
        read_run_output(source, plan.columns, time_origin="2000-01-01", options=options)


def own_rain(model: str, target: Path, job: Any) -> str:
    """A SWMM model's rain as a table."""
    rain = swmm_rain(model)
    names, units = job.labels.forcing_names, job.labels.forcing_units
    if len(names) != len(rain.names):
        names, units = rain.names, ("",) * len(rain.names)
    record = ForcingRecord(rain.edges, rain.values, Clock("s", rain.origin))
    write_records(target, [""], ForcingRecords(names, units, False, [record]))
    return str(target)


def choose_events(plan: Plan, job: Any, options: Options) -> Chosen:
    return reading_with(options, lambda options: _choose(plan, job, options))


def _choose(plan: Plan, job: Any, options: Options) -> Chosen:
    events, records = named(plan.event), {}
    wanted = None if job.takes_forcing == "able" else job.labels.forcing_names or None

    def weather(source: Sources) -> Weather:
        if is_swmm(source):
            raise ValueError(f"{source} can be the study's `forcing`, but not one event's.")
        if str(source) not in records:
            names = next((each.source.names for each in records.values()), wanted)
            found = records[str(source)] = Weather.of(
                read_forcing_records(source, (), names, options)
            )
            if found.clock.is_dated and not (job.labels.time_unit or options.time_unit):
                raise ValueError(f"{source} has dates, so the job file needs a `time_unit`.")
        return records[str(source)]

    has_own = [bool(event.forcing) for event in events]
    if not (plan.forcing or any(has_own)):
        if job.takes_forcing == "needed":
            raise ValueError("The job needs a forcing. Name a record of it as `forcing`.")
        return Chosen(events)
    if job.takes_forcing == "never":
        if any(has_own):
            raise ValueError("The job takes no forcing, so no event can have its own.")
        return Chosen(events, description=weather(plan.forcing).source)
    if not (plan.forcing or all(has_own)):
        raise ValueError(f"The event {events[has_own.index(False)].name!r} needs a `forcing`.")
    if not events:
        whole = weather(plan.forcing)
        clock = Clock(job.labels.time_unit, job.labels.time_origin)
        measured = measured_times(plan, whole, clock, options)
        events = pick_events(whole, measured, plan.events, plan.seed)
    cuts, first = [], weather(events[0].forcing or plan.forcing)
    for event in events:
        own = weather(event.forcing or plan.forcing)
        if own.clock.is_dated and any(isinstance(x, int | float) for x in (event.start, event.end)):
            raise ValueError(f"The forcing has dates, so give the event {event.name!r} dates too.")
        cut = own.cut(*rows_of(event, own.edges, own.clock, own.clock, options.time_zone))
        cuts.append(ForcingRecord(first.unit.convert(cut.edges, cut.clock), cut.values, first.unit))
    return Chosen(events, first.source._replace(is_by_run=True, records=cuts))
