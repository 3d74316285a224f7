"""Single series: a measurement, and the output of one simulator run."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import as_names, warn
from .._runs import SECONDS, Clock, Period, Runs, key, listed, match, places_by_name, unit_in
from .doubts import NeedsOption, reading_with
from .options import DEFAULTS, Options
from .sources import gauge_sheets
from .time_series.gathering import select, under_names, units_of, without_asides
from .time_series.grids import put_on, union
from .time_series.series import SourceSeries, read_series


@dataclass(frozen=True)
class Readings:
    """Unpacks as its times, values and names. `is_dated` means that the file wrote dates."""

    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]  # NaN in the gaps
    names: tuple[str, ...]
    units: tuple[str, ...]
    clock: Clock
    is_dated: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.times, self.values, self.names))


class Gauge(NamedTuple):
    """One measured series without its gaps. `heading` is its own, if `name` is its sheet's."""

    name: str
    heading: str
    unit: str
    clock: Clock
    is_dated: bool
    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, " M"]


def read_measured(
    source: Any,
    runs: Runs,
    columns: Sequence[str] | None = None,
    *,
    period: Period | None = None,
    kinds: Sequence[str] = (),
    options: Options = DEFAULTS,
) -> Readings:
    """Measurements at their own times, on the clock of `period` or `runs`, a column per output.

    An output that was not measured is NaN. `columns` names the file's column for each output,
    where the names differ. Times outside the runs' span are kept. Values are converted to the
    outputs' units; a total, as `kinds` marks it, to those times the unit of time.
    """
    period, wanted = period or Period.of(runs), runs.output_names
    series = _one_run(source, "measured", replace(options, begins=period.clock.origin))
    series = under_names(series, wanted) if columns is None else series
    if columns is None and set(match(wanted, [str(item.name) for item in series])) == {None}:
        series = without_asides(series)
    found, groups = select([item._replace(is_aside=False) for item in series], columns, "output")
    name = series[0].source
    if columns is not None and len(groups) != len(wanted):
        raise ValueError(
            f"`columns` has {len(groups)} names; give one for each of {listed(wanted)}."
        )
    try:
        given = found if found and columns is None else len(groups)
        places = places_by_name(wanted, given, "output", name, partial=True)
    except ValueError:
        raise ValueError(
            f"{name} has {listed(found) if found else len(groups)}, but the outputs are "
            f"{listed(wanted)}. Use those names, or set `columns` to those to read."
        ) from None
    spans = [period.clock.unit if kind == "total" else None for kind in kinds or [""] * len(wanted)]
    chosen = [
        None if place is None else groups[place][0].in_unit(unit or unit_in(output), span)
        for place, output, unit, span in zip(places, wanted, runs.output_units, spans, strict=True)
    ]
    times, values = _side_by_side(chosen, period.clock)
    if np.isnan(values).all():
        raise ValueError(f"{name} has only gaps. Give at least one measured value.")
    _check_unit(series[0], times, period)
    return Readings(
        times, values, wanted, runs.output_units, period.clock, series[0].stamps.is_dated
    )


def read_run_output(
    source: Any,
    names: Sequence[str] | None = None,
    *,
    time_origin: str | None = None,
    options: Options = DEFAULTS,
) -> Readings:
    """One run's outputs, or those in `names`, with every row that the file has.

    Dates are counted in `options.time_unit` (by default seconds) from `time_origin` (ISO 8601; by
    default the first row).
    """

    def read(options: Options) -> Readings:
        series = [item._replace(is_aside=False) for item in _one_run(source, "run", options)]
        found, groups = select(series, names, "output")
        stamps = groups[0][0].stamps
        own = stamps.clock
        clock = Clock(options.time_unit or own.unit, time_origin or own.origin, own.calendar)
        if stamps.is_dated and not time_origin:
            clock = stamps.clock_from_first(clock.unit)
        times, values = _side_by_side([group[0] for group in groups], clock)
        found = as_names(found, len(groups), "names", "output")
        return Readings(times, values, found, tuple(units_of(groups)), clock, stamps.is_dated)

    return reading_with(replace(options, begins=time_origin), read)


def _check_unit(item: SourceSeries, times: np.ndarray, period: Period) -> None:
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


def _one_run(source: Any, role: str, options: Options) -> list[SourceSeries]:
    if role == "measured" and (sheets := gauge_sheets(source, options)):
        return [item for sheet in sheets for item in _of_sheet(source, sheet, options)]
    series = read_series(source, role, (), options)
    if all(item.is_title for item in series) and len(series) > 1:
        return [item._replace(run=None, name=item.run, is_title=False) for item in series]
    if len(runs := list(dict.fromkeys(str(item.run) for item in series))) > 1:
        raise ValueError(f"{series[0].source} holds the runs {listed(runs)}. Keep one.")
    return series


def _of_sheet(source: Any, sheet: str, options: Options) -> list[SourceSeries]:
    """A sheet is named after its gauge, and its headings often say only what is measured."""
    series = without_asides(read_series(source, "measured", (), replace(options, sheet=sheet)))

    def name(item: SourceSeries) -> str:
        if isinstance(item.name, str) and key(sheet) in key(item.name):
            return item.name
        return f"{sheet} {item.name}" if series[1:] else sheet

    is_unnamed = re.fullmatch(r"(?i)(sheet|tabelle|feuil|hoja|blad)\s?\d+", sheet)
    if is_unnamed:
        return series
    return [item._replace(name=name(item), heading=str(item.name)) for item in series]


def read_gauges(source: Any, options: Options = DEFAULTS) -> list[Gauge]:
    """Every measured series in `source`, on its own clock."""

    def read(options: Options) -> list[Gauge]:
        gauges = []
        for item in without_asides(_one_run(source, "measured", options)):
            if isinstance(item.column, ValueError):  # an error only if it is used
                if item.unit:
                    warn(f"Left out {item.name!r}. {item.column}")
                continue
            clock = replace(item.stamps.clock, stamp="instant")
            times, values = item.on(clock)
            known = ~np.isnan(values)
            labels = str(item.name), item.heading, item.unit, clock, item.stamps.is_dated
            gauges.append(Gauge(*labels, times[known], values[known]))
        return gauges

    return reading_with(options, read)


def _side_by_side(
    series: Sequence[SourceSeries | None], clock: Clock
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "M p"]]:
    times = union([item.on(clock)[0] for item in series if item])
    values = np.full((len(times), len(series)), np.nan)
    for column, item in enumerate(series):
        if item:
            values[:, column] = put_on(times, *item.on(clock), False)
    return times, values
