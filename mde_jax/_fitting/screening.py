"""Runs that would spoil a fit as they are: those with the same inputs, and those gone unstable."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base import warn
from .._fields import is_field
from .._runs import Runs, listed, replace_runs
from .wrong_units import in_other_units

_SAME_RUN = 1e-7  # as a share of each parameter's range
_ZIGZAG_STEPS = 6
_ZIGZAG_TIMES = 20  # the other runs' zigzag
_RUNAWAY_TIMES, _GAP = 1000, 100  # the usual reach of a run, and the next run's


def owners(runs: Runs) -> Int[np.ndarray, " n"]:
    """For each run, the number of its inputs among the distinct ones."""
    if not isinstance(runs, Runs):
        raise TypeError(f"`runs` is a {type(runs).__name__}; build it with Runs or read_runs.")
    width = np.maximum(np.ptp(runs.bounds, axis=1), np.ptp(runs.params, axis=0))
    # Over many decades, a share of the range is no measure of sameness.
    slack = _SAME_RUN * np.where(runs.bounds[:, 0] > 0, np.minimum(width, abs(runs.params)), width)
    forcing, found = runs.forcing, np.full(len(runs), -1)
    for run in range(len(runs)):
        if found[run] >= 0:
            continue
        twins = (found < 0) & (abs(runs.params - runs.params[run]) <= slack[run]).all(axis=1)
        if forcing is not None and forcing.ndim == 3:
            gap = abs(forcing[twins] - forcing[run]).max(axis=1)
            twins[twins] = (gap <= _SAME_RUN * np.ptp(forcing[run], axis=0)).all(axis=1)
        found[twins] = found.max() + 1
    if found.max() < 1:
        raise ValueError("`runs` holds one distinct run; an emulator needs at least two.")
    for column in np.flatnonzero(np.isnan(np.atleast_3d(runs.outputs)).all(axis=(0, 1))):
        raise ValueError(f"Output {runs.output_names[column]!r} is NaN in every run; leave it out.")
    return found


def merged(runs: Runs, owner: np.ndarray) -> tuple[Runs, list[int]]:
    """The mean run for each of the distinct inputs, and the runs that differ from theirs."""
    if owner.max() + 1 == len(runs):
        return runs, []
    outputs, differing = runs.outputs.copy(), []
    for twins in (np.flatnonzero(owner == each) for each in np.flatnonzero(np.bincount(owner) > 1)):
        group = np.ma.masked_invalid(runs.outputs[twins])
        outputs[twins[0]] = group.mean(axis=0).filled(np.nan)
        if (abs(group - outputs[twins[0]]) > 1e-6 * abs(group).max(axis=(0, 1))).any():
            differing += twins.tolist()
    return replace_runs(runs, outputs=outputs)[np.unique(owner, return_index=True)[1]], differing


def distinct(runs: Runs) -> Runs:
    """Merge runs with the same inputs, which would make the coupling singular."""
    found, differing = merged(runs, owners(runs))
    if differing:
        names = listed([runs.run_names[run] for run in differing])
        warn(f"Runs {names} have the same inputs but different outputs; using their mean.")
    return found


def _zigzag(series: Float[np.ndarray, "n N"]) -> Float[np.ndarray, "n N"]:
    """From each step on, the least of several changes in a row that alternate in sign."""
    changes = np.nan_to_num(np.diff(series, axis=1)) * (-1) ** np.arange(series.shape[1] - 1)
    changes = np.pad(changes, [(0, 0), (1, _ZIGZAG_STEPS - 1)])
    windows = np.lib.stride_tricks.sliding_window_view(changes, _ZIGZAG_STEPS, axis=1)
    return np.maximum(np.maximum(windows.min(axis=2), -windows.max(axis=2)), 0)


def _driven(runs: Runs) -> Bool[np.ndarray, "n N"]:
    """Where a run's own forcing zigzags, or just has."""
    found = np.zeros(runs.outputs.shape[:2], bool)
    if runs.forcing is not None and runs.forcing.ndim == 3:
        for series in np.moveaxis(runs.forcing, 2, 0):
            found |= _zigzag(series) > 0
    return found | np.roll(found, 1, axis=1) | np.roll(found, 2, axis=1)


