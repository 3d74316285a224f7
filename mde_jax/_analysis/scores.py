"""Scores of a Gaussian prediction against simulated series."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._base import half_width
from .._runs import efficiency

Outputs = Float[np.ndarray, "n N p"]

_ROUNDING = 1e-12


class Scores(NamedTuple):
    """NaN marks a score that has no meaning, such as the NSE of a constant series.

    Attributes:
        rmse, crps: in the output's units.
        nse: one minus the squared error over the variance about each run's own mean.
        peak_error, volume_error: of the maximum and of the integral over time, as a share of
            the simulated one. Signed for one run; over several, the mean size.
        coverage: the share of values inside the interval.
    """

    rmse: Any
    nse: Any
    peak_error: Any
    volume_error: Any
    coverage: Any
    crps: Any


def ratio(top: Any, bottom: Any) -> Any:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), np.nan)


def known_mean(values: np.ndarray, axis: int) -> Any:
    """As `nanmean`, without its warning."""
    return ratio(np.nansum(values, axis), (~np.isnan(values)).sum(axis))


def peaks_and_volumes(values: Outputs, steps: Float[np.ndarray, " N"]) -> tuple[Any, Any]:
    return np.fmax.reduce(values, axis=1), np.nansum(values * steps[:, None], axis=1)


def standardised_residuals(truth: Outputs, mean: Outputs, std: Outputs) -> Outputs:
    """The error in standard deviations; an exact value is inside even an empty interval."""
    rounding = _ROUNDING * np.fmax.reduce(abs(truth), axis=(0, 1))
    return abs(mean - truth) / np.maximum(std + rounding, np.finfo(float).tiny ** 0.25)


def _crps(error: Outputs, std: Outputs) -> Outputs:
    z = np.minimum(abs(error), 40 * std) / np.where(std > 0, std, 1)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return abs(error) * (1 - 2 * ndtr(-z) * (std > 0)) + std * (2 * density - 1 / np.sqrt(np.pi))


def score(
    truth: Outputs, mean: Outputs, std: Outputs, steps: Float[np.ndarray, " N"], level: float
) -> tuple[Scores, Scores, Scores]:
    """For each run and output, for each output, and overall. Gaps in `truth` count nowhere."""
    known = ~np.isnan(truth)
    mean = np.where(known, mean, np.nan)
    count = known.sum(axis=1)
    squares = np.nansum((mean - truth) ** 2, axis=1)
    inside = (standardised_residuals(truth, mean, std) <= half_width(level)).sum(axis=1)
    crps = np.nansum(_crps(mean - truth, std), axis=1)
    pairs = zip(peaks_and_volumes(mean, steps), peaks_and_volumes(truth, steps), strict=True)
    peak, volume = (ratio(found - true, abs(true)) for found, true in pairs)

    def pooled(axes: tuple[int, ...], nse: Any, peak: Any, volume: Any) -> Scores:
        mse, coverage, mean_crps = (
            ratio(part.sum(axes), count.sum(axes)) for part in (squares, inside, crps)
        )
        return Scores(np.sqrt(mse), nse, peak, volume, coverage, mean_crps)

    nse = efficiency(mean, truth, pooled=True)
    per_output = pooled((0,), nse, known_mean(abs(peak), 0), known_mean(abs(volume), 0))
    overall = pooled((0, 1), *(known_mean(each, 0) for each in per_output[1:4]))
    per_run = pooled((), efficiency(mean, truth), peak, volume)
    return per_run, per_output, Scores(*map(float, overall))
