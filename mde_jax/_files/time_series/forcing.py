"""Forcing: rates over intervals, averaged onto the runs' steps."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import MAX_VALUES, require_at_most, warn
from ..._runs import ROUNDING, Clock, is_depth, onto_steps
from ..doubts import NeedsOption
from ..tables.stamps import Rows, Times
from .series import SourceSeries

_RAIN = re.compile(
    r"rain|precip|prcp|pcp|niederschl|regen|pluie|lluvia|pioggia|neerslag|storm|^(p|rr|r1|rs)\b",
    re.IGNORECASE,
)


class Intervals(NamedTuple):
    """`values[i]`, from row `rows[i]` of its file, holds from `edges[i]` to `edges[i + 1]`."""

    edges: Times
    values: Times
    rows: Rows
    is_dry_outside: bool = False


def intervals(item: SourceSeries, clock: Clock) -> Intervals:
    """A row holds until the next, unless the file lists rain only where it falls."""
    edges, rows = item.stamps.edges_on(clock)
    values, told = item.values[rows], item.stamps.options.absent_rows
    at_end = item.stamps.interval_stamp == "end"
    spacing = np.diff(item.stamps.on(clock)[0])
    is_closed = told is None and np.isnan(values[-1])  # by an empty row, as we write them
    if told == "hold" or is_closed or item.stamps.lengths is not None:
        return Intervals(edges, values, rows)
    step = spacing.min()
    is_long = np.insert(spacing > 1.5 * step, 0 if at_end else len(spacing), False)
    held = np.flatnonzero(is_long & (values != 0))
    if told is None:
        is_lattice = np.isclose(spacing, step, rtol=ROUNDING).mean() >= 0.25 and len(spacing) > 2
        is_rain = not isinstance(item.name, str) or _RAIN.search(item.name)
        is_rain = is_rain and np.nanmin(values, initial=0) >= 0 and (values == 0).mean() < 0.25
        if not len(held) or not (is_lattice or (is_rain and item.stamps.is_dated)):
            return Intervals(edges, values, rows)
        where, label = item.stamps.where(rows[held[0]]), _label(item)
        # Without a name, it shows only in a gauge's record being empty most of the time.
        is_sure = isinstance(item.name, str) or 2 * step * len(values) < np.ptp(edges)
        if not (is_rain and is_sure and 2 * len(held) > is_long.sum()):
            length = clock.duration(float(f"{np.diff(edges)[held[0]]:.6g}"))
            warn(
                f"{where}: rows seem to be missing, so {label} holds for {length}. Set "
                "`absent_rows` to 'zero' if only wet times are listed, or else to 'hold'.",
            )
            return Intervals(edges, values, rows)
        warn(
            f"{where}: {label} seems to list only wet times, so absent rows were read as "
            f"dry, and each row as lasting {clock.duration(float(f'{step:.6g}'))}. Set "
            "`absent_rows` to 'zero' if that is right, or to 'hold' if each holds until the next.",
        )
    times, long = item.stamps.on(clock)[0], np.flatnonzero(is_long)
    if at_end:
        edges = np.insert(np.append(times[0] - step, times), long + 1, times[long] - step)
    else:
        edges = np.insert(np.append(times, times[-1] + step), long + 1, times[long] + step)
    places = long + (not at_end)
    return Intervals(edges, np.insert(values, places, 0), np.insert(rows, places, 0), True)


def forcing_on_steps(
    groups: list[list[SourceSeries]],
    clock: Clock,
    steps: Times,
    run_names: Sequence[str],
    lengths: Sequence[int] | np.ndarray,
    offsets: Times | None = None,
) -> Float[np.ndarray, "*n N k"]:
    """`steps` holds the start and then the times.

    A run needs forcing for its own `lengths` steps, which begin its own `offsets` later.
    """
    by_run = any(item.run is not None for group in groups for item in group)
    shape = (len(run_names) if by_run else 1, len(steps) - 1, len(groups))
    require_at_most(int(np.prod(shape)), MAX_VALUES, "forcing values", "Use fewer runs at a time.")
    forcing = np.zeros(shape)
    for column, group in enumerate(groups):
        by_row = {item.run: item for item in group}
        if offsets is None and None in by_row:
            forcing[..., column] = averages(by_row[None], clock, steps, max(lengths))
            by_row.pop(None)
        else:
            by_row = (
                dict.fromkeys(np.flatnonzero(lengths).tolist(), by_row.pop(None, None)) | by_row
            )
        for row, item in by_row.items():
            if item is None:
                raise ValueError(
                    f"{group[0].source} has no {group[0].name!r} for run {run_names[row]!r}. "
                    "Add it."
                )
            if lengths[row]:
                own = steps if offsets is None else steps + offsets[row]
                forcing[row, :, column] = averages(item, clock, own, int(lengths[row]))
    return forcing if by_run else forcing[0]


def averages(item: SourceSeries, clock: Clock, steps: Times, needed: int) -> Times:
    """The mean rate over each step, or the total of a depth.

    After the `needed` steps, the last known value may hold.
    """
    edges, values, rows, is_dry_outside = intervals(item, clock)
    if is_dry_outside and edges[0] < steps[needed] and edges[-1] > steps[0]:
        reach = np.ptp(steps)
        edges = np.concatenate([[edges[0] - reach], edges, [edges[-1] + reach]])
        values, rows = np.pad(values, 1), np.pad(rows, 1, "edge")
    _require_cover(item, clock, edges, steps[: needed + 1])
    means = onto_steps(values[:, None], edges, steps, [is_depth(item.name, item.unit)])[:, 0]
    for step in np.flatnonzero(~np.isfinite(means))[:1]:
        if step < needed:
            row = np.flatnonzero(~np.isfinite(values) & (edges[1:] > steps[step]))[0]
            raise ValueError(
                f"{item.stamps.where(rows[row])}: {_label(item)} has no value, and forcing can "
                "have no gap during the runs. Fill it in."
            )
        means[step:] = means[step - 1]
    return means


def _label(item: SourceSeries) -> str:
    return repr(item.name) if isinstance(item.name, str) else "the forcing"


def _require_cover(item: SourceSeries, clock: Clock, edges: Times, steps: Times) -> None:
    is_late = edges[0] - steps[0] > ROUNDING * (steps[1] - steps[0])
    is_short = steps[-1] - edges[-1] > ROUNDING * (steps[-1] - steps[-2])
    if not (is_late or is_short):
        return
    mend = (
        "Extend it, and check that both count time in the same unit. If it lists only wet times, "
        "set `absent_rows` to 'zero'."
    )
    if is_late and item.stamps.interval_stamp == "start":
        mend = (
            "If a row's time is the end of its interval, as when forcing and outputs share their "
            "dates, set `forcing_stamp` to 'end'. If the runs begin later, set `start`. If it "
            "lists only wet times, set `absent_rows` to 'zero'. Otherwise extend the forcing."
        )
    row = item.stamps.in_order[1][0 if is_late else -1]
    raise NeedsOption(
        f"{item.stamps.where(row)}: the forcing covers {clock.show(edges[0])} to "
        f"{clock.show(edges[-1])}, but the runs last from {clock.show(steps[0])} to "
        f"{clock.show(steps[-1])}. {mend}"
    )
