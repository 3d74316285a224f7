"""An emulator's prediction of test runs, whose names, times and forcing may be their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._emulator import Emulator, checked_forcing, emulate, traits
from .._runs import (
    ROUNDING,
    Period,
    Runs,
    Space,
    at_positions,
    average_onto,
    conversions,
    converted,
    design_step,
    level_positions,
    outside_design,
    places_by_name,
    positions,
    replace_runs,
    step_times,
)

_SAME_RUN = 1e-7  # of each parameter's range
_SOURCE = "The test ensemble"


def predict_runs(emulator: Emulator, runs: Runs, notes: list[str]) -> tuple[Runs, Any, Any]:
    """The part of `runs` that can be scored, and the mean and std there, as `(n, N, p)`."""
    own, params = emulator.runs, _parameters(emulator.runs, runs)
    places = places_by_name(own.output_names, runs.output_names, "output", _SOURCE, partial=True)
    changes = conversions(own.output_names, own.output_units, runs.output_units, places, _SOURCE)
    outputs = {column: place for column, place in enumerate(places) if place is not None}
    if unscored := [name for i, name in enumerate(own.output_names) if i not in outputs]:
        notes.append(f"The test runs lack the outputs {unscored!s:.300}, which are not scored.")
    edges, period = _period(emulator, runs, notes)
    kept, position = _steps_to_score(period, edges, notes)
    _notice_design(own, runs.run_names, params, period.forcing, notes)

    predicted = emulate(emulator, params, period.forcing, std=True)
    mean, std = (at_positions(np.atleast_3d(x)[..., list(outputs)], position) for x in predicted)
    truth = np.atleast_3d(runs.outputs)[:, kept]
    truth = converted(truth, list(outputs.values()), [changes[column] for column in outputs])
    scored = replace_runs(
        own,
        params=params,
        scales=None,  # test runs may lie between whole numbers
        outputs=truth[..., 0] if own.outputs.ndim == 2 else truth,
        times=edges[1:][kept],
        start=period.start,
        forcing=None,
        output_names=[own.output_names[column] for column in outputs],
        run_names=runs.run_names,
        clock=period.clock,
    )
    usable = ~np.isnan(truth).all(axis=(1, 2))  # `Runs` has left out the others
    return scored, mean[usable], std[usable]


def _parameters(own: Runs, runs: Runs) -> np.ndarray:
    places: Any = places_by_name(own.param_names, runs.param_names, "parameter", _SOURCE)
    for column, name in enumerate(runs.param_names):
        if column not in places and np.ptp(runs.params[:, column]) > 0:
            raise ValueError(
                f"The test runs vary {name!r}, which the emulator does not take. Fit with it, "
                "or leave it out if it is no parameter."
            )
    params = runs.params[:, places]
    for column, (name, texts) in enumerate(zip(own.param_names, own.levels, strict=True)):
        if theirs := runs.levels[places[column]]:  # perhaps in another order
            if not texts:
                raise ValueError(
                    f"{name!r} is a category in the test runs, but a number to the emulator. "
                    "Give both the same bounds."
                )
            cells = np.take(theirs, params[:, column].astype(int))
            params[:, column] = level_positions(cells, texts, name)
        elif texts:
            params[:, column] = level_positions(params[:, column], texts, name)
    return params


def _period(emulator: Emulator, runs: Runs, notes: list[str]) -> tuple[np.ndarray, Period]:
    """The edges of the test runs' steps, and the steps to emulate, in the emulator's unit."""
    own, given = emulator.runs, np.append(runs.start, runs.times)
    clock = replace(runs.clock, unit=own.time_unit or runs.time_unit)
    edges, period = clock.convert(given, runs.clock), Period(own.times, own.start, clock)
    are_dated = own.clock.is_dated and runs.clock.is_dated
    if own.forcing is not None and runs.forcing is not None:
        period = _under_own_forcing(emulator, runs, edges, period, notes)
    else:
        if runs.forcing is not None:
            notes.append("The emulator takes no forcing, so that of the test runs is ignored.")
        if are_dated and own.calendar == runs.calendar:
            dated = own.clock.convert(given, runs.clock, own.clock.zone or runs.clock.zone)
            if dated[0] < own.times[-1] and dated[-1] > own.start:  # else it is another period
                edges, period = dated, Period.of(own)
    late = abs(edges[0] - own.start) > ROUNDING * (own.times[0] - own.start)
    if late and not (are_dated and period.start == edges[0]):
        anew = " They are emulated from their own start." * bool(period.start == edges[0])
        notes.append(
            f"The test runs start at {edges[0]:g}, but the emulator at {own.start:g}.{anew}"
        )
    return edges, period


def _under_own_forcing(
    emulator: Emulator, runs: Runs, edges: np.ndarray, period: Period, notes: list[str]
) -> Period:
    own = emulator.runs
    assert own.forcing is not None and runs.forcing is not None
    places: Any = places_by_name(own.forcing_names, runs.forcing_names, "forcing", _SOURCE)
    seconds = float(np.median(np.diff(edges))) * (period.clock.seconds or 0)
    units = own.forcing_units, runs.forcing_units
    changes = conversions(own.forcing_names, *units, places, _SOURCE, seconds=seconds)
    shift, count = edges[0] - own.start, len(own.times)
    slack = ROUNDING * np.diff(period.edges).min()
    shift = shift if abs(shift) > slack else 0.0
    if edges[-1] - shift > own.times[-1] + slack:
        try:
            wanted = int(np.ceil((edges[-1] - edges[0]) / design_step(own) - ROUNDING))
            checked_forcing(emulator, np.resize(own.forcing, (wanted, len(places))))
            count = wanted
        except ValueError as refusal:
            notes.append(f"The test runs are scored only as far as the design goes. {refusal}")
    period = period._replace(times=step_times(own, count) + shift, start=own.start + shift)
    held = np.append(edges[:-1], max(edges[-1], period.times[-1]))  # nothing is scored beyond
    forcing = average_onto(converted(runs.forcing, places, changes), held, period.edges)
    if count == len(own.times) and not traits(emulator).by_run:
        used = period.edges[:-1] < edges[-1] - slack
        if (abs(forcing - own.forcing)[..., used, :] <= 1e-9 * abs(own.forcing).max(axis=0)).all():
            return period
    return period._replace(forcing=forcing)


def _steps_to_score(own: Period, edges: np.ndarray, notes: list[str]) -> tuple[Any, Any]:
    times = edges[1:]
    position = positions(own.times, times)
    inside, shared = ~np.isnan(position), position == np.round(position)
    if not inside.any():
        raise ValueError(
            f"The test runs' times, {times[0]:g} to {times[-1]:g}, miss the emulator's, "
            f"{own.times[0]:g} to {own.times[-1]:g}. Count both in one unit, from the same start."
        )
    # Interpolating adds an error of its own, so it is the last resort.
    enough = 2 * shared.sum() >= min(inside.sum(), np.ptp(position[inside]) + 1)
    kept = shared if enough else inside
    if not (shared.all() and (np.diff(position, prepend=-1) == 1).all()):
        how = "that both have" if enough else "within its span, to which it is interpolated"
        notes.append(
            f"The test runs have other times ({len(times)} from {times[0]:g} to {times[-1]:g}) "
            f"than the emulator ({len(own.times)} from {own.times[0]:g} to {own.times[-1]:g}). "
            f"Scores are for the {kept.sum()} {how}."
        )
    return kept, position[kept]


def _notice_design(
    own: Runs, names: Sequence[str], params: np.ndarray, forcing: Any, notes: list[str]
) -> None:
    slack = _SAME_RUN * np.where(Space.of(own).logged, own.params, np.ptp(own.bounds, axis=1))

    def is_seen(row: int) -> bool:
        twins = np.flatnonzero((abs(own.params - params[row]) <= slack).all(axis=1))
        if forcing is None or own.forcing is None:
            return bool(len(twins))
        mine = forcing[row] if forcing.ndim == 3 else forcing
        if len(mine) != len(own.times):
            return False
        theirs = np.broadcast_to(own.forcing, (len(own), *mine.shape))[twins]
        return bool((abs(theirs - mine) <= 1e-9 * abs(mine).max(axis=0)).all(axis=(1, 2)).any())

    if seen := [name for row, name in enumerate(names) if is_seen(row)]:
        notes.append(
            f"{len(seen)} of the {len(names)} test runs, such as {seen[0]!r}, are among the "
            "emulator's own, so the scores flatter it. Leave them out."
        )
    if outside := outside_design(own, names, params):
        notes.append(" ".join(outside))
