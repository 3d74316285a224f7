"""A campaign as the simulator of an emulator, whose files may have counted time otherwise."""

from collections.abc import Callable
from datetime import datetime

import numpy as np

from .._files import SECONDS
from .._runs import Runs, are_defaults, at_positions, match_all, positions
from .._simulators import Campaign


def simulator_for(campaign: Campaign, own: Runs) -> Callable[[np.ndarray], np.ndarray]:
    """From rows of parameters to outputs with the times and order of `own`; NaN for a failure."""

    def simulate(params: np.ndarray) -> np.ndarray:
        names, done = campaign.add(params), campaign.run(params)
        times = _on_clock(done, own)
        position = positions(times, own.times)
        if np.isnan(position).any():
            raise ValueError(
                f"The job's results last from {times[0]:g} to {times[-1]:g}, but the emulator's "
                f"from {own.times[0]:g} to {own.times[-1]:g}. Give the job that made its runs."
            )
        found = at_positions(np.atleast_3d(done.outputs)[..., _columns(done, own)], position)
        by_name = dict(zip(done.run_names, found, strict=True))
        return np.stack([by_name.get(name, np.nan * found[0]) for name in names])

    return simulate


def _on_clock(done: Runs, own: Runs) -> np.ndarray:
    if not (done.time_unit and own.time_unit):
        return done.times
    seconds = done.times * SECONDS[done.time_unit]
    if done.time_origin and own.time_origin:
        theirs, ours = (datetime.fromisoformat(x) for x in (done.time_origin, own.time_origin))
        if not (theirs.tzinfo and ours.tzinfo):
            theirs, ours = theirs.replace(tzinfo=None), ours.replace(tzinfo=None)
        seconds += (theirs - ours).total_seconds()
    return seconds / SECONDS[own.time_unit]


def _columns(done: Runs, own: Runs) -> list[int]:
    unnamed = any(are_defaults(each.output_names, "output") for each in (done, own))
    if len(done.output_names) == len(own.output_names) and (unnamed or own.outputs.ndim == 2):
        return list(range(len(own.output_names)))
    return match_all(own.output_names, done.output_names, "output", "The job")
