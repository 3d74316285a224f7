"""Single series: a measurement, and the output of one simulator run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import as_names, warn
from .._runs import SECONDS, Clock, Period, Runs, listed, match, places_by_name
from .doubts import NeedsOption, reading_with
from .gathering import select, units_of, without_asides
from .grids import put_on, union
from .options import DEFAULTS, Options
from .series import Series, read_series


@dataclass(frozen=True)
class Record:
    """Unpacks as its times, values and names. `is_dated` means that the file wrote dates."""

    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]  # NaN in the gaps
    names: tuple[str, ...]
    units: tuple[str, ...]
    clock: Clock
    is_dated: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.times, self.values, self.names))


def read_measured(
    source: Any,
    runs: Runs,
    columns: Sequence[str] | None = None,
    *,
    period: Period | None = None,
    options: Options = DEFAULTS,
) -> Record:
    """Measurements at their own times, on the clock of `period` or `runs`, a column per output.

    An output that was not measured is NaN. `columns` names the file's column for each output,
    where the names differ. Times outside the runs' span are kept.
    """
    period, wanted = period or Period.of(runs), runs.output_names
    series = _one_run(source, "measured", replace(options, begins=period.clock.origin))
    if columns is None and set(match(wanted, [str(item.name) for item in series])) == {None}:
        series = without_asides(series)
    found, groups = select([item._replace(is_aside=False) for item in series], columns, "output")
    name, units = series[0].source, units_of(groups)
    if columns is not None and len(groups) != len(wanted):
        raise ValueError(
            f"`columns` has {len(groups)} names; give one for each of {listed(wanted)}."
        )
    try:
        places = places_by_name(
            wanted,
            found if found and columns is None else len(groups),
            "output",
            name,
            partial=True,
            units=runs.output_units,
            found_units=units,
        )
    except ValueError:
        raise ValueError(
            f"{name} has {listed(found) if found else len(groups)}, but the outputs are "
            f"{listed(wanted)}. Use those names, or set `columns` to those to read."
        ) from None
    chosen = [None if place is None else groups[place][0] for place in places]
    times, values = _side_by_side(chosen, period.clock)
    if np.isnan(values).all():
        raise ValueError(f"{name} has only gaps. Give at least one measured value.")
    _check_unit(series[0], times, period)
    return Record(times, values, wanted, runs.output_units, period.clock, series[0].stamps.is_dated)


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

    def read(options: Options) -> Record:
        series = [item._replace(is_aside=False) for item in _one_run(source, "run", options)]
        found, groups = select(series, names, "output")
        stamps = groups[0][0].stamps
        own = stamps.clock
        clock = Clock(options.time_unit or own.unit, time_origin or own.origin, own.calendar)
        if stamps.is_dated and not time_origin:
            clock = stamps.clock_from_first(clock.unit)
        times, values = _side_by_side([group[0] for group in groups], clock)
        found = as_names(found, len(groups), "names", "output")
        return Record(times, values, found, tuple(units_of(groups)), clock, stamps.is_dated)

    return reading_with(replace(options, begins=time_origin), read)


def _check_unit(item: Series, times: np.ndarray, period: Period) -> None:
    """Where only one side names a unit, the times may be off by a factor of 24 or 60."""
    ours, theirs = period.clock, item.stamps.clock
    if (ours.unit and theirs.unit) or len(times) < 2 or period.times[-1] <= 0:
        return
    reach = times[-1] / period.times[-1]
    if 0.1 < reach < 10:
        return
    message = (
        f"{item.source} goes to time {times[-1]:g} and the runs to {period.times[-1]:g}, and they "
        "do not both name their unit of time."
    )
    factors = [a / b for a in SECONDS.values() for b in SECONDS.values() if a != b]
    if (ours.unit or theirs.unit) and any(0.7 < reach * factor < 1.3 for factor in factors):
        raise NeedsOption(f"{message} Set `time_unit` to the unit that is not named.")
    warn(f"{message} They are taken to have the same.")


def _one_run(source: Any, role: str, options: Options) -> list[Series]:
    series = read_series(source, role, (), options)
    if all(item.is_title for item in series) and len(series) > 1:
        return [item._replace(run=None, name=item.run, is_title=False) for item in series]
    if len(runs := list(dict.fromkeys(str(item.run) for item in series))) > 1:
        raise ValueError(f"{series[0].source} holds the runs {listed(runs)}. Keep one.")
    return series


def _side_by_side(
    series: Sequence[Series | None], clock: Clock
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "M p"]]:
    times = union([item.on(clock)[0] for item in series if item])
    values = np.full((len(times), len(series)), np.nan)
    for column, item in enumerate(series):
        if item:
            values[:, column] = put_on(times, *item.on(clock), False)
    return times, values
