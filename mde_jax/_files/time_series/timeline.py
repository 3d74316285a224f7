"""The clock, the start and the steps of an ensemble, from the times in its files."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._runs import SECONDS, Clock, unit_for
from ..doubts import NeedsOption
from ..options import Options
from ..tables.stamps import Stamps, Times
from .grids import common_grid, union, usual_step
from .series import SourceSeries

Groups = list[list[SourceSeries]]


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


def _by_run(groups: Groups) -> dict[Any, list[SourceSeries]]:
    by_run: dict[Any, list[SourceSeries]] = {}
    for item in (item for group in groups for item in group):
        by_run.setdefault(item.run, []).append(item)
    return by_run


def _grid(items: list[SourceSeries], clock: Clock) -> Times:
    return union(list({id(item.stamps): item.stamps.on(clock)[0] for item in items}.values()))


def _have_own_periods(
    grids: dict[Any, Times], forcing: dict[Any, list[SourceSeries]], clock: Clock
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
    grid: Times, outputs: list[SourceSeries], forcing: list[SourceSeries], clock: Clock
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
