"""Summaries of an ensemble's outputs, in which NaN marks a gap."""

import numpy as np
from jaxtyping import Float

RunSeries = Float[np.ndarray, "n N p"]

FEWEST_RUNS = 5  # below this, held-out runs say too little to calibrate or choose on
FEWEST_FORCINGS = 5  # for cross-validation to hold them out
_FEWEST_STEPS = 5  # that show a direction
_TOLERATED, _NEGLIGIBLE = 0.1, 1e-5  # of the emulator's own error, and of the output's size


def output_sizes(outputs: RunSeries) -> Float[np.ndarray, " p"]:
    """How much the runs differ, or failing that how large they are; never zero."""
    masked = np.ma.masked_invalid(outputs)
    spread = np.sqrt(masked.var(axis=0).mean(axis=0).filled(0))
    size = abs(masked).mean(axis=(0, 1)).filled(0)
    return np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))


def interpolated(values: RunSeries) -> RunSeries:
    """Gaps filled by straight lines in time; zero for a series with no value."""
    filled, steps = np.nan_to_num(values), np.arange(values.shape[1])
    gaps = np.isnan(values)
    for run, output in np.argwhere(gaps.any(axis=1) & ~gaps.all(axis=1)):
        known = ~gaps[run, :, output]
        filled[run, :, output] = np.interp(steps, steps[known], values[run, known, output])
    return filled


def mean_run(values: RunSeries) -> Float[np.ndarray, "N p"]:
    return interpolated(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)[None])[0]


def tolerated_rounding(error: np.ndarray, outputs: RunSeries) -> np.ndarray:
    """What float32 may add to each output."""
    return np.maximum(
        _TOLERATED * error, _NEGLIGIBLE * np.sqrt(np.nanmean(outputs**2, axis=(0, 1)))
    )


def held_out(by_fold: Float[np.ndarray, "folds n ..."], folds: np.ndarray) -> np.ndarray:
    """Of each run, the prediction that was made without its fold."""
    return by_fold[folds, np.arange(len(folds))]


def strict_directions(outputs: RunSeries) -> np.ndarray:
    """1 for an output that moves and never falls in any run, -1 if it never rises, else 0."""
    slack = 1e-9 * np.nanmax(abs(outputs), axis=(0, 1))
    rises, falls = (
        (sign * outputs - np.fmin.accumulate(sign * outputs, axis=1) > slack).any(axis=(0, 1))
        for sign in (1, -1)
    )
    return 1 * rises - 1 * falls if outputs.shape[1] >= _FEWEST_STEPS else np.zeros(len(slack), int)
