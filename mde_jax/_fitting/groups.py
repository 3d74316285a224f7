"""Split an ensemble into windows or modes, and condition an output term on it."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from .._emulator import Clusters, Modes, OutputTerm, Windows
from .kernels import Freedom, Kernels, Samples, among, tune_kernels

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


def window_count(steps: int, outputs: int) -> int:
    return max(2, min(9, 27 // outputs, steps // 4 + 1))


def _samples(values: np.ndarray, known: np.ndarray, blend: np.ndarray) -> Samples:
    """Columns picked where each group's runs differ most; arrays are (G or 1, n, T)."""
    spread = np.sqrt((values**2).mean(axis=1))
    mass = np.cumsum(blend * (spread + 1e-9 * spread.max() + 1e-300), axis=1)
    quantiles = (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    picked = np.stack([np.searchsorted(row, quantiles * row[-1]) for row in mass])
    columns, seen = (np.take_along_axis(part, picked[:, None], 2) for part in (values, known))
    present = seen.mean(axis=2) >= 0.75 * np.maximum(seen.mean(axis=2).max(axis=1), 1e-9)[:, None]
    counts = (columns != 0).any(axis=1) * _VALUES_A_WINDOW / _COLUMNS
    importance = (blend * spread).sum(axis=1) / np.maximum(blend.sum(axis=1), 1e-9)
    return Samples(columns, counts, present, importance)


def _solve(gram: np.ndarray, values: np.ndarray, known: Bool[np.ndarray, "n T"]) -> np.ndarray:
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


def _distances(kernels: Kernels) -> Float[np.ndarray, "features G n"]:
    place, rates = np.moveaxis(kernels.place, 2, 0), kernels.rates.T[:, :, None]
    square = np.broadcast_to(rates, place.shape)
    return np.concatenate(
        [(rates * place**2).sum(axis=0, keepdims=True), -2 * rates * place, square]
    )


def _with_trend(solved: np.ndarray, kernels: Kernels, group: np.ndarray) -> np.ndarray:
    """The covectors, and what the polynomial parts of the kernel make of them."""

    def plane(covectors: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        linear = factor * kernels.slopes[group][:, :, None] * (kernels.bent.T @ covectors)
        return np.concatenate([covectors.sum(axis=1, keepdims=True), linear], axis=1)

    sized = solved * kernels.sizes[group][..., None]
    trend = -np.moveaxis(_distances(kernels)[:, group], 0, 1) @ sized
    trend[:, : 1 + len(kernels.bend)] += plane(sized, kernels.product)
    return np.concatenate([sized, trend, plane(solved, 1.0)], axis=1)


def _term(
    layout: Windows | Modes | Clusters,
    kernels: Kernels,
    freedom: Freedom,
    present: Bool[np.ndarray, "G n"],
    weights: np.ndarray,
    scales: np.ndarray,
) -> OutputTerm:
    roots, identity = np.linalg.cholesky(among(present, kernels)), np.eye(present.shape[1])
    whiten = np.stack([solve_triangular(root, identity, lower=True) for root in roots])
    names = ("bend", "directions", "slopes", "product", "tilt", "nugget")
    arrays = {name: getattr(kernels, name) for name in names}
    arrays |= {
        "distances": _distances(kernels),
        "design": kernels.bent,
        "freedom": np.array(freedom, np.int32),
    }
    arrays |= {"weights": weights, "whiten": whiten * present[:, None], "scales": scales}
    return OutputTerm(layout, **jax.device_put(arrays))


def fit_windows(
    unit: Float[np.ndarray, "n d"],
    anomalies: Float[np.ndarray, "n N p"],
    freedom: Freedom,
    lean: np.ndarray | None = None,
) -> OutputTerm:
    runs, steps, outputs = anomalies.shape
    windows = window_count(steps, outputs)
    tile = -(-steps // (windows - 1))
    offsets = np.arange(-tile, tile)
    index = np.arange(windows)[:, None] * tile + offsets
    blend = (1 - abs(offsets + 0.5) / tile) * ((index >= 0) & (index < steps))
    index, blend = index.clip(0, steps - 1), np.tile(blend, (outputs, 1))
    blend[~blend.any(axis=1), 0] = 1e-12  # a last window that no step reaches

    def grouped(array: np.ndarray) -> np.ndarray:
        return array[:, index].transpose(3, 1, 0, 2).reshape(-1, runs, 2 * tile)

    values, known = grouped(bridged(anomalies)), grouped(~np.isnan(anomalies))
    samples = _samples(values, known, blend)
    kernels = tune_kernels(unit, samples, freedom, lean)
    solved = np.stack([_solve(*group) for group in zip(kernels.gram(), values, known, strict=True)])
    scales = (solved * values).sum(axis=1) / np.maximum(known.sum(axis=1) - 1, 1)
    # Where fewer than two runs have a value, their spread says nothing.
    scales = np.where(known.sum(axis=1) < 2, scales.max(), scales)
    weights = _with_trend(solved, kernels, np.arange(len(solved))) * blend[:, None]
    layout = Windows(steps, outputs)
    return _term(layout, kernels, freedom, samples.present, weights, scales * blend)


def _clustered(values: Float[np.ndarray, "n T"], count: int) -> Float[np.ndarray, "G T"]:
    """Each column's shares in groups of columns that order the runs alike. Two are above zero."""
    sizes = np.linalg.norm(values, axis=0) + 1e-300
    shapes = (values / sizes).T
    centres = shapes[[sizes.argmax()]]
    for _ in range(count - 1):
        unexplained = sizes * (1 - np.max((shapes @ centres.T) ** 2, axis=1))
        centres = np.vstack([centres, shapes[unexplained.argmax()]])
    for _ in range(10):
        alike = centres @ shapes.T
        centres += (alike * sizes * (abs(alike) == abs(alike).max(axis=0))) @ shapes / sizes.mean()
        centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300
    closeness = 1 / (1 + 1e-9 - (centres @ shapes.T) ** 2) * (1 + 1e-9 * np.arange(count))[:, None]
    # A share reaches zero where another group takes its place, so the series has no jump.
    third = np.sort(closeness, axis=0)[-3] if count > 2 else 0
    shares = np.maximum(closeness - third, 0)
    return shares / shares.sum(axis=0)


def fit_clusters(
    unit: Float[np.ndarray, "n d"],
    anomalies: Float[np.ndarray, "n N p"],
    freedom: Freedom,
    lean: np.ndarray | None = None,
) -> OutputTerm:
    runs, steps, outputs = anomalies.shape
    values, known = bridged(anomalies).reshape(runs, -1), ~np.isnan(anomalies).reshape(runs, -1)
    blend = _clustered(values, outputs * window_count(steps, outputs))
    samples = _samples(values[None], known[None], blend + 1e-12)
    kernels = tune_kernels(unit, samples, freedom, lean)
    groups = np.argsort(-blend, axis=0, kind="stable")[:2]
    weights = np.zeros((*groups.shape, runs + 2 + 2 * kernels.rates.shape[1] + unit.shape[1]))
    scales = np.zeros(groups.shape)
    for group, gram in enumerate(kernels.gram()):
        places = np.nonzero(groups == group)
        some, seen, share = values[:, places[1]], known[:, places[1]], blend[group, places[1]]
        solved = _solve(gram, some, seen)
        weights[places] = (_with_trend(solved[None], kernels, np.array([group]))[0] * share).T
        scales[places] = share * (solved * some).sum(axis=0) / np.maximum(seen.sum(axis=0) - 1, 1)
    scales = np.where(known.sum(axis=0) < 2, scales.max() / 2, scales)
    layout = Clusters(jax.device_put(groups.reshape(2, steps, outputs).astype(np.int32)))
    shape = layout.groups.shape
    return _term(
        layout,
        kernels,
        freedom,
        samples.present,
        weights.reshape(*shape, -1),
        scales.reshape(shape),
    )


def _mode_samples(anomalies: np.ndarray) -> tuple[Samples, np.ndarray, np.ndarray, np.ndarray]:
    """The samples, and each mode's scores, shape and group."""
    runs, steps, outputs = anomalies.shape
    # As many as for windows, so that the tuner is compiled once.
    groups = outputs * window_count(steps, outputs)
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
    samples = Samples(values, counts, np.tile(present, (groups, 1)), importance)
    return samples, scores, shapes, group


def overall_gram(unit: np.ndarray, anomalies: Float[np.ndarray, "n N p"]) -> np.ndarray:
    """One kernel for the whole series."""
    samples = _mode_samples(anomalies)[0]
    gram = tune_kernels(unit, samples, Freedom(0), None).gram()
    return np.average(gram, axis=0, weights=samples.importance**2 + 1e-300)


def fit_modes(
    unit: Float[np.ndarray, "n d"],
    anomalies: Float[np.ndarray, "n N p"],
    freedom: Freedom,
    lean: np.ndarray | None = None,
) -> OutputTerm:
    samples, scores, shapes, group = _mode_samples(anomalies)
    present = np.asarray(samples.present[0])
    kernels = tune_kernels(unit, samples, freedom, lean)
    gram = kernels.gram()
    solved = np.stack(
        [
            _solve(gram[each], score[:, None], present[:, None])
            for each, score in zip(group, scores, strict=True)
        ]
    )
    scales = (solved[:, :, 0] * scores).sum(axis=1) / max(present.sum() - 1, 1)
    layout = Modes(jax.device_put(shapes.reshape(-1, *anomalies.shape[1:])))
    weights = _with_trend(solved, kernels, group)[:, :, 0]
    return _term(layout, kernels, freedom, samples.present, weights, scales)
