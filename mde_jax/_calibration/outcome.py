"""All that is reported of a calibration."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import half_width
from .._runs import Runs
from .draws import Posterior
from .estimate import LEVEL, Estimate
from .refine import Refinement
from .result import Calibration, searched
from .scores import EventFit
from .verdict import Compared


class Outcome(NamedTuple):
    """A finished calibration, as its report needs it.

    Attributes:
        runs: any that have the outputs' and the forcing's names and units.
        method: how the parameters were found, in a sentence or two.
        records: the continuous runs that hold the events, if there are any.
        continuity: the simulator's errors of mass balance, before and after.
        emulated: the emulator's own view of the events, if one was searched.
    """

    runs: Runs
    estimate: Estimate
    method: str
    events: Compared
    records: Compared = Compared((), ())
    continuity: dict[str, tuple[float, float]] = {}  # noqa: RUF012 (never changed)
    emulated: Sequence[EventFit] = ()
    calibration: Calibration | None = None
    posterior: Posterior | None = None


def outcome_of(
    found: Calibration,
    before: Sequence[EventFit],
    refinement: Refinement | None = None,
    posterior: Posterior | None = None,
) -> Outcome:
    """Of a search on an emulator. `before` is `found.score` of the uncalibrated model."""
    method = "The parameters were found on an emulator."
    if refinement:
        method += (
            f" The simulator was run {refinement.spent} more times. At the best fit, the "
            f"emulator's error is {refinement.error:.0%} of the simulator's misfit to the "
            "measurements."
        )
    if found.widening != 1:
        method += f" Its predictive standard deviation is inflated {found.widening:.2g} times."
    events = Compared(before, refinement.events if refinement else found.events)
    estimate = _estimate(found, before[0].params, posterior)
    parts: Any = {"emulated": found.events, "calibration": found, "posterior": posterior}
    return Outcome(found.emulator.runs, estimate, method, events, **parts)


def _estimate(found: Calibration, before: np.ndarray, posterior: Posterior | None) -> Estimate:
    space, level = searched(found), posterior.level if posterior else LEVEL
    intervals = found.params[:, None] + half_width(level) * np.outer(found.std, [-1, 1])
    centres = found.params[space.logged, None]
    ratios = np.clip(intervals[space.logged] / centres - 1, -99, 99)
    intervals[space.logged] = centres * np.exp(ratios)
    if posterior:
        intervals = np.quantile(posterior.params, [(1 - level) / 2, (1 + level) / 2], axis=0).T
    return Estimate(
        space=space,
        before=before,
        params=found.params,
        std=found.std,
        intervals=np.clip(intervals, found.bounds[:, :1], found.bounds[:, 1:]),
        varied=np.ptp(found.bounds, axis=1) > 0,
        at_bounds=found.at_bounds,
        unidentified=found.unidentified,
        converged=found.converged,
        level=level,
        is_sampled=posterior is not None,
    )
