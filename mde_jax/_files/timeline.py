"""The clock, the start and the steps of an ensemble, from the times in its files."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._runs import SECONDS, Clock, unit_for
from .grids import common_grid, union, usual_step
from .messages import NeedsOption, note
from .options import Options
from .series import Series
from .stamps import Stamps, Times

Groups = list[list[Series]]


class Timeline(NamedTuple):
    """Where each run has a period of its own, `offsets` says how much later than `start` it is."""

    clock: Clock
    start: float
    times: Times
    interpolate: bool
    offsets: Times | None


def timeline(
    results: Groups,
    drivers: Groups,
    count: int,
    moment: Stamps | None,
    wanted: Stamps | None,
    options: Options,
) -> Timeline:
    stamps = results[0][0].stamps
    others = [item.stamps for group in (*results, *drivers) for item in group]
    clock = _first_clock(stamps, [*others, *filter(None, [wanted])], moment, options)
    outputs, forcing = _by_run(results), _by_run(drivers)
    grids = {run: _grid(items, clock) for run, items in outputs.items()}
    offsets = None
    if not (moment or (wanted and wanted.is_dated)) and _have_own_periods(grids, forcing, clock):
        offsets = np.zeros(count)
        for run, grid in grids.items():
            offsets[run] = _default_start(grid, outputs[run], forcing[run], clock)
        grids = {run: np.round(grid - offsets[run], 9) for run, grid in grids.items()}
    grid, interpolate = (wanted.on(clock)[0], True) if wanted else common_grid([*grids.values()])
    if moment:
        start = float(moment.on(clock)[0][0])
    elif offsets is not None:
        start = 0.0
    else:
        every = [item for group in results for item in group]
        start = _default_start(grid, every, drivers[0] if drivers else [], clock)
    grid = grid[grid > start + 1e-9 * usual_step(grid)]
    if not len(grid):
        raise ValueError(
            f"{results[0][0].source} has no time after the start, {clock.show(start)}. "
            "Set `start` to an earlier time."
        )
    if stamps.is_dated:
        # So far in seconds, which are exact. Count from the start, in a unit that suits the step.
        unit = options.time_unit or unit_for(usual_step(np.append(start, grid)))
        clock = clock.counted_from(start, unit, options.time_zone)
        grid, start = np.round(grid - start, 6) / SECONDS[unit], 0.0
        offsets = None if offsets is None else offsets / SECONDS[unit]
    return Timeline(clock, start, grid, interpolate, offsets)


def usual_start(times: Times, clock: Clock, is_dated: bool) -> float:
    """One step before the first time, or time 0 if that is nearer."""
    if not is_dated and 0 < times[0] < 1.01 * (times[1] - times[0]):
        return 0.0
    return clock.step_beyond(times[0], times[1])


def with_origin_moved(groups: Groups, moment: Stamps | None) -> Groups:
    """A `start` far from the dates that a simulator gave its numbers is the date of time 0."""
    stamps = groups[0][0].stamps if groups else None
    if not (stamps and moment and moment.is_dated) or stamps.is_dated or not stamps.clock.is_dated:
        return groups
    start = stamps.clock.convert(
        moment.in_order[0], moment.clock, moment.clock.zone or stamps.clock.zone
    )
    if stamps.clock.calendar != "standard" or 0 <= start[0] < stamps.raw.max():
        return groups
    note(
        "origin",
        f"{groups[0][0].source} counts from {stamps.clock.origin}, and `start` is outside its "
        "period, so that is taken for the date of its time 0.",
    )
    return _rewritten(groups, lambda clock: replace(clock, origin=None))


def with_units_settled(results: Groups, drivers: Groups) -> tuple[Groups, Groups]:
    """Where outputs or forcing name no unit of time, the one under which both fit together."""
    if not drivers:
        return results, drivers
    drivers = list(drivers)
    for index, group in enumerate(drivers):
        item = max(results[0], key=lambda item: item.stamps.raw.max())
        other = next((x for x in group if x.run == item.run), group[0])
        ours, theirs = item.stamps.clock, other.stamps.clock
        is_plain = not (item.stamps.is_dated or other.stamps.is_dated)
        if not is_plain or (ours.unit and theirs.unit) or len(other.stamps.raw) < 2:
            continue
        if unit := _inferred_unit(item, other):
            if ours.unit:
                drivers[index] = _in_unit([group], unit)[0]
            else:
                results = _in_unit(results, unit)
    return results, drivers


def _inferred_unit(result: Series, driver: Series) -> str | None:
    """For the one of the two that has none."""
    ours, theirs = result.stamps.clock, driver.stamps.clock
    times, edges = result.stamps.in_order[0], driver.stamps.edges_on(theirs)[0]
    named, bare = (ours, driver) if ours.unit else (theirs, result)
    if times[-1] <= 0 or len(times) < 2:
        return None
    step, reach = usual_step(edges), edges[-1] / times[-1]
    fitting = []
    for unit, seconds in SECONDS.items() if named.seconds else ():
        factor = seconds / (named.seconds or 1)
        if unit != named.unit and 0.99 <= reach * (factor if ours.unit else 1 / factor) <= 1.6:
            fitting.append(unit)
    is_coarse = reach > 10 and step > usual_step(times) * 1.01
    if len(fitting) == 1 and (reach < 0.99 or is_coarse):
        note(
            "unit",
            f"{bare.source} names no unit of time. It was read in {fitting[0]}, the only unit in "
            f"which forcing and outputs last equally long. "
            f"To be sure, head it 'time ({fitting[0]})'.",
        )
        return fitting[0]
    is_hidden = reach > 10 and 3 * step > np.ptp(times)
    if fitting or is_hidden:
        message = (
            f"{bare.source} names no unit of time. In the same unit as the other file, the runs "
            f"use only {1 / reach:.1%} of the forcing."
        )
        if is_hidden and named.unit and reach >= 0.99:
            raise NeedsOption(f"{message} Set `time_unit` to its unit, or head it 'time (min)'.")
        note("unit", f"{message} If that is wrong, name the unit in both: 'time (min)'.")
    return named.unit


def _in_unit(groups: Groups, unit: str) -> Groups:
    return _rewritten(groups, lambda clock: replace(clock, unit=clock.unit or unit))


def _rewritten(groups: Groups, change: Callable[[Clock], Clock]) -> Groups:
    known: dict[int, Stamps] = {}

    def named(stamps: Stamps) -> Stamps:
        if id(stamps) not in known:
            known[id(stamps)] = replace(stamps, written=change(stamps.written))
        return known[id(stamps)]

    return [[item._replace(stamps=named(item.stamps)) for item in group] for group in groups]


def _by_run(groups: Groups) -> dict[Any, list[Series]]:
    by_run: dict[Any, list[Series]] = {}
    for item in (item for group in groups for item in group):
        by_run.setdefault(item.run, []).append(item)
    return by_run


def _grid(items: list[Series], clock: Clock) -> Times:
    return union(list({id(item.stamps): item.stamps.on(clock)[0] for item in items}.values()))


def _have_own_periods(
    grids: dict[Any, Times], forcing: dict[Any, list[Series]], clock: Clock
) -> bool:
    """Whether the runs begin at different times, each with its own forcing."""
    if not set(grids) <= set(forcing):
        return False
    outputs = {grid[0] for grid in grids.values()}
    return len(outputs) > 1 < len({forcing[run][0].stamps.on(clock)[0][0] for run in grids})


def _first_clock(
    stamps: Stamps, others: list[Stamps], moment: Stamps | None, options: Options
) -> Clock:
    if stamps.is_dated:
        if moment and not moment.is_dated:
            raise ValueError("`start` is a number, but the outputs have dates. Give it as a date.")
        for other in others:
            if not (other.clock.is_dated or (moment and (other.clock.unit or options.time_unit))):
                raise NeedsOption(
                    f"{other.where(0)} has a plain number as its time, but the outputs have dates. "
                    "Use dates in both (in a spreadsheet, format the column as dates), or set "
                    "`start` to the date of time 0 and `time_unit` to the unit."
                )
        return stamps.clock_from_first("s")
    own = replace(stamps.clock, unit=options.time_unit or stamps.clock.unit, stamp="instant")
    if not (moment and moment.is_dated):
        return own
    if own.unit is None:
        raise NeedsOption(
            "`start` is a date, so set `time_unit` to the unit of the outputs' times."
        )
    return own if own.is_dated else moment.clock_from_first(own.unit)


def _default_start(
    grid: Times, outputs: list[Series], forcing: list[Series], clock: Clock
) -> float:
    """One step before the first output, unless that one is the initial state or is blank."""
    stamps = outputs[0].stamps
    if stamps.lengths is not None:
        return (
            float(stamps.edges_on(clock)[0][0])
            if grid[0] == stamps.on(clock)[0][0]
            else usual_start(grid, clock, True)
        )
    if not stamps.is_dated and grid[0] == 0:
        return 0.0
    if len(grid) == 1:
        raise ValueError(f"{stamps.where(0)}: one time does not show when runs begin. Set `start`.")
    step = grid[1] - grid[0]
    is_blank = all(np.isnan(item.on(clock)[1][0]) for item in outputs)
    if (
        is_blank
        and len(grid) > 2
        and (grid[0] < 0 or abs(clock.step_beyond(grid[1], grid[2]) - grid[0]) > 0.01 * step)
    ):
        return float(grid[0])
    edges = forcing[0].stamps.edges_on(clock)[0] if forcing else None
    if edges is not None and abs(edges[0] - grid[0]) < 0.01 * step:
        # With the outputs' own stamps, the forcing may as well be stamped at the end.
        is_longer = abs(edges[-1] - grid[-1]) > 0.01 * step
        if is_blank or not (is_longer and abs(edges[1] - grid[1]) < 0.01 * step):
            return float(grid[0])
    return usual_start(grid, clock, stamps.is_dated)
