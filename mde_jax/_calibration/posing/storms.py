"""Which steps of the events' forcing belong to which storm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base import MAX_PARAMETERS, as_numbers, require_at_most
from ..._runs import Period, Runs, match
from .error_model import ErrorModel


class Storms(NamedTuple):
    """`labels` counts storms from 1, and is 0 wherever the forcing stays as it is."""

    windows: Float[np.ndarray, "storms 2"]
    events: Int[np.ndarray, " storms"]
    labels: Int[np.ndarray, "events N k"] | None


NO_STORMS = Storms(np.zeros((0, 2)), np.zeros(0, int), None)


def find_storms(runs: Runs, periods: Sequence[Period], errors: ErrorModel) -> Storms:
    """Each of `periods` has its forcing. One that is dry throughout has no storm."""
    if not runs.forcing_names:
        raise ValueError("`storms` multiply the forcing, but the runs have none. Leave it out.")
    [column] = [0] if errors.rain is None else match([errors.rain], runs.forcing_names)
    if column is None:
        raise ValueError(f"`rain` is {errors.rain!r}; give one of {list(runs.forcing_names)}.")
    name, given = runs.forcing_names[column], as_numbers(errors.storms, "storms")
    if not any(period.forcing[:, column].any() for period in periods):
        raise ValueError(f"{name!r} is zero throughout, so there is no storm. Set `rain`.")
    by_dry_time = given.ndim == 0 and given > 0 and not isinstance(errors.storms, bool)
    if not (by_dry_time or (given.shape[1:] == (2,) and (given[:, 0] < given[:, 1]).all())):
        raise ValueError(
            f"`storms` is {errors.storms!r}; give the dry time that separates storms, or a "
            "(begin, end) pair of times for each."
        )
    length = max(len(period.times) for period in periods)
    labels, found = np.zeros((len(periods), length, len(runs.forcing_names)), int), []
    for event, period in enumerate(periods):
        begins, ends, wet = period.edges[:-1], period.times, period.forcing[:, column] != 0
        windows, middles = given, (begins + ends) / 2
        if not wet.any():
            continue
        if by_dry_time:
            parted = begins[wet][1:] - ends[wet][:-1] >= given * (1 - 1e-9)
            edges = begins[wet][np.append(True, parted)], ends[wet][np.append(parted, True)]
            windows = np.stack(edges, axis=1)
        count = len(found) + len(windows)
        require_at_most(count, MAX_PARAMETERS, "storms", "Separate them by a longer dry time.")
        for begin, end in windows:
            steps = np.flatnonzero((middles > begin) & (middles <= end))
            if labels[event, steps].any():
                raise ValueError(
                    f"The storm from {begin:g} to {end:g} overlaps another. Change `storms`."
                )
            if wet[steps].any():
                found.append((begin, end, event))
                labels[event, steps, column] = len(found)
    for begin, end in () if by_dry_time else given:
        if not any(storm[:2] == (begin, end) for storm in found):
            raise ValueError(
                f"The storm from {begin:g} to {end:g} has no {name!r}. Change `storms`."
            )
    table = np.array(found).reshape(-1, 3)
    return Storms(table[:, :2], table[:, 2].astype(int), labels)
