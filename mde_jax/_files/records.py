"""Forcing of any length: for an emulator, for a simulator, or to cut events from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base import as_names, gathered_warnings, warn
from .._runs import (
    ROUNDING,
    SECONDS,
    Clock,
    Period,
    Runs,
    design_step,
    even_step,
    match,
    note_other_step,
    own_clock,
    replace_runs,
    steps_within,
    unit_in,
    weather_of,
    with_calendar,
)
from .doubts import NeedsOption
from .options import DEFAULTS, Options
from .tables.stamps import Stamps, Times
from .tables.time_columns import option_stamps
from .time_series.forcing import averages, forcing_on_steps, intervals
from .time_series.gathering import gather, in_units, select, units_of, without_asides
from .time_series.grids import union, usual_step
from .time_series.series import SourceSeries


class ForcingRecord(NamedTuple):
    """Row `i` holds from `edges[i]` to `edges[i + 1]`."""

    edges: Times
    values: Float[np.ndarray, "N k"]
    clock: Clock


class ForcingRecords(NamedTuple):
    names: tuple[str, ...]
    units: tuple[str, ...]
    is_by_run: bool
    records: list[ForcingRecord]


class Forced(NamedTuple):
    """What a command is to emulate.

    Attributes:
        shown: the clock on which the user counts, for the results.
        offsets, lengths: where runs have periods of their own, how much later each begins, and
            its number of steps.
    """

    period: Period
    shown: Clock
    offsets: Times | None = None
    lengths: Int[np.ndarray, " n"] | None = None


def read_forcing_records(
    source: Any,
    run_names: Sequence[str] = (),
    names: Sequence[str] | None = None,
    options: Options = DEFAULTS,
    units: Sequence[str] = (),
) -> ForcingRecords:
    """Each run's forcing at its own resolution and length. Dates count from its beginning.

    The columns of `names` are converted to `units`.
    """

    def record(items: list[SourceSeries]) -> ForcingRecord:
        clock = own_record_clock(items[0], options)
        first, last = _span(items, clock)
        edges = union([intervals(item, clock).edges for item in items])
        slack = 1e-6 * usual_step(edges)
        edges = edges[(edges >= first - slack) & (edges <= last + slack)]
        values = [averages(item, clock, edges, len(edges) - 1) for item in items]
        return ForcingRecord(edges, np.stack(values, axis=1), clock)

    with gathered_warnings():
        series, _ = gather(source, "forcing", run_names or None, len(run_names), options)
        found, groups = selected(series, names)
        groups = in_units(groups, units)
        is_by_run = any(item.run is not None for group in groups for item in group)
        if is_by_run:
            records = [record(items) for items in _items_by_run(groups, run_names)]
        else:
            records = [record([group[0] for group in groups])] * max(1, len(run_names))
    found = as_names(found, len(groups), "forcing_names", "forcing")
    return ForcingRecords(found, tuple(units_of(groups)), is_by_run, records)


def own_record_clock(item: SourceSeries, options: Options) -> Clock:
    """That of the series. Dates count in seconds from the beginning of its first interval."""
    clock = replace(item.stamps.clock, stamp="instant")
    if not item.stamps.is_dated:
        return clock
    return clock.counted_from(intervals(item, clock).edges[0], "s", options.time_zone)


def read_forcing(
    source: Any,
    runs: Runs,
    run_names: Sequence[str] = (),
    *,
    start: Any = None,
    any_length: bool = True,
    options: Options = DEFAULTS,
) -> Forced:
    """The period of a forcing file, on the step of `runs` and in the order of its names.

    It begins at `start`, a number or a date, or else with the file. The forcing has a first axis
    over `run_names` if it differs by run. With no file, it is the runs' period, moved to `start`.
    """
    if not runs.time_unit and options.time_unit:
        runs = replace_runs(runs, time_unit=options.time_unit)
    moment = None if start is None else option_stamps(start, "start", options)
    if source is None:
        clock, begin = _beginning(runs, runs.clock, moment, runs.start, options)
        return Forced(Period(runs.times + (begin - runs.start), begin, clock), clock)
    if not runs.forcing_names:
        raise ValueError(
            "These runs have no forcing, so none can be given. Fit with forcing first."
        )
    options = replace(options, begins=begins(moment) or runs.time_origin)
    series, _ = gather(source, "forcing", run_names or None, len(run_names), options)
    has_all = None not in match(runs.forcing_names, list({str(item.name) for item in series}))
    names, units = (runs.forcing_names, runs.forcing_units) if has_all else weather_of(runs)
    _, groups = selected(series, names)
    first = groups[0][0]
    runs = _with_unit(runs, first)
    groups = in_units(groups, [unit or unit_in(x) for x, unit in zip(names, units, strict=True)])
    own, clock = np.append(runs.start, runs.times), runs.clock
    if (theirs := first.stamps.clock).is_dated and not (moment and moment.is_dated):
        zero = intervals(first, theirs).edges[0]
        clock = own_clock(runs, replace(theirs, stamp="instant"), zero, options.time_zone)
    by_run = any(item.run is not None for group in groups for item in group)
    items = _items_by_run(groups, run_names) if by_run else [[group[0] for group in groups]]
    clock, begin = _beginning(runs, clock, moment, np.nan, options)
    firsts, lasts = np.array([_span(each, clock) for each in items]).T
    slack = ROUNDING * np.diff(own).min()
    is_fixed = not any_length or even_step(own) is None
    if moment:
        firsts[:] = begin
    elif (is_fixed and (firsts <= own[0] + slack).all() and (lasts >= own[-1] - slack).all()) or (
        not theirs.is_dated and intervals(first, clock).is_dry_outside
    ):
        firsts[:] = own[0]
    if is_fixed and (lasts - firsts >= np.ptp(own) - slack).all():
        steps, lengths = own - own[0], np.full(len(items), len(runs.times))
        if (lasts - firsts > np.ptp(own) + np.diff(own)[-1] + slack).any():
            warn(
                f"{first.source} is longer than the runs, but this emulator takes only their "
                f"{len(runs.times)} steps. For any length, fit again, on even steps.",
            )
    else:
        step = design_step(runs)
        steps = steps_within(0, max((lasts - firsts).max(), 0), step)
        lengths = ((lasts - firsts) / step + ROUNDING).astype(int)
        if lengths.min() < 1:
            raise ValueError(
                f"{first.source} ends at {clock.show(lasts.min())}, less than a step of "
                f"{clock.duration(step)} after the start. Check its unit of time, and `start`."
            )
    note_other_step(first.source, first.stamps.edges_on(clock)[0], usual_step(own), clock)
    offsets = firsts - firsts[0] if np.ptp(firsts) else None
    steps = steps + firsts[0]
    forcing = forcing_on_steps(groups, clock, steps, run_names, lengths, offsets)
    if not has_all and offsets is None:
        forcing = with_calendar(runs.forcing_names, forcing, steps, clock)
    elif not has_all and offsets is not None:
        pairs = zip(forcing, offsets, strict=True)
        forcing = np.stack(
            [with_calendar(runs.forcing_names, x, steps + y, clock) for x, y in pairs]
        )
    if theirs.is_dated:
        shown = clock if first.stamps.is_dated else replace(theirs, stamp="instant")
    else:
        shown = clock if moment and moment.is_dated else Clock(theirs.unit or clock.unit)
    period = Period(steps[1:], float(steps[0]), clock, forcing)
    return Forced(period, shown, offsets, lengths if np.ptp(lengths) else None)


def begins(moment: Stamps | None) -> str | None:
    """For `Options.begins`."""
    return moment.clock_from_first("s").origin if moment and moment.is_dated else None


def _beginning(
    runs: Runs, clock: Clock, moment: Stamps | None, default: float, options: Options
) -> tuple[Clock, float]:
    if moment is None:
        return clock, default
    if moment.is_dated:
        if not runs.time_unit:
            raise NeedsOption("`start` is a date, so set `time_unit` to that of the runs' times.")
        clock = moment.clock_from_first(runs.time_unit)
    return clock, float(moment.on(clock)[0][0])


def _with_unit(runs: Runs, item: SourceSeries) -> Runs:
    """Runs that have no unit of time take the one in which the forcing has their step."""
    clock = item.stamps.clock
    if runs.time_unit or not clock.seconds or len(item.stamps.raw) < 2:
        return runs
    ratio = usual_step(item.stamps.in_order[0]) / usual_step(np.append(runs.start, runs.times))
    units = [u for u, length in SECONDS.items() if abs(ratio * clock.seconds / length - 1) < 0.01]
    if not units and clock.is_dated:
        raise NeedsOption(
            f"{item.source} has dates, but the runs' times have no unit. Set `time_unit` to theirs."
        )
    unit = clock.unit if not clock.is_dated else units[0]
    if clock.is_dated or units != [unit]:
        warn(
            f"The runs' times have no unit, and are taken to be in {unit}. "
            "If they are not, set `time_unit`.",
        )
    return replace_runs(runs, time_unit=unit)


def selected(
    series: list[SourceSeries], names: Sequence[str] | None
) -> tuple[Sequence[str] | None, list[list[SourceSeries]]]:
    """A lone series is the one wanted, whatever its name."""
    found = list({item.name for item in without_asides(series)})
    if names and len(names) == len(found) == 1:
        is_other = match(names, list({str(item.name) for item in series})) == [None]
        if (
            is_other
            and series[0].run is None
            and isinstance(found[0], str)
            and names[0] != "forcing1"
        ):
            warn(f"{series[0].source}: {found[0]!r} is taken for the forcing {names[0]!r}.")
        if is_other:
            series = [item._replace(name=names[0]) for item in without_asides(series)]
    return select(series, names, "forcing")


def _items_by_run(
    groups: list[list[SourceSeries]], run_names: Sequence[str]
) -> list[list[SourceSeries]]:
    lookups = [{item.run: item for item in group} for group in groups]
    for lookup in lookups:
        for row, name in enumerate(run_names):
            if row not in lookup and None not in lookup:
                item = next(iter(lookup.values()))
                raise ValueError(f"{item.source} has no {item.name!r} for run {name!r}. Add it.")
    return [[x.get(row) or x[None] for x in lookups] for row in range(len(run_names))]


def _span(items: list[SourceSeries], clock: Clock) -> tuple[float, float]:
    """The time that all these series cover. Empty rows at their ends do not count."""
    ends = []
    for item in items:
        edges, values, *_ = intervals(item, clock)
        known = np.flatnonzero(~np.isnan(values))
        ends.append((edges[known[0]], edges[known[-1] + 1]) if len(known) else edges[[0, -1]])
    first, last = max(x for x, _ in ends), min(x for _, x in ends)
    if first >= last:
        raise ValueError(
            f"The series of {items[0].source} have no time in common. Check their times."
        )
    return float(first), float(last)
