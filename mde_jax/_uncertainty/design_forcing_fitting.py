"""Calibrate the predictive standard deviation on the residuals of cross-validation."""

from itertools import product

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri, stdtrit

from .._interface import Correlation
from .._statistics import FEWEST_RUNS, RunSeries, output_sizes
from .design_forcing import DesignUncertainty, Scatter, height, nearby, prominence

_COVERAGE = 0.9
_POWERS = np.array([*product((0, 0.25, 0.5, 0.75), repeat=2)])
_MOST_RANK = 24
_QUIET = 1e-3  # of the runs' usual spread
_ENSEMBLE = 0.7  # the size of the members' spread, against their own standard deviation
_AT_PEAKS, _PEAK_INFLATIONS = 0.87, np.arange(13) / 4


def _smooth_mean(
    values: Float[np.ndarray, "n N p"], known: np.ndarray, reach: float = 1
) -> np.ndarray:
    """The mean over runs and nearby steps; the fewer the runs, the more steps."""
    runs, steps, _ = values.shape
    width = reach * max(steps / 300, 0.7) * max(40 / runs, 1) ** 0.5
    total, count = (
        gaussian_filter1d(part.sum(axis=0), width, axis=0) for part in (values * known, 1.0 * known)
    )
    overall = total.sum(axis=0) / np.maximum(count.sum(axis=0), 1e-300)
    return np.where(count > 0.1, total / np.maximum(count, 0.1), overall)


