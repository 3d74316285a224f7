"""Forcing: rates over intervals, averaged onto the runs' steps."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from .._base import MAX_VALUES, require_at_most, warn
from .axis import Axis, Timeline, option_stamps
from .gathering import gather, select
from .grids import Times, usual_step
from .options import DEFAULTS, Options
from .series import Series

_SLACK = 0.01  # of a step: times written with few digits may fall this far short


class Forced(Timeline, Protocol):
    @property
    def forcing_names(self) -> Sequence[str]: ...


def read_forcing(
    source: Any,
    runs: Forced,
    run_names: Sequence[str] = (),
    *,
    start: Any = None,
    options: Options = DEFAULTS,
) -> Float[np.ndarray, "*n N k"]:
    """Forcing on the steps of `runs`, in the order of its `forcing_names`.

    It has a first axis over `run_names` if it differs by run. `start` is the number or date in
    the file at which the runs begin, for forcing from another period than theirs.
    """
    if not runs.forcing_names:
        raise ValueError(
            "These runs have no forcing, so none can be given. Fit with forcing first."
        )
    series, _ = gather(source, "forcing", run_names or None, len(run_names), options)
    wanted = runs.forcing_names
    if len(wanted) == 1 and len({item.name for item in series}) == 1 and series[0].run is not None:
        series = [item._replace(name=wanted[0]) for item in series]
    _, groups = select(series, wanted, "forcing")
    axis, steps = Axis.of(runs), np.append(runs.start, np.asarray(runs.times, np.float64))
    if start is not None:
        moment = option_stamps(start, "start", options)
        if moment.is_dated:
            axis = Axis.from_moment(moment.in_order[0][0], moment, axis.unit or options.time_unit)
        steps += axis.place(moment)[0] - runs.start
    return forcing_on_steps(groups, axis, steps, run_names)


def forcing_on_steps(
    groups: list[list[Series]],
    axis: Axis,
    steps: Times,
    run_names: Sequence[str],
    unused: Sequence[int] = (),
) -> Float[np.ndarray, "*n N k"]:
    """`steps` holds the start and then the times. Runs in `unused` need no forcing."""
    by_run = any(item.run is not None for group in groups for item in group)
    shape = (len(run_names) if by_run else 1, len(steps) - 1, len(groups))
    require_at_most(int(np.prod(shape)), MAX_VALUES, "forcing values", "Use fewer runs at a time.")
    forcing = np.full(shape, np.nan)
    forcing[list(unused) if by_run else []] = 0.0
    for column, group in enumerate(groups):
        for item in group:
            if item.run not in unused:
                rows = slice(None) if item.run is None else int(item.run)
                forcing[rows, :, column] = _averages(item, axis, steps)
        for row in np.flatnonzero(np.isnan(forcing[:, 0, column]))[:1]:
            raise ValueError(
                f"{group[0].source} has no {group[0].name!r} for run {run_names[row]!r}. Add it."
            )
    return forcing if by_run else forcing[0]


def interval_edges(item: Series, axis: Axis) -> Times:
    """The row at the open end holds for as long as its neighbour."""
    times = axis.place(item.stamps)
    if len(times) == 1:
        raise ValueError(
            f"{item.stamps.where(0)}: one row of forcing does not say how long it holds. "
            "Add a row at the end of the runs."
        )
    if item.stamps.options.forcing_stamp == "end":
        return np.append(axis.step_beyond(times[0], times[1]), times)
    return np.append(times, axis.step_beyond(times[-1], times[-2]))


def _averages(item: Series, axis: Axis, steps: Times) -> Times:
    """The mean rate over each step, so that the total is kept."""
    edges, values = interval_edges(item, axis), item.sorted_values()
    _require_cover(item, axis, edges, steps)
    # An edge that misses a step only by rounding would leak a sliver of its neighbour.
    nearest = steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, edges)]
    shortest = min(np.diff(steps).min(), np.diff(edges).min())
    edges = np.where(np.abs(nearest - edges) < 1e-6 * shortest, nearest, edges)
    cuts = np.union1d(steps, edges[(edges > steps[0]) & (edges < steps[-1])])
    rows = np.clip(np.searchsorted(edges, cuts[:-1], side="right") - 1, 0, len(values) - 1)
    lines = item.stamps.in_order[1]
    label = repr(item.name) if isinstance(item.name, str) else "the forcing"
    for row in rows[~np.isfinite(values[rows])][:1]:
        raise ValueError(
            f"{item.stamps.where(lines[row])}: {label} has no value, and forcing can have no gap "
            "during the runs. Fill it in."
        )
    lengths, usual = np.diff(edges), usual_step(edges)
    if np.isclose(lengths, usual, rtol=0.01).mean() > 0.8:
        for row in rows[(lengths[rows] > 1.5 * usual) & (values[rows] != 0)][:1]:
            warn(
                f"{item.stamps.where(lines[row])}: rows seem to be missing, so {label} holds for "
                f"{lengths[row] / usual:.3g} usual intervals. Add them if that is wrong."
            )
    step = np.searchsorted(steps, cuts[:-1], side="right") - 1
    return np.bincount(step, values[rows] * (np.diff(cuts) / np.diff(steps)[step]))


def _require_cover(item: Series, axis: Axis, edges: Times, steps: Times) -> None:
    is_late = edges[0] - steps[0] > _SLACK * (steps[1] - steps[0])
    is_short = steps[-1] - edges[-1] > _SLACK * (steps[-1] - steps[-2])
    if not (is_late or is_short):
        return
    mend = "Extend it, and check that both count time in the same unit."
    if is_late and item.stamps.options.forcing_stamp == "start":
        mend = (
            "If a row's time is the end of its interval, as when forcing and outputs share their "
            "dates, set `forcing_stamp` to 'end'. If the runs begin later, set `start`. "
            "Otherwise extend the forcing."
        )
    row = item.stamps.in_order[1][0 if is_late else -1]
    raise ValueError(
        f"{item.stamps.where(row)}: the forcing covers {axis.show(edges[0])} to "
        f"{axis.show(edges[-1])}, but the runs last from {axis.show(steps[0])} to "
        f"{axis.show(steps[-1])}. {mend}"
    )
