"""A stretch of time to emulate, and a user's forcing and measurements placed on its steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from .._base import as_numbers, require_finite, warn
from .calendar import with_calendar, without_calendar
from .clock import Clock, Times, as_times, unit_for
from .grid import ROUNDING, even_step, onto_steps, positions, row_lengths, steps_within
from .runs import Runs
from .tables import by_name, has_columns, times_of
from .units import is_depth


class Period(NamedTuple):
    """Steps from `start` to each of `times`. `forcing` is None where the design's holds."""

    times: Times
    start: float
    clock: Clock
    forcing: Any = None

    @classmethod
    def of(cls, runs: Runs) -> "Period":
        return cls(runs.times, runs.start, runs.clock)

    @property
    def edges(self) -> Times:
        return np.append(self.start, self.times)


class Measured(NamedTuple):
    """The measurements that count, in the order of time.

    Attributes:
        values: NaN in the gaps.
        position: among the steps, for `at_positions`.
        rows: where each was in the user's table.
        given: how many rows of that table have a value.
        table_times: those of all its rows.
    """

    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]
    position: Float[np.ndarray, " M"]
    rows: Int[np.ndarray, " M"]
    given: int
    table_times: Times


def step_times(runs: Runs, count: int) -> Times:
    """The ends of `count` steps from the runs' start."""
    if count <= len(runs.times):
        return runs.times[:count]
    more = design_step(runs) * np.arange(1, count - len(runs.times) + 1)
    return np.append(runs.times, runs.times[-1] + more)


def design_step(runs: Runs) -> float:
    if isinstance(runs.times, Tracer):  # of an emulator that is itself an argument under jit
        return runs.times[0] - runs.start  # pyright: ignore[reportReturnType]
    step = even_step(np.append(runs.start, runs.times))
    if step is None:
        raise ValueError(
            "The runs' steps are uneven, so forcing must cover the same steps as theirs. "
            "For other lengths, fit again with even `times`."
        )
    return step


def as_forcing(runs: Runs, forcing: Any) -> Any:
    """A table as `(N, k)` on the design's step, however long. An array is returned as it is."""
    return _on_steps(runs, forcing)[0]


def period_of(runs: Runs, forcing: Any) -> Period:
    """The period that `forcing` covers: on its own times if it has any, else from the start."""
    forcing, period = _on_steps(runs, forcing)
    if period is not None or forcing is None:
        return period or Period.of(runs)
    shape = np.shape(forcing)
    count = shape[-2] if len(shape) > 1 else shape[0] if shape else len(runs.times)
    return Period(step_times(runs, count), runs.start, runs.clock, forcing)


def own_clock(runs: Runs, clock: Clock, first: float, zone: str | None = None) -> Clock:
    """The clock for a record that begins at `first` on `clock`: the runs', if it can be."""
    own = runs.clock
    if not clock.is_dated:
        return own
    if own.is_dated and (own.calendar, not own.zone) == (clock.calendar, not clock.zone):
        return own
    if not own.seconds:
        raise ValueError(
            "The forcing has dates, but the runs' times have no unit. Fit with `time_unit`, or "
            "give the forcing plain times."
        )
    return clock.counted_from(
        first - runs.start * own.seconds / (clock.seconds or 1), own.unit, zone
    )


def note_other_step(source: str, edges: Times, step: float, clock: Clock) -> None:
    given = float(np.median(np.diff(edges)))
    if abs(given - step) > ROUNDING * step:
        how = "averaged over" if given < step else "held over"
        warn(
            f"{source} has steps of {clock.duration(float(f'{given:.6g}'))}, so it was {how} "
            f"the emulator's steps of {clock.duration(float(f'{step:.6g}'))}."
        )


def weather_of(runs: Runs) -> tuple[tuple[str, ...], list[str]]:
    """The names and units of the forcing that a user gives, which leaves out the clock's."""
    names = without_calendar(runs.forcing_names) or runs.forcing_names
    return names, [runs.forcing_units[runs.forcing_names.index(name)] for name in names]


def _on_steps(runs: Runs, forcing: Any) -> tuple[Any, Period | None]:
    if forcing is None or not runs.forcing_names:
        return forcing, None
    names, units = weather_of(runs)
    if names == runs.forcing_names or has_columns(forcing, runs.forcing_names):
        return _columns_on_steps(runs, forcing, runs.forcing_names, runs.forcing_units)
    values, period = _columns_on_steps(runs, forcing, names, units)
    values = values if isinstance(values, jax.Array) else as_numbers(values, "forcing")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[-1] != len(names):
        return values, period
    steps = period or Period(step_times(runs, values.shape[-2]), runs.start, runs.clock)
    values = with_calendar(runs.forcing_names, values, steps.edges, steps.clock)
    return values, period and period._replace(forcing=values)


