"""The period that a command works on, and saying what was understood of it."""

import warnings
from typing import Any

import numpy as np

from ..._emulator import Emulator, checked_forcing
from ..._files import Forced, Options, read_forcing
from ..._runs import (
    Clock,
    Period,
    Runs,
    labelled,
    replace_runs,
    run_lengths,
    unit_named,
)


def read_period(
    emulator: Emulator, forcing: Any, start: str | None, options: Options, run_names: Any = ()
) -> Forced:
    any_length = bool(forcing) and _takes_any_length(emulator)
    settings = {"start": start, "any_length": any_length, "options": options}
    return read_forcing(forcing, emulator.runs, run_names, **settings)


def _takes_any_length(emulator: Emulator) -> bool:
    runs = emulator.runs
    try:
        with warnings.catch_warnings(action="ignore"):
            checked_forcing(emulator, np.zeros((len(runs.times) + 1, len(runs.forcing_names))))
    except ValueError:
        return False
    return True


def shown_on(runs: Runs, forced: Forced) -> Runs:
    """The names and bounds of `runs` with the period's times, for the axes of a report."""
    period, shown = forced[:2]
    edges = shown.convert(period.edges, period.clock, period.clock.zone or shown.zone)
    changes = {"times": edges[1:], "start": edges[0], "clock": shown}
    if period.forcing is not None:
        blank = np.zeros((1, len(period.times), *runs.outputs.shape[2:]))
        changes |= {"params": runs.params[:1], "run_names": None, "outputs": blank}
        changes |= {"forcing": period.forcing}
    return replace_runs(runs, **changes)


def describe_runs(runs: Runs) -> list[str]:
    lengths = run_lengths(runs)
    lines = describe_period(runs, Period.of(runs)._replace(forcing=runs.forcing), lengths)
    if lengths.min() < lengths.max():
        lines[0] += f"; the shortest run has {lengths.min():,}"
    outputs = np.atleast_3d(runs.outputs)
    ranges = zip(np.nanmin(outputs, (0, 1)), np.nanmax(outputs, (0, 1)), strict=True)
    pairs = zip(labelled(runs.output_names, runs.output_units), ranges, strict=True)
    return [
        *lines,
        *_few([f"Output {name}: {low:.4g} to {high:.4g}" for name, (low, high) in pairs]),
    ]


def describe_period(runs: Runs, period: Period, lengths: Any = None) -> list[str]:
    clock, steps = period.clock, np.diff(period.edges)
    step = clock.duration(float(f"{steps.max():.6g}"))
    if steps.max() > 1.01 * steps.min():
        step = f"{steps.min():.6g} to {step}"
    lines = [
        f"Period: {clock.show(period.start)} to {clock.show(period.times[-1])}, "
        f"in {len(steps):,} steps of {step}" + " (no unit of time is named)" * (not clock.unit)
    ]
    if period.forcing is None:
        return lines
    forcing = np.asarray(period.forcing)
    if forcing.ndim == 2 or lengths is None:
        forcing, lengths = forcing.reshape(-1, *forcing.shape[-2:]), np.array([len(steps)])
    weights = steps * (np.arange(len(steps)) < lengths[:, None])
    totals = (forcing * weights[..., None]).sum(axis=1)
    described = []
    for column, name in enumerate(labelled(runs.forcing_names, runs.forcing_units)):
        factor, unit = _total_unit(runs.forcing_units[column], clock)
        total = " to ".join(
            dict.fromkeys(f"{f(totals[:, column]) * factor:.4g}" for f in (min, max))
        )
        values = forcing[..., column]
        summed = f", total {total} {unit}" if values.min() >= 0 else ""
        described.append(f"Forcing {name}: {values.min():.4g} to {values.max():.4g}{summed}")
    return [*lines, *_few(described)]


def _total_unit(unit: str, clock: Clock) -> tuple[float, str]:
    """From the sum of rate x step to an amount: mm/h gives mm."""
    amount, _, per = unit.rpartition("/")
    if amount and clock.seconds and (rate := Clock(unit_named(per))).seconds:
        return float(rate.convert(1.0, Clock(clock.unit))), amount
    if clock.unit in ("s", "min"):  # rates are seldom per minute
        return float(Clock("h").convert(1.0, Clock(clock.unit))), "(value x h)"
    return 1.0, f"(value x {clock.unit or 'time'})"


def _few(lines: list[str], most: int = 4) -> list[str]:
    return lines if len(lines) <= most + 1 else [*lines[:most], f"  and {len(lines) - most} more"]