def _onsets(series: Float[np.ndarray, "n N"], is_driven: np.ndarray) -> dict[int, int]:
    """The step from which each unstable run is so.

    Such a run zigzags from step to step as no other does, or leaves all others behind by orders of
    magnitude. A flood or a second regime does neither.
    """
    masked = np.ma.masked_invalid(series)
    away = abs(masked - np.ma.median(masked, axis=0)).filled(0)
    usual = np.quantile(np.ma.ptp(masked, axis=1).filled(0), 0.7) + np.quantile(
        away.max(axis=1), 0.7
    )
    if not usual > 0:
        return {}
    zigzag, found = _zigzag(series) * ~is_driven, {}
    rough = np.quantile(zigzag.max(axis=1), 0.7)
    reach = np.ma.ptp(masked, axis=1).filled(0)
    # A large flood may ripple, but not by a good part of its own height.
    is_rough = zigzag.max(axis=1) > np.maximum(
        max(_ZIGZAG_TIMES * rough, 0.5 * usual), 0.02 * reach
    )
    for run in np.flatnonzero(is_rough):
        calm = np.flatnonzero(zigzag[run, : np.argmax(zigzag[run])] <= 2 * rough + 1e-3 * usual)
        found[int(run)] = int(calm[-1]) if len(calm) else 0
    ranked = np.sort(np.maximum(away.max(axis=1), usual))
    gaps = np.flatnonzero((ranked[1:] > _GAP * ranked[:-1]) & (ranked[1:] > _RUNAWAY_TIMES * usual))
    for run in np.flatnonzero(away.max(axis=1) > ranked[gaps[0]]) if len(gaps) else ():
        step = int(np.argmax(away[run] > 2 * ranked[gaps[0]]))
        while step > 0 and 0 < away[run, step - 1] < away[run, step] / 1.1:
            step -= 1
        found[int(run)] = min(step, found.get(int(run), step))
    return found


def _watched(runs: Runs) -> Runs:
    """A field as one series. Among so many outputs, some would look unstable in every run."""
    if not is_field(runs):
        return runs
    sizes = np.sqrt(np.nanmean(runs.outputs**2, axis=(0, 1)))
    counts = (~np.isnan(runs.outputs)).sum(axis=2)
    total = np.nan_to_num(runs.outputs) @ (1 / np.where(sizes > 0, sizes, np.inf))
    mean = total / np.where(counts > 0, counts, np.nan)
    return replace_runs(runs, outputs=mean, output_names=["mean"], coordinates=None)


def _in_one_unit(runs: Runs, kept: Collection[str]) -> Runs:
    found = in_other_units(_watched(runs))
    found = {run: x for run, x in found.items() if runs.run_names[run] not in kept}
    if not found:
        return runs
    places = [
        f"{runs.run_names[run]!r}, about {x:.2g} times the others" for run, x in found.items()
    ]
    warn(
        f"Left out what looks like a run in another unit: {'; '.join(places)}, from its first "
        "value to its last. Convert it. If it is real, name it in `keep`."
    )
    return runs[[run for run in range(len(runs)) if run not in found]]


def stable(runs: Runs, keep: bool | Collection[str]) -> Runs:
    """`runs` without what follows an instability, except in those to `keep`."""
    names = [keep] if isinstance(keep, str) else [] if isinstance(keep, bool) else list(keep)
    if unknown := [name for name in names if name not in runs.run_names]:
        raise ValueError(
            f"`keep` names {listed(unknown)}, but the runs are {listed(runs.run_names)}."
        )
    if keep is True or len(runs) < 4:
        return runs
    runs = _in_one_unit(runs, names)
    onsets: dict[int, int] = {}
    is_driven = _driven(runs)
    for series in np.moveaxis(np.atleast_3d(_watched(runs).outputs), 2, 0):
        for run, step in _onsets(series, is_driven).items():
            if runs.run_names[run] not in names:
                onsets[run] = min(step, onsets.get(run, step))
    if not onsets:
        return runs
    outputs = runs.outputs.copy()
    for run, step in onsets.items():
        outputs[run, step:] = np.nan
    places = [
        f"{runs.run_names[run]!r} from time {runs.clock.show(runs.times[step])}"
        for run, step in sorted(onsets.items())
    ]
    warn(
        f"Left out what looks like a numerical instability: {', '.join(places)}. Check the "
        "simulator's step. If it is real, name the runs in `keep`."
    )
    left = np.flatnonzero(~np.isnan(outputs).reshape(len(runs), -1).all(axis=1))
    return replace_runs(runs[left], outputs=outputs[left])
