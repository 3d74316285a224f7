"""Calibrate error bars on the errors of cross-validation."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.stats import norm, t

from .._emulator import Correlation, ErrorBars

FEWEST_RUNS = 5  # below this, held-out runs say too little to calibrate or choose on
# A little above 0.9, since the structure was chosen on these same errors.
_COVERAGE = 0.915
_MOST_RANK = 24


def output_sizes(outputs: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, " p"]:
    """How much the runs differ, or failing that how large they are; never zero."""
    masked = np.ma.masked_invalid(outputs)
    spread = np.sqrt(masked.var(axis=0).mean(axis=0).filled(0))
    size = abs(masked).mean(axis=(0, 1)).filled(0)
    return np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))


def _smooth_mean(values: Float[np.ndarray, "n N p"], known: np.ndarray) -> np.ndarray:
    """The mean over runs and nearby steps; the fewer the runs, the more steps."""
    runs, steps, _ = values.shape
    width = max(steps / 300, 0.7) * max(40 / runs, 1) ** 0.5
    total, count = (
        gaussian_filter1d(part.sum(axis=0), width, axis=0) for part in (values * known, 1.0 * known)
    )
    overall = total.sum(axis=0) / np.maximum(count.sum(axis=0), 1e-300)
    return np.where(count > 0.1, total / np.maximum(count, 0.1), overall)


def fit_correlation(scores: Float[np.ndarray, "n N p"], steps: np.ndarray) -> Correlation:
    """From errors over their standard deviations.

    The remainder is what the leading shapes of some runs' errors leave of the others'.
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
        shapes = np.linalg.svd(flat[~held], full_matrices=False)[2][:rank]
        left[held] -= flat[held] @ shapes.T @ shapes
    left = left.reshape(scores.shape) * known
    share = np.clip(_smooth_mean(left**2, known), 0.01, 1)
    _, sizes, shapes = np.linalg.svd(flat, full_matrices=False)
    loadings = (shapes[:rank].T * sizes[:rank]).reshape(*share.shape, rank)
    lengths = np.linalg.norm(loadings, axis=2)
    share = np.where(lengths > 1e-9, share, 1)
    loadings *= (np.sqrt(1 - share) / np.maximum(lengths, 1e-9))[..., None]
    pairs = known[:, 1:] & known[:, :-1]
    products = (left[:, 1:] * left[:, :-1]).sum(axis=(0, 1))
    squares = ((left[:, 1:] ** 2 + left[:, :-1] ** 2) * pairs).sum(axis=(0, 1)) / 2
    memory = -steps.mean() / np.log(np.clip(products / (squares + 1e-300), 0.01, 0.999))
    return Correlation(*jax.device_put((loadings, np.sqrt(share), memory)))


def fit_error_bars(
    outputs: Float[np.ndarray, "n N p"],
    mean: Float[np.ndarray, "n N p"],
    std: Float[np.ndarray, "n N p"],
    prior: Float[np.ndarray, "n N p"] | None,
    steps: Float[np.ndarray, " N"],
    allowance: float,
) -> ErrorBars:
    """`mean` and `std` are of held-out runs; `prior` is the prior's response alone."""
    known, errors = ~np.isnan(outputs), outputs - mean
    floor = 1e-7 * output_sizes(outputs) + 1e-3 * np.sqrt((std**2).mean(axis=(0, 1)))
    std = std + floor
    if len(outputs) < FEWEST_RUNS:
        scale = np.full(outputs.shape[1:], t.ppf(0.95, len(outputs) - 1) / norm.ppf(0.95))
    else:
        # Mean sizes, not mean squares, so that one bad run does not set the scale.
        scale = _smooth_mean(np.nan_to_num(abs(errors)), known) / _smooth_mean(std, known)
        scale += 0.02 * np.median(scale, axis=0) + 1e-6
        quantile = np.nanquantile(abs(errors) / (scale * std), _COVERAGE, axis=(0, 1))
        scale *= allowance * np.maximum(quantile / norm.ppf(0.95), 0.5)

    level = np.nanmedian(outputs, axis=(0, 1))
    misses = outputs - (level if prior is None else prior)
    activity = np.sqrt(np.nanmean((outputs - level) ** 2, axis=(0, 1))) + floor
    relative = np.sqrt(np.nanmean(misses**2, axis=(0, 1))) / activity
    base = 2 * np.nanmedian(abs(misses), axis=(0, 1))
    parts = (scale, floor, level, base, 1.5 * relative, np.minimum(2 * relative, 1))
    correlation = fit_correlation(errors / (scale * std), steps)
    return ErrorBars(*jax.device_put((*parts, correlation)))
