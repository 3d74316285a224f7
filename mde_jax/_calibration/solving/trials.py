"""Whole numbers and categories have no gradient, so each combination of values is tried."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ..._base import progress_bar
from ..._emulator import Emulator
from ..._observations import Placed
from ..._runs import listed
from ..posing.unknowns import Slot, named
from .solve import Setup, Solution, solve

_MOST_TRIALS = 64
_CLOSE_IN_LIKELIHOOD = 3.0  # of its logarithm: odds of 20 to 1
_CLOSE_IN_LOSS = 0.05  # of the best, for other objectives


def best_solution(
    emulator: Emulator, events: Sequence[Placed], settings: Setup, start: Any, progress: bool
) -> Solution:
    slots = settings.parameters
    tried = {place: slot for place, slot in enumerate(slots) if slot.values}
    if not tried:
        return solve(emulator, events, settings, start, progress)
    count = _count([*tried.values()], settings)
    best, losses, combinations = None, [], list(product(*(x.values for x in tried.values())))
    with progress_bar("Calibrating", count, progress, " combinations") as bar:
        for values in combinations:
            held = list(slots)
            for place, value in zip(tried, values, strict=True):
                held[place] = slots[place]._replace(guess=value, lower=value, upper=value)
            found = solve(emulator, events, settings._replace(parameters=held), start, False)
            losses.append(found.ends.losses[0])
            best = found if best is None or losses[-1] < best.ends.losses[0] else best
            bar.update()
    assert best is not None
    least, is_likelihood = min(losses), best.problem.misfit.is_likelihood
    margin = _CLOSE_IN_LIKELIHOOD if is_likelihood else _CLOSE_IN_LOSS * abs(least)
    spreads = np.ptp(np.array(combinations)[np.array(losses) <= least + margin], axis=0)
    undecided = [slot.name for slot, x in zip(tried.values(), spreads, strict=True) if x]
    return best._replace(settings=settings, undecided=tuple(undecided))


def _count(tried: list[Slot], settings: Setup) -> int:
    names, count = [slot.name for slot in tried], math.prod(len(slot.values) for slot in tried)
    if count > _MOST_TRIALS:
        raise ValueError(
            f"Each value of {listed(names)} must be tried in turn, which makes {count:,} "
            f"calibrations, more than {_MOST_TRIALS}. Fix some with `fixed`, or narrow `bounds`."
        )
    if settings.priors and (given := named(settings.priors, tuple(names), "priors", strict=False)):
        raise ValueError(
            f"Each value of {listed(list(given))} is tried in turn, so it takes no prior. "
            "Narrow its `bounds` instead."
        )
    return count
