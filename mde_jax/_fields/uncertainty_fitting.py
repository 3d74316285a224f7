"""Calibrate a field's uncertainty on the residuals of cross-validation, a block at a time."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri, stdtrit

from .._interface import Correlation, Uncertainty
from .._statistics import FEWEST_RUNS, RunSeries
from .read_out_fitting import Reading
from .sampling import blocks, coarse, some_of
from .uncertainty import MixtureUncertainty, ReadOutUncertainty, own_terms

_COVERAGE = 0.9
_IN_CACHE = 200_000  # values
_FEWEST_KNOWN = 3  # runs at a step; with fewer, it may be anything that its output ever is
_MOST_RANK = 12
_FLOOR, _ROUNDING = 1e-3, 1e-7  # of an output's usual error, and of its size
_LARGEST_SCORE = 3.0  # so that no one error sets a correlation
_POWERS = (1.0, 1.25, 1.5, 1.75, 2.0)
_ROWS, _ITERATIONS = 4000, 15


def _sizes(outputs: RunSeries) -> Float[np.ndarray, " p"]:
    sizes = np.nanmean(abs(outputs), axis=(0, 1))
    return np.where(sizes > 0, sizes, 1.0)


def _covering(errors: RunSeries, std: RunSeries, least: np.ndarray) -> Float[np.ndarray, " p"]:
    """The factor on `std` with which 90% intervals cover as they should.

    Errors within the `least` deviation do not count, since any interval covers them.
    """
    ratios = np.where(abs(errors) > least, abs(errors) / std, np.nan).reshape(-1, len(least))
    ranked, counts = np.sort(ratios.T, axis=1), (~np.isnan(ratios)).sum(axis=0)
    found = ranked[np.arange(len(least)), (_COVERAGE * counts).astype(int)] / ndtri(0.95)
    found = np.where(counts > 0, found, 1)
    if len(errors) < FEWEST_RUNS:
        return np.maximum(found, 1) * stdtrit(len(errors) - 1, 0.95) / ndtri(0.95)
    return found


def _scores(errors: RunSeries, std: RunSeries) -> RunSeries:
    return np.clip(np.nan_to_num(errors / std), -_LARGEST_SCORE, _LARGEST_SCORE)


def _memory(scores: Float[np.ndarray, "n N p"], step: float) -> Float[np.ndarray, " p"]:
    """The correlation time: the integral of the correlation up to its first zero."""
    length = scores.shape[1]
    power = np.sum(abs(np.fft.rfft(scores, 2 * length, axis=1)) ** 2, axis=0)
    products = np.fft.irfft(power, axis=0)[:length]
    correlation = products / (products[:1] + 1e-300)
    lags = np.sum(correlation * np.cumprod(correlation > 0, axis=0), axis=0)
    return np.maximum(lags - 0.5, 0.2) * step


def _components(scores: Float[np.ndarray, "rows columns"], rank: int) -> np.ndarray:
    """`(rows, rank)`: what gives the columns' loadings, as in probabilistic PCA."""
    values, vectors = np.linalg.eigh(scores @ scores.T)
    split = len(values) - rank
    kept = 1 - values[:split].mean() / (values[split:] + 1e-300)
    return vectors[:, split:] * np.sqrt(np.clip(kept, 0, 1))


def _power(outputs: RunSeries, mean: RunSeries, relative: RunSeries) -> float:
    """Of `relative`, that explains the errors best. A smooth field's fall faster than it does."""
    columns = some_of(outputs[0].size, _ROWS)
    truth, mean, relative = (x.reshape(len(x), -1)[:, columns] for x in (outputs, mean, relative))
    errors = np.ma.masked_invalid(abs(truth - mean))
    errors = np.ma.masked_where((0 * errors + errors.max(axis=0)).filled(0) <= 0, errors)
    logs = np.ma.masked_array(np.log(relative), errors.mask).mean(axis=0)

    def surprise(power: float) -> float:
        found = np.ma.log((errors / relative**power).mean(axis=0)) + power * logs
        return float(found.filled(0).sum())

    return min(_POWERS, key=surprise)


