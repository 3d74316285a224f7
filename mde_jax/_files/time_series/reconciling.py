"""What outputs and forcing leave unsaid about their clocks, where it has one sensible reading."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base import warn
from ..._runs import SECONDS, Clock
from ..doubts import NeedsOption
from ..tables.stamps import Stamps
from .grids import usual_step
from .series import SourceSeries
from .timeline import Groups


def reconciled(results: Groups, drivers: Groups, moment: Stamps | None) -> tuple[Groups, Groups]:
    if (moved := _with_origin_moved(results, moment)) is not results:
        results, drivers = moved, _with_origin_moved(drivers, moment)
    return _with_units_settled(results, drivers if moment else _with_own_starts(results, drivers))


def _with_origin_moved(groups: Groups, moment: Stamps | None) -> Groups:
    """A `start` far from the dates that a simulator gave its numbers is the date of time 0."""
    stamps = groups[0][0].stamps if groups else None
    if not (stamps and moment and moment.is_dated) or stamps.is_dated or not stamps.clock.is_dated:
        return groups
    start = stamps.clock.convert(
        moment.in_order[0], moment.clock, moment.clock.zone or stamps.clock.zone
    )
    if stamps.clock.calendar != "standard" or 0 <= start[0] < stamps.raw.max():
        return groups
    warn(
        f"{groups[0][0].source} counts from {stamps.clock.origin}, and `start` is outside its "
        "period, so that is taken for the date of its time 0.",
    )
    return _rewritten(groups, lambda clock: replace(clock, origin=None))


def _with_own_starts(results: Groups, drivers: Groups) -> Groups:
    """Outputs in elapsed time meet dated forcing where each run has another period of it."""
    items = [item for group in drivers for item in group]
    if results[0][0].stamps.is_dated or not results[0][0].stamps.clock.unit:
        return drivers
    if not all(item.run is not None and item.stamps.is_dated for item in items):
        return drivers
    starts = {x.run: x.stamps.edges_on(x.stamps.clock)[0][0] for x in reversed(items)}
    if len(set(starts.values())) < 2:
        return drivers

    def elapsed(item: SourceSeries) -> SourceSeries:
        times, rows = item.stamps.in_order
        raw, written = times[np.argsort(rows)] - starts[item.run], item.stamps.written
        changes = {"raw": raw, "written": Clock("s", stamp=written.stamp), "is_dated": False}
        return item._replace(stamps=replace(item.stamps, **changes))

    return [list(map(elapsed, group)) for group in drivers]


def _with_units_settled(results: Groups, drivers: Groups) -> tuple[Groups, Groups]:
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


def _inferred_unit(result: SourceSeries, driver: SourceSeries) -> str | None:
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
        warn(
            f"{bare.source} names no unit of time. It was read in {fitting[0]}, the only unit in "
            f"which forcing and outputs last equally long. "
            f"To be sure, head it 'time ({fitting[0]})'.",
        )
        return fitting[0]
    is_hidden = reach > 10 and 3 * step > np.ptp(times)
    if is_hidden or is_coarse or (named.unit and reach > 3):
        message = (
            f"{bare.source} names no unit of time. In the same unit as the other file, the runs "
            f"use only {1 / reach:.1%} of the forcing."
        )
        if is_hidden and named.unit and reach >= 0.99:
            raise NeedsOption(f"{message} Set `time_unit` to its unit, or head it 'time (min)'.")
        warn(f"{message} If that is wrong, name the unit in both: 'time (min)'.")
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