def fit_correlation(scores: Float[np.ndarray, "n N p"], steps: np.ndarray) -> Correlation:
    """From errors over their standard deviations.

    The remainder is what the principal components of some runs' errors leave of the others'.
    """
    runs, known = len(scores), ~np.isnan(scores)
    scores = np.nan_to_num(scores)
    # Each run has the same say, however badly it was predicted.
    scores /= np.sqrt((scores**2).mean(axis=(1, 2), keepdims=True)) + 1e-300
    scores /= np.sqrt(_smooth_mean(scores**2, known)) + 1e-6
    flat, rank = scores.reshape(runs, -1), min(runs // 3, _MOST_RANK, scores[0].size // 2)
    left = flat.copy()
    for fold in range(min(runs, 5)):
        held = np.arange(runs) % 5 == fold
        components = np.linalg.svd(flat[~held], full_matrices=False)[2][:rank]
        left[held] -= flat[held] @ components.T @ components
    left = left.reshape(scores.shape) * known
    share = np.clip(_smooth_mean(left**2, known), 0.01, 1)
    _, sizes, components = np.linalg.svd(flat, full_matrices=False)
    loadings = (components[:rank].T * sizes[:rank]).reshape(*share.shape, rank)
    lengths = np.linalg.norm(loadings, axis=2)
    share = np.where(lengths > 1e-9, share, 1)
    loadings *= (np.sqrt(1 - share) / np.maximum(lengths, 1e-9))[..., None]
    pairs = known[:, 1:] & known[:, :-1]
    products = (left[:, 1:] * left[:, :-1]).sum(axis=(0, 1))
    squares = ((left[:, 1:] ** 2 + left[:, :-1] ** 2) * pairs).sum(axis=(0, 1)) / 2
    memory = -steps.mean() / np.log(np.clip(products / (squares + 1e-300), 0.01, 0.999))
    return Correlation(*jax.device_put((loadings, np.sqrt(share), memory)))


def fit_scatter(means: RunSeries, runs: RunSeries, owners: np.ndarray) -> Scatter:
    """From replicates: `means[owners]` are those of each of the `runs`."""
    counts = np.bincount(owners)[owners]
    deviations = (
        (runs - means[owners]) * np.sqrt(counts / np.maximum(counts - 1, 1))[:, None, None]
    )[counts > 1]
    levels, known = np.nan_to_num(means[owners][counts > 1]), ~np.isnan(deviations)
    pedestal = 0.02 * np.sqrt(np.mean(levels**2, axis=(0, 1))) + 1e-300
    trials = []
    for power in (0, 0.25, 0.5, 0.75, 1):
        shape = np.hypot(levels, pedestal) ** power
        size = np.sqrt(_smooth_mean(np.nan_to_num(deviations / shape) ** 2, known))
        size += 1e-3 * size.mean(axis=0) + 1e-300
        trials.append((surprise(deviations, size * shape), size, power))
    surprises, sizes, powers = map(np.array, zip(*trials, strict=True))
    best = surprises.argmin(axis=0)
    size = np.take_along_axis(sizes, best[None, None], 0)[0]
    return Scatter(*jax.device_put((size, pedestal, powers[best].astype(float))))


def surprise(errors: RunSeries, std: RunSeries) -> Float[np.ndarray, " p"]:
    """Under Laplace's distribution, so that one bad run does not decide."""
    return np.nanmean(np.log(std) + np.sqrt(2) * abs(errors) / std, axis=(0, 1))


def covering(errors: RunSeries, std: RunSeries) -> Float[np.ndarray, " p"]:
    """The factor on `std` with which 90% intervals cover as they should."""
    return np.nanquantile(abs(errors) / std, _COVERAGE, axis=(0, 1)) / ndtri(0.95)


def _where_active(outputs: RunSeries, errors: RunSeries) -> RunSeries:
    """Without the steps at which all runs agree.

    Any interval covers those, which would let the intervals at the other steps cover too little.
    """
    spread = np.ma.masked_invalid(outputs).std(axis=0).filled(0)
    return np.where(spread >= _QUIET * spread.mean(axis=0), errors, np.nan)


def _by_time(errors: RunSeries, std: RunSeries, reach: float = 4) -> Float[np.ndarray, "N p"]:
    # Mean sizes, not mean squares, so that one bad run does not set the scale.
    parts = np.nan_to_num(abs(errors)), std
    scale = np.divide(*(_smooth_mean(part, ~np.isnan(errors), reach) for part in parts))
    return scale + 0.02 * np.median(scale, axis=0) + 1e-6


def _shaped(
    errors: RunSeries, mean: RunSeries, std: RunSeries, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, RunSeries]:
    """The pedestals and powers of size and slope that explain the errors best, and `std` so."""
    pedestals = np.sqrt([np.mean(x**2, axis=(0, 1)) for x in (mean, np.diff(mean, axis=1))]) / 2
    bases = np.stack([prominence(np, each, pedestals + floor) for each in mean], axis=1)
    trials = (std * bases[0] ** size * bases[1] ** slope for size, slope in _POWERS)
    surprises = [surprise(errors, _by_time(errors, each) * each) for each in trials]
    powers = _POWERS[np.argmin(surprises + 0.02 * _POWERS.sum(axis=1)[:, None], axis=0)].T
    return pedestals + floor, powers, std * np.prod(bases ** powers[:, None, None], axis=0)


def _peak_inflation(
    outputs: RunSeries, errors: RunSeries, std: RunSeries, heights: RunSeries
) -> np.ndarray:
    """The least inflation with which the runs' own peaks are covered too."""
    peaks, enough = np.nan_to_num(outputs, nan=-np.inf).argmax(axis=1, keepdims=True), []
    active = _where_active(outputs, errors)
    for peak_inflation in _PEAK_INFLATIONS:
        inflated = std * (1 + peak_inflation * heights)
        missed = abs(errors) > ndtri(0.95) * covering(active, inflated) * inflated
        enough.append(np.take_along_axis(missed, peaks, 1).mean(axis=(0, 1)) <= 1 - _AT_PEAKS)
    return _PEAK_INFLATIONS[np.argmax([*enough[:-1], np.ones_like(enough[0])], axis=0)]


def fit_design_uncertainty(
    outputs: RunSeries,
    held_out: tuple[RunSeries, RunSeries, RunSeries],
    steps: np.ndarray,
    scatter: Scatter | None,
    allowance: float,
    surrogate_error: Float[np.ndarray, "N p"] | float = 0.0,
) -> tuple[DesignUncertainty, RunSeries]:
    """From the runs' `held_out` mean, std and spread; and the std that it gives those runs."""
    (mean, std, spread), errors = held_out, outputs - held_out[0]
    floor = 1e-7 * output_sizes(outputs) + 1e-3 * np.sqrt((std**2).mean(axis=(0, 1)))
    typical = spread.mean(axis=(0, 1))
    ensemble = _ENSEMBLE * std.mean(axis=(0, 1)) / np.where(typical > floor, typical, np.inf)
    ensemble *= scatter is None  # a spread that follows the noise would only hide the scatter
    std = np.sqrt(std**2 + ensemble**2 * np.array([nearby(np, x**2) for x in spread])) + floor
    pedestals = np.ones((2, outputs.shape[2]))
    powers = np.zeros_like(pedestals)
    peak_inflation = np.zeros_like(floor)
    is_shaped = scatter is None and len(outputs) >= 2 * FEWEST_RUNS and outputs.shape[1] > 2
    if scatter is not None:
        size, pedestal, power = map(np.asarray, (scatter.size, scatter.pedestal, scatter.power))
        std = np.hypot(std, size * np.hypot(mean, pedestal) ** power)
    elif is_shaped:
        pedestals, powers, std = _shaped(errors, mean, std, floor)
    if len(outputs) < FEWEST_RUNS:
        scale = np.maximum(covering(errors, std), 1) * stdtrit(len(outputs) - 1, 0.95) / ndtri(0.95)
        scale = np.broadcast_to(scale, outputs.shape[1:])
    else:
        # Replicates give many errors at each step, so their scale needs little smoothing.
        scale = _by_time(errors, std) if scatter is None else _by_time(errors, std, reach=1)
        if is_shaped:
            heights = np.array([height(np, each) for each in mean])
            peak_inflation = _peak_inflation(outputs, errors, scale * std, heights)
            std = std * (1 + peak_inflation * heights)
        scale *= allowance * np.maximum(covering(_where_active(outputs, errors), scale * std), 0.5)
    correlation = fit_correlation(errors / (scale * std), steps)
    parts = scale, floor, ensemble, pedestals, powers, peak_inflation, scatter, correlation
    added = surrogate_error + np.zeros(outputs.shape[1:])
    return DesignUncertainty(*jax.device_put((*parts, added))), scale * std
