"""Split an ensemble into windows or modes, and condition an output term on it."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import cho_factor, cho_solve

from .._emulator import Modes, OutputTerm, Windows
from .kernels import MOST_DIRECTIONS, Kernels, Samples, tune_kernels

_COLUMNS = 24
_VALUES_A_WINDOW = 1.5  # neighbouring steps repeat each other, so a window counts as this many
_MOST_MODES = 64


def bridged(values: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, "n N p"]:
    """Gaps filled by straight lines in time; zero for a series with no value."""
    filled, steps = np.nan_to_num(values), np.arange(values.shape[1])
    gaps = np.isnan(values)
    for run, output in np.argwhere(gaps.any(axis=1) & ~gaps.all(axis=1)):
        known = ~gaps[run, :, output]
        filled[run, :, output] = np.interp(steps, steps[known], values[run, known, output])
    return filled


def mean_run(values: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, "N p"]:
    return bridged(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)[None])[0]


def _window_count(steps: int, outputs: int) -> int:
    return max(2, min(9, 27 // outputs, steps // 4 + 1))


def _tune(unit: np.ndarray, extra: np.ndarray, samples: Samples, rank: int) -> Kernels:
    weight = samples.importance + 1e-3 * samples.importance.mean() + 1e-300
    samples = samples._replace(importance=weight / weight.mean())
    return jax.tree.map(np.asarray, tune_kernels(unit, extra, samples, rank))


def _samples(values: np.ndarray, known: np.ndarray, blend: np.ndarray) -> Samples:
    """Columns picked where each window's runs differ most; arrays are (G, n, 2L)."""
    spread = np.sqrt((values**2).mean(axis=1))
    mass = np.cumsum(blend * (spread + 1e-9 * spread.max() + 1e-300), axis=1)
    quantiles = (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    picked = np.stack([np.searchsorted(row, quantiles * row[-1]) for row in mass])
    columns, seen = (np.take_along_axis(part, picked[:, None], 2) for part in (values, known))
    present = seen.mean(axis=2) >= 0.75 * np.maximum(seen.mean(axis=2).max(axis=1), 1e-9)[:, None]
    counts = (columns != 0).any(axis=1) * _VALUES_A_WINDOW / _COLUMNS
    importance = (blend * spread).sum(axis=1) / np.maximum(blend.sum(axis=1), 1e-9)
    return Samples(columns, counts, present, importance)  # pyright: ignore[reportArgumentType]


def _solve(
    gram: np.ndarray | Array, values: np.ndarray, known: Bool[np.ndarray, "n T"]
) -> np.ndarray:
    """gram^-1 values, each column over the runs that it has."""
    solved = np.zeros_like(values)
    patterns: dict[bytes, list[int]] = {}
    for column, runs in enumerate(known.T):
        patterns.setdefault(runs.tobytes(), []).append(column)
    for columns in patterns.values():
        runs = np.flatnonzero(known[:, columns[0]])
        if len(runs):
            block = np.ix_(runs, np.array(columns))
            solved[block] = cho_solve(cho_factor(gram[np.ix_(runs, runs)]), values[block])
    return solved


def _with_trend(solved: np.ndarray, kernels: Kernels, group: np.ndarray) -> np.ndarray:
    linear = np.einsum("ad,gal->gdl", kernels.bent, solved) * kernels.slopes[group][:, :, None]
    return np.concatenate([solved, linear, solved.sum(axis=1, keepdims=True)], axis=1)


def _term(
    layout: Windows | Modes,
    kernels: Kernels,
    present: Bool[Array, "G n"],
    weights: np.ndarray,
    scales: np.ndarray,
    averaging: np.ndarray | None = None,
) -> OutputTerm:
    both = present[:, :, None] & present[:, None]
    root = np.linalg.cholesky(np.where(both, kernels.gram, np.eye(both.shape[1])))
    place, rates = kernels.coordinates.transpose(2, 0, 1), kernels.rates.T[:, :, None]
    linear, square = -2 * rates * place, np.broadcast_to(rates, place.shape)
    own = len(kernels.bend) + MOST_DIRECTIONS
    constant = 1 + (rates * place**2).sum(axis=0, keepdims=True)
    distances = np.concatenate([constant, linear[:own], square[:own], linear[own:], square[own:]])
    arrays = (kernels.bend, kernels.directions, distances, weights, averaging, kernels.slopes)
    arrays += (kernels.bent, np.linalg.inv(root) * both, kernels.nugget, scales)
    return OutputTerm(layout, *jax.device_put(arrays))


def fit_windows(
    unit: Float[np.ndarray, "n d"],
    history: Float[np.ndarray, "N n features"] | None,
    anomalies: Float[np.ndarray, "n N p"],
    rank: int,
) -> OutputTerm:
    runs, steps, outputs = anomalies.shape
    windows = _window_count(steps, outputs)
    tile = -(-steps // (windows - 1))
    offsets = np.arange(-tile, tile)
    index = np.arange(windows)[:, None] * tile + offsets
    blend = (1 - abs(offsets + 0.5) / tile) * ((index >= 0) & (index < steps))
    index, blend = index.clip(0, steps - 1), np.tile(blend, (outputs, 1))
    blend[~blend.any(axis=1), 0] = 1e-12  # a last window that no step reaches

    def grouped(array: np.ndarray) -> np.ndarray:
        return array[:, index].transpose(3, 1, 0, 2).reshape(-1, runs, 2 * tile)

    values, known = grouped(bridged(anomalies)), grouped(~np.isnan(anomalies))
    extra, averaging = np.zeros((len(values), runs, 0)), None
    if history is not None:
        averaging = np.zeros((len(values), steps))
        rows = np.arange(len(values))[:, None]
        np.add.at(averaging, (rows, np.tile(index, (outputs, 1))), blend / blend.sum(1)[:, None])
        extra = np.einsum("gt,tnf->gnf", averaging, history)
    samples = _samples(values, known, blend)
    kernels = _tune(unit, extra, samples, rank)
    solved = np.stack([_solve(*group) for group in zip(kernels.gram, values, known, strict=True)])
    scales = (solved * values).sum(axis=1) / np.maximum(known.sum(axis=1) - 1, 1)
    # Where fewer than two runs have a value, their spread says nothing.
    scales = np.where(known.sum(axis=1) < 2, scales.max(), scales)
    weights = _with_trend(solved, kernels, np.arange(len(solved))) * blend[:, None]
    layout = Windows(steps, outputs)
    return _term(layout, kernels, samples.present, weights, scales * blend, averaging)


def _mode_samples(anomalies: np.ndarray) -> tuple[Samples, np.ndarray, np.ndarray, np.ndarray]:
    """The samples, and each mode's scores, shape and group."""
    runs, steps, outputs = anomalies.shape
    groups = outputs * _window_count(
        steps, outputs
    )  # as for windows, so the tuner is compiled once
    coverage = (~np.isnan(anomalies)).mean(axis=(1, 2))
    present = coverage >= 0.75 * coverage.max()
    flat = bridged(anomalies).reshape(runs, -1) * present[:, None]
    left, sizes, shapes = np.linalg.svd(flat, full_matrices=False)
    scores, shapes = (left * sizes).T[:_MOST_MODES], shapes[:_MOST_MODES]
    group = np.minimum(np.arange(len(scores)), groups - 1)

    values, counts = np.zeros((groups, runs, _COLUMNS)), np.zeros((groups, _COLUMNS))
    for each in np.unique(group):
        columns = scores[group == each][:3]
        values[each, :, : len(columns)] = columns.T
        counts[each, : len(columns)] = (sizes[each] > 1e-9 * sizes[0]) / len(columns)
    importance = np.sqrt(np.linalg.norm(values[:, :, 0], axis=1))
    samples = Samples(values, counts, np.tile(present, (groups, 1)), importance)  # pyright: ignore[reportArgumentType]
    return samples, scores, shapes, group


def overall_gram(unit: np.ndarray, anomalies: Float[np.ndarray, "n N p"]) -> np.ndarray:
    """One kernel for the whole series."""
    samples = _mode_samples(anomalies)[0]
    gram = _tune(unit, np.zeros((*samples.present.shape, 0)), samples, 0).gram
    return np.average(gram, axis=0, weights=samples.importance**2 + 1e-300)


def fit_modes(
    unit: Float[np.ndarray, "n d"], anomalies: Float[np.ndarray, "n N p"], rank: int
) -> OutputTerm:
    samples, scores, shapes, group = _mode_samples(anomalies)
    present = np.asarray(samples.present[0])
    kernels = _tune(unit, np.zeros((*samples.present.shape, 0)), samples, rank)
    solved = np.stack(
        [
            _solve(kernels.gram[each], score[:, None], present[:, None])
            for each, score in zip(group, scores, strict=True)
        ]
    )
    scales = (solved[:, :, 0] * scores).sum(axis=1) / max(present.sum() - 1, 1)
    layout = Modes(jax.device_put(shapes.reshape(-1, *anomalies.shape[1:])))
    weights = _with_trend(solved, kernels, group)[:, :, 0]
    return _term(layout, kernels, samples.present, weights, scales)
