"""Runs that would spoil a fit as they are."""

import numpy as np
from jaxtyping import Float

from .._base import warn
from .._runs import Runs, replace_runs

_SAME_RUN = 1e-7  # as a share of each parameter's range


def distinct(runs: Runs) -> Runs:
    """Merge runs with the same inputs, which would make the coupling singular."""
    if not isinstance(runs, Runs):
        raise TypeError(f"`runs` is a {type(runs).__name__}; build it with Runs or read_runs.")
    width = np.maximum(np.ptp(runs.bounds, axis=1), np.ptp(runs.params, axis=0))
    outputs, forcing, kept = runs.outputs.copy(), runs.forcing, []
    left = np.ones(len(runs), bool)
    for run in range(len(runs)):
        if not left[run]:
            continue
        twins = left & (abs(runs.params - runs.params[run]) <= _SAME_RUN * width).all(axis=1)
        if forcing is not None and forcing.ndim == 3:
            gap = abs(forcing[twins] - forcing[run]).max(axis=1)
            twins[twins] = (gap <= _SAME_RUN * np.ptp(forcing[run], axis=0)).all(axis=1)
        left &= ~twins
        kept.append(run)
        if twins.sum() > 1:
            outputs[run] = _merged(runs, twins)
    if len(kept) < 2:
        raise ValueError("`runs` holds one distinct run; an emulator needs at least two.")
    for column in np.flatnonzero(np.isnan(np.atleast_3d(outputs)).all(axis=(0, 1))):
        raise ValueError(f"Output {runs.output_names[column]!r} is NaN in every run; leave it out.")
    return runs if len(kept) == len(runs) else replace_runs(runs, outputs=outputs)[kept]


def _merged(runs: Runs, twins: np.ndarray) -> Float[np.ndarray, "N *p"]:
    group = np.ma.masked_invalid(runs.outputs[twins])
    mean = group.mean(axis=0)
    if (abs(group - mean) > 1e-6 * abs(group).max(axis=(0, 1))).any():
        names = ", ".join(repr(runs.run_names[run]) for run in np.flatnonzero(twins))
        warn(f"Runs {names} have the same inputs but different outputs; using their mean.")
    return mean.filled(np.nan)
