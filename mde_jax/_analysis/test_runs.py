"""An emulator's prediction of test runs, whose names, times and forcing may be their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import as_names
from .._emulator import Emulator, emulate, traits
from .._runs import Runs, at_positions, outside_design, positions, replace_runs

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_SAME_RUN = 1e-7  # of each parameter's range


def predict_runs(emulator: Emulator, runs: Runs, notes: list[str]) -> tuple[Runs, Any, Any]:
    """The part of `runs` that can be scored, and the mean and std there, as `(n, N, p)`."""
    own = emulator.runs
    params = runs.params[:, _all_of(own.param_names, runs.param_names, "param", "parameter")]
    _require_no_other_parameter(own, runs)
    outputs = _places(own.output_names, runs.output_names, "output")
    if not outputs:
        raise ValueError(
            f"The test runs have the outputs {list(runs.output_names)}, but the emulator has "
            f"{list(own.output_names)}. Use the same names."
        )
    if unscored := [name for i, name in enumerate(own.output_names) if i not in outputs]:
        notes.append(f"The test runs lack the outputs {unscored}, which are not scored.")
    edges = np.append(runs.start, runs.times)
    if own.time_unit in _SECONDS and runs.time_unit in _SECONDS:
        edges = edges * _SECONDS[runs.time_unit] / _SECONDS[own.time_unit]
    kept, position = _steps_to_score(own, edges, notes)
    forcing = _forcing(emulator, runs, edges, notes)
    _notice_design(own, runs.run_names, params, forcing, notes)

    predicted = emulate(emulator, params, forcing, std=True)
    mean, std = (at_positions(np.atleast_3d(x)[..., list(outputs)], position) for x in predicted)
    truth = np.atleast_3d(runs.outputs)[:, kept][..., list(outputs.values())]
    scored = replace_runs(
        own,
        params=params,
        outputs=truth[..., 0] if own.outputs.ndim == 2 else truth,
        times=edges[1:][kept],
        forcing=None,
        output_names=[own.output_names[column] for column in outputs],
        run_names=runs.run_names,
        time_origin=runs.time_origin,
    )
    usable = ~np.isnan(truth).all(axis=(1, 2))  # `Runs` has left out the others
    return scored, mean[usable], std[usable]


def _places(wanted: Sequence[str], given: Sequence[str], stem: str) -> dict[int, int]:
    """By name; by position only where one side never had names."""
    unnamed = any(tuple(names) == as_names(None, len(names), "", stem) for names in (wanted, given))
    if unnamed and len(wanted) == len(given) and set(wanted) != set(given):
        return {place: place for place in range(len(wanted))}
    return {place: given.index(name) for place, name in enumerate(wanted) if name in given}


def _all_of(wanted: Sequence[str], given: Sequence[str], stem: str, word: str) -> list[int]:
    places = _places(wanted, given, stem)
    if absent := [name for place, name in enumerate(wanted) if place not in places]:
        raise ValueError(
            f"The test runs have no {word} {absent[0]!r}; they have {list(given)}. "
            "Use the emulator's names."
        )
    return list(places.values())


def _require_no_other_parameter(own: Runs, runs: Runs) -> None:
    used = _places(own.param_names, runs.param_names, "param").values()
    for column, name in enumerate(runs.param_names):
        if column not in used and np.ptp(runs.params[:, column]) > 0:
            raise ValueError(
                f"The test runs vary {name!r}, which the emulator does not take. Fit with it, "
                "or leave it out if it is no parameter."
            )


def _steps_to_score(own: Runs, edges: np.ndarray, notes: list[str]) -> tuple[Any, Any]:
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
    if not (shared.all() and len(times) == len(own.times)):
        how = "that both have" if enough else "within its span, to which it is interpolated"
        notes.append(
            f"The test runs have other times ({len(times)} from {times[0]:g} to {times[-1]:g}) "
            f"than the emulator ({len(own.times)} from {own.times[0]:g} to {own.times[-1]:g}). "
            f"Scores are for the {kept.sum()} {how}."
        )
    if abs(edges[0] - own.start) > 0.01 * (own.times[0] - own.start):
        notes.append(f"The test runs start at {edges[0]:g}, but the emulator at {own.start:g}.")
    return kept, position[kept]


def _forcing(emulator: Emulator, runs: Runs, edges: np.ndarray, notes: list[str]) -> Any:
    """The test runs' forcing on the emulator's steps, or None if it is the design's."""
    own = emulator.runs
    if own.forcing is None or runs.forcing is None:
        if runs.forcing is not None:
            notes.append("The emulator takes no forcing, so that of the test runs is ignored.")
        return None
    given = runs.forcing[..., _all_of(own.forcing_names, runs.forcing_names, "forcing", "forcing")]
    steps = np.append(own.start, own.times)
    if edges[0] - own.start > 0.01 * (steps[1] - steps[0]):
        raise ValueError(
            f"The test runs' forcing begins at {edges[0]:g}, but the emulator starts at "
            f"{own.start:g}. Give forcing from there on, or none if it is the design's."
        )
    design = own.forcing if own.forcing.ndim == 2 else own.forcing[0]
    forcing = _averaged(given, edges, steps, design)
    same = abs(forcing - design) <= 1e-9 * abs(design).max(axis=0)
    return None if same.all() and not traits(emulator).by_run else forcing


def _averaged(rates: np.ndarray, edges: np.ndarray, steps: np.ndarray, later: np.ndarray) -> Any:
    """The mean rate over each step. Past the last edge, where nothing is scored, `later` holds."""
    if len(edges) == len(steps) and (positions(steps, edges) == np.arange(len(steps))).all():
        return rates
    totals = np.cumsum(np.insert(rates * np.diff(edges)[:, None], 0, 0, axis=-2), axis=-2)
    totals = at_positions(totals, np.interp(steps, edges, np.arange(len(edges))))
    beyond = np.diff(np.maximum(steps, edges[-1]))[:, None]
    return (np.diff(totals, axis=-2) + beyond * later) / np.diff(steps)[:, None]


def _notice_design(
    own: Runs, names: Sequence[str], params: np.ndarray, forcing: Any, notes: list[str]
) -> None:
    slack = _SAME_RUN * np.ptp(own.bounds, axis=1)

    def is_seen(row: int) -> bool:
        twins = np.flatnonzero((abs(own.params - params[row]) <= slack).all(axis=1))
        if forcing is None or own.forcing is None:
            return bool(len(twins))
        mine = forcing[row] if forcing.ndim == 3 else forcing
        theirs = np.broadcast_to(own.forcing, (len(own), *mine.shape))[twins]
        return bool((abs(theirs - mine) <= 1e-9 * abs(mine).max(axis=0)).all(axis=(1, 2)).any())

    if seen := [name for row, name in enumerate(names) if is_seen(row)]:
        notes.append(
            f"{len(seen)} of the {len(names)} test runs, such as {seen[0]!r}, are among the "
            "emulator's own, so the scores flatter it. Leave them out."
        )
    notes.extend(outside_design(own, names, params))