def fit_mixture_uncertainty(
    outputs: RunSeries, mean: RunSeries, relative: RunSeries, step: float
) -> tuple[MixtureUncertainty, RunSeries]:
    """From each run's held-out `mean` and `relative` deviation; and the std that it gives those."""
    runs, steps, width = outputs.shape
    power = _power(outputs, mean, relative)
    parts = list(blocks(width, _IN_CACHE // (runs * steps)))
    scale, std, scores = np.empty((steps, width)), np.empty_like(mean), np.empty_like(mean)
    reach = max(steps / 300, 0.5) * max(40 / runs, 1) ** 0.5  # the fewer runs, the more steps
    for part in parts:
        truth, deviation = outputs[..., part].copy(), relative[..., part] ** power
        errors = truth - mean[..., part]
        squares, known = np.nan_to_num(errors / deviation) ** 2, 1.0 * ~np.isnan(errors)
        usual = squares.sum(axis=(0, 1)) / known.sum(axis=(0, 1))
        floor = _FLOOR * np.sqrt(usual) + _ROUNDING * _sizes(truth)
        squares = gaussian_filter1d(squares, reach, axis=1)
        known = gaussian_filter1d(known + 1e-6 * (1 - known), reach, axis=1)
        total, count = squares.sum(axis=0), known.sum(axis=0)
        others = np.sqrt(np.maximum(total - squares, 0) / (count - known)) + floor
        factor = _covering(errors, others * deviation, floor)
        is_blind = (~np.isnan(truth)).sum(axis=0) < min(_FEWEST_KNOWN, runs)
        blind = is_blind * np.nanstd(truth, axis=(0, 1)) if is_blind.any() else 0
        scale[:, part] = np.maximum(factor * np.sqrt(total / count) + floor, blind)
        std[..., part] = np.maximum(factor * others, blind) * deviation
        own = _scores(errors, scale[:, part] * deviation)
        scores[..., part] = own / (np.linalg.norm(own, axis=0) + 1e-300)

    flat = scores.reshape(runs, -1)
    components = _components(flat, min(runs // 3, _MOST_RANK))
    loadings, memory = (flat.T @ components).reshape(steps, width, -1), np.empty(width)
    basis = np.linalg.qr(components)[0]
    for part in parts:
        own = scores[..., part]
        memory[part] = _memory(own - np.tensordot(basis @ basis.T, own, 1), step)
    remainder = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=2), 0.01))
    correlation = Correlation(*jax.device_put((coarse(loadings), remainder, memory)))
    return MixtureUncertainty(jax.device_put(scale), correlation, power), std


def _factors(terms: Float[np.ndarray, "terms rows p"], errors: np.ndarray) -> np.ndarray:
    """Of the terms in the variance that explains each output's errors best, by Laplace's law."""
    known, sizes = ~np.isnan(errors), terms.mean(axis=1) + 1e-300
    errors = abs(np.nan_to_num(errors))
    usual = errors.sum(axis=0) / np.maximum(known.sum(axis=0), 1) + 1e-100
    terms, errors, weights = terms / sizes[:, None], errors / usual, np.ones_like(sizes)
    for _ in range(_ITERATIONS):
        inverse = known / (np.einsum("jp,jrp->rp", weights, terms) + 1e-9)
        wanted = np.einsum("jrp,rp->jp", terms, inverse * errors * np.sqrt(2 * inverse))
        weights *= wanted / (np.einsum("jrp,rp->jp", terms, inverse) + 1e-300)
    return weights * usual**2 / np.where(sizes > 1e-200, sizes, np.inf)


def fit_read_out_uncertainty(
    outputs: RunSeries, reading: Reading, pilots: Uncertainty, pilot_std: RunSeries, step: float
) -> tuple[ReadOutUncertainty, RunSeries]:
    """`pilot_std` is that of the pilots' held-out errors. With the std of the field's."""
    runs, steps, width = outputs.shape
    real = np.flatnonzero(~np.isnan(outputs).all(axis=2))
    rows = np.divmod(real[some_of(len(real), _ROWS)], steps)
    level, memory, std = np.empty(width), np.empty(width), np.empty_like(reading.mean)
    factors, passed_on = np.empty((3, width)), np.empty((pilot_std.shape[2], width))
    for part in blocks(width, max(_IN_CACHE // (runs * steps), 8)):
        truth, mean, ideal = (x[..., part].copy() for x in (outputs, reading.mean, reading.ideal))
        level[part], floor = np.nanmedian(truth, axis=(0, 1)), _ROUNDING * _sizes(truth)
        terms = np.array(own_terms(np, mean, level[part]))
        own = _factors(terms[:, *rows], (truth - ideal)[rows])
        own[0] += floor**2
        given = np.repeat(pilot_std[rows].T[..., None] ** 2, len(floor), axis=2)
        passed = _factors(given, (mean - ideal)[rows])
        whole = np.sqrt(np.einsum("jp,jntp->ntp", own, terms) + pilot_std**2 @ passed)
        factor = _covering(truth - mean, whole, floor)
        factors[:, part], passed_on[:, part] = factor * np.sqrt(own), factor * np.sqrt(passed)
        std[..., part] = factor * whole
        memory[part] = _memory(_scores(truth - mean, factor * whole), step)

    sample = _scores(outputs[rows] - reading.mean[rows], std[rows])
    sample /= np.linalg.norm(sample, axis=0) + 1e-300
    columns = some_of(width, _ROWS // 10)
    rank = min(_MOST_RANK, len(columns) // 2)
    few = sample[:, columns]
    directions = _components(few.T, rank)
    series = few @ directions
    series /= np.linalg.norm(series, axis=0) + 1e-300
    patterns = series.T @ sample * np.linalg.norm(directions, axis=0)[:, None]
    in_time = _scores(outputs[..., columns] - reading.mean[..., columns], std[..., columns])
    pattern_memory = _memory(in_time @ directions, step)
    parts = level, factors, passed_on, patterns, pattern_memory, memory
    return ReadOutUncertainty(pilots, *jax.device_put(parts)), std
