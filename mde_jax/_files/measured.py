"""Single series: a measurement, and the output of one simulator run."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._base import as_names
from .._runs import listed, match
from .axis import Axis, Timeline
from .gathering import select
from .grids import put_on, union
from .options import DEFAULTS, Options
from .series import Series, read_series


class Observable(Timeline, Protocol):
    @property
    def output_names(self) -> Sequence[str]: ...


class Record(NamedTuple):
    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]  # NaN in the gaps
    names: tuple[str, ...]


def read_measured(
    source: Any,
    runs: Observable,
    columns: Sequence[str] | None = None,
    *,
    options: Options = DEFAULTS,
) -> Record:
    """Measurements at their own times, on the time axis of `runs`, a column per output.

    An output that was not measured is NaN. `columns` names the file's column for each output,
    where the names differ. Times outside the runs' span are kept.
    """
    series, wanted = _one_run(source, "measured", options), tuple(runs.output_names)
    found, groups = select(series, columns, "output")
    if columns is not None and len(groups) != len(wanted):
        raise ValueError(
            f"`columns` has {len(groups)} names; give one for each of {listed(wanted)}."
        )
    places: Sequence[int | None] = match(wanted, found or []) if columns is None else [None]
    if set(places) == {None}:
        if columns is None and not (len(groups) == len(wanted) and (len(wanted) == 1 or not found)):
            raise ValueError(
                f"{series[0].source} has {listed(found) if found else len(groups)}, but the "
                f"outputs are {listed(wanted)}. Use those names, or set `columns` to those to read."
            )
        places = range(len(wanted))
    chosen = [None if place is None else groups[place][0] for place in places]
    times, values = _side_by_side(chosen, Axis.of(runs))
    if np.isnan(values).all():
        raise ValueError(f"{series[0].source} has only gaps. Give at least one measured value.")
    return Record(times, values, wanted)


def read_run_output(
    source: Any,
    names: Sequence[str] | None = None,
    *,
    time_origin: str | None = None,
    options: Options = DEFAULTS,
) -> Record:
    """One run's outputs, or those in `names`, with every row that the file has.

    Dates are counted in `options.time_unit` (by default seconds) from `time_origin` (ISO 8601; by
    default the first row).
    """
    found, groups = select(_one_run(source, "outputs", options), names, "output")
    stamps = groups[0][0].stamps
    unit = options.time_unit or stamps.unit
    axis = Axis(unit, datetime.fromisoformat(time_origin) if time_origin else None)
    if stamps.is_dated and not time_origin:
        axis = Axis.from_moment(stamps.in_order[0][0], stamps, unit)
    times, values = _side_by_side([group[0] for group in groups], axis)
    return Record(times, values, as_names(found, len(groups), "names", "output"))


def _one_run(source: Any, role: str, options: Options) -> list[Series]:
    series = read_series(source, role, (), options)
    if len(runs := list(dict.fromkeys(str(item.run) for item in series))) > 1:
        raise ValueError(f"{series[0].source} holds the runs {listed(runs)}. Keep one.")
    return series


def _side_by_side(
    series: Sequence[Series | None], axis: Axis
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "M p"]]:
    times = union([axis.place(item.stamps) for item in series if item])
    values = np.full((len(times), len(series)), np.nan)
    for column, item in enumerate(series):
        if item:
            values[:, column] = put_on(times, axis.place(item.stamps), item.sorted_values(), False)
    return times, values