def _columns_on_steps(
    runs: Runs, forcing: Any, names: Sequence[str], units: Sequence[str]
) -> tuple[Any, Period | None]:
    timed = times_of(forcing, "forcing", names)
    if timed is None or len(timed[0]) < 2:
        seconds = _step_seconds(runs.times, runs.clock)
        return by_name(names, forcing, "forcing", "forcing", units=units, seconds=seconds), None
    times, source = timed
    seconds = row_lengths(times) * (source.seconds or runs.clock.seconds or 0)
    values = by_name(names, forcing, "forcing", "forcing", units=units, seconds=seconds)
    values = as_numbers(values, "forcing")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[-2:] != (len(times), len(names)):
        raise ValueError(f"`forcing` has shape {values.shape}; give {(len(times), len(names))}.")
    if not (np.diff(times) > 0).all():
        raise ValueError("The times of `forcing` must increase. Sort it, and drop repeats.")
    own = np.append(runs.start, runs.times)
    is_alike = len(times) == len(runs.times)
    if source.unit and not runs.clock.seconds:
        if even_step(times) is None and not is_alike:
            raise ValueError("`forcing` has uneven times, and the runs' have no unit to go by.")
        if not is_alike:
            unit = Clock(unit_for(step := (times[1] - times[0]) * (source.seconds or 1)))
            step = unit.duration(step / (unit.seconds or 1))
            warn(
                f"The runs' times have no unit, so their step is taken to be the forcing's {step}."
            )
        return values, None
    clock = own_clock(runs, source, times[0])
    times = clock.convert(times, source)
    if is_alike:
        # Rows that are stamped as the outputs end their steps, as they do in `Runs`.
        for shifted in (own[1:], own[:-1]):
            if np.allclose(times, shifted, rtol=0, atol=ROUNDING * np.diff(own).min()):
                return values, Period(runs.times, runs.start, clock, values)
        if even_step(own) is None and np.allclose(np.diff(times), np.diff(own)[:-1], rtol=0.11):
            edges = Clock(clock.unit, clock.origin, clock.calendar, "start").edges(times)
            return values, Period(edges[1:], edges[0], clock, values)
    step, lengths = design_step(runs), np.diff(times)
    for row in np.flatnonzero(lengths > 1.5 * np.median(lengths))[:1].tolist():
        warn(
            f"`forcing` has uneven times: the row at {clock.show(float(times[row]))} holds for "
            f"{clock.duration(float(lengths[row]))}. If dry rows are missing, add them."
        )
    edges = Clock(clock.unit, clock.origin, clock.calendar, "start").edges(times)
    steps = steps_within(edges[0], edges[-1], step)
    if len(steps) < 2:
        raise ValueError(f"`forcing` is shorter than one step of {clock.duration(step)}.")
    note_other_step("`forcing`", edges, step, clock)
    values = onto_steps(values, edges, steps, list(map(is_depth, names, units)))
    return values, Period(steps[1:], float(steps[0]), clock, values)


def _step_seconds(times: Any, clock: Clock) -> float | None:
    if isinstance(times, Tracer) or len(times) < 2 or not clock.seconds:
        return None
    return float(np.median(np.diff(times))) * clock.seconds


def place_measured(
    runs: Runs,
    observed: Any,
    times: Any = None,
    *,
    period: Period | None = None,
    warmup: float = 0.0,
    kinds: Sequence[str] = (),
) -> Measured:
    """`observed`, checked and placed among the steps of `period`, by default the runs' own."""
    period = period or Period.of(runs)
    if not (isinstance(warmup, int | float | np.number) and warmup >= 0):
        raise ValueError(f"`warmup` is {warmup!r}; give a length of time, 0 or more.")
    times, values = _checked(runs, observed, times, period, kinds)
    show, (first, last) = period.clock.show, period.times[[0, -1]]
    wanted = ~np.isnan(values).all(axis=1)
    if not wanted.any():
        raise ValueError("`observed` is NaN throughout. Give at least one measured value.")
    position, slack = positions(period.times, times), 1e-9 * (last - period.start)
    # The runs have no value at their very start, where a record often has one.
    early = (times >= period.start - slack) & (times <= period.start + warmup + slack)
    kept = wanted & ~early & ~np.isnan(position)
    span = f"the runs' times, {show(first)} to {show(last)}"
    if not kept.any():
        after = f", and after a `warmup` of {warmup:g}" if warmup else ""
        raise ValueError(
            f"No measurement is within {span}{after}: they go from "
            f"{show(np.nanmin(times[wanted]))} to {show(np.nanmax(times[wanted]))}. "
            "Check their unit and origin of time."
        )
    if outside := (wanted & ~early & ~kept).sum():
        warn(f"Left out {outside} measurements outside {span}.")
    rows = np.flatnonzero(kept)[np.argsort(times[kept], kind="stable")]
    return Measured(times[rows], values[rows], position[rows], rows, int(wanted.sum()), times)


def _checked(
    runs: Runs, observed: Any, times: Any, period: Period, kinds: Sequence[str]
) -> tuple[Times, np.ndarray]:
    names, clock = runs.output_names, period.clock
    stamps = times_of(observed, "observed", names) if times is None else as_times(times, "times")
    own, source = stamps or (period.times, clock)
    values = by_name(
        names,
        observed,
        "output",
        "observed",
        partial=True,
        units=runs.output_units,
        seconds=_step_seconds(np.ravel(own), source if source.unit else clock),
        summed_over=[clock.unit if kind == "total" else None for kind in kinds],
    )
    values = as_numbers(values, "observed")
    shape = values.shape
    if times is not None:
        given = np.asarray(times)
        if given.ndim != 1:
            raise ValueError(f"`times` has shape {given.shape}; give one time a measurement.")
        if given.dtype.kind == "f":
            require_finite(given, "times", ("index", range(len(given))))
        times = clock.place(times)
    elif (timed := stamps) is None:
        times = period.times
    elif timed[1].is_dated and not clock.is_dated and len(values) == len(period.times):
        warn("The runs have no dates, so the rows of `observed` are taken to be their steps.")
        times = period.times
    else:
        times = clock.place(timed[0], "observed", timed[1])
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if values.shape != (len(times), len(names)):
        raise ValueError(
            f"`observed` has shape {shape}; give {(len(times), *runs.outputs.shape[2:])}, with "
            "NaN in the gaps. For measurements at other times than the runs', give their `times`."
        )
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(
            f"The measured {names[column]!r} is infinite at time {clock.show(times[row])}. "
            "Mark a gap with NaN."
        )
    return times, values
