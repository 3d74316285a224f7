"""Split an ensemble into groups of values, and condition a `GroupedGP` on it."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from .._statistics import among, dual_weights, interpolated
from .grouped import Components, GroupedGP, Windows
from .tuning import KernelOptions, Kernels, Samples, tune_kernels

_COLUMNS = 24
_VALUES_A_WINDOW = 1.5  # neighbouring steps repeat each other, so a window counts as this many
_MOST_COMPONENTS = 64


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


def _distances(kernels: Kernels) -> Float[np.ndarray, "features G n"]:
    place, rates = np.moveaxis(kernels.place, 2, 0), kernels.rates.T[:, :, None]
    square = np.broadcast_to(rates, place.shape)
    return np.concatenate(
        [(rates * place**2).sum(axis=0, keepdims=True), -2 * rates * place, square]
    )


def _with_trend(solved: np.ndarray, kernels: Kernels, group: np.ndarray) -> np.ndarray:
    """The covectors, and what the polynomial parts of the kernel make of them."""

    def plane(covectors: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        linear = factor * kernels.slopes[group][:, :, None] * (kernels.warped.T @ covectors)
        return np.concatenate([covectors.sum(axis=1, keepdims=True), linear], axis=1)

    sized = solved * kernels.sizes[group][..., None]
    trend = -np.moveaxis(_distances(kernels)[:, group], 0, 1) @ sized
    trend[:, : 1 + len(kernels.warping)] += plane(sized, kernels.product)
    return np.concatenate([sized, trend, plane(solved, 1.0)], axis=1)


def _term(
    layout: Windows | Components,
    kernels: Kernels,
    options: KernelOptions,
    present: Bool[np.ndarray, "G n"],
    weights: np.ndarray,
    scales: np.ndarray,
) -> GroupedGP:
    roots, identity = np.linalg.cholesky(among(present, kernels.gram())), np.eye(present.shape[1])
    whiten = np.stack([solve_triangular(root, identity, lower=True) for root in roots])
    names = ("warping", "directions", "slopes", "product", "amplitude_slopes", "nugget")
    arrays = {name: getattr(kernels, name) for name in names}
    arrays |= {
        "distances": _distances(kernels),
        "design": kernels.warped,
        "options": np.array(options, np.int32),
    }
    arrays |= {"weights": weights, "whiten": whiten * present[:, None], "scales": scales}
    return GroupedGP(layout, **jax.device_put(arrays))


def fit_windows(
    unit: Float[np.ndarray, "n d"],
    anomalies: Float[np.ndarray, "n N p"],
    options: KernelOptions,
    lean: np.ndarray | None = None,
) -> GroupedGP:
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

    values, known = grouped(interpolated(anomalies)), grouped(~np.isnan(anomalies))
    samples = _samples(values, known, blend)
    kernels = tune_kernels(unit, samples, options, lean)
    solved = np.stack(
        [dual_weights(*group) for group in zip(kernels.gram(), values, known, strict=True)]
    )
    scales = (solved * values).sum(axis=1) / np.maximum(known.sum(axis=1) - 1, 1)
    # Where fewer than two runs have a value, their spread says nothing.
    scales = np.where(known.sum(axis=1) < 2, scales.max(), scales)
    weights = _with_trend(solved, kernels, np.arange(len(solved))) * blend[:, None]
    layout = Windows(steps, outputs)
    return _term(layout, kernels, options, samples.present, weights, scales * blend)


def _component_samples(anomalies: np.ndarray) -> tuple[Samples, np.ndarray, np.ndarray, np.ndarray]:
    """The samples, and the coefficients, the components, and the group of each."""
    runs, steps, outputs = anomalies.shape
    # As many as for windows, so that the tuner is compiled once.
    groups = outputs * window_count(steps, outputs)
    coverage = (~np.isnan(anomalies)).mean(axis=(1, 2))
    present = coverage >= 0.75 * coverage.max()
    flat = interpolated(anomalies).reshape(runs, -1) * present[:, None]
    left, sizes, components = np.linalg.svd(flat, full_matrices=False)
    coefficients, components = (left * sizes).T[:_MOST_COMPONENTS], components[:_MOST_COMPONENTS]
    group = np.minimum(np.arange(len(coefficients)), groups - 1)

    values, counts = np.zeros((groups, runs, _COLUMNS)), np.zeros((groups, _COLUMNS))
    for each in np.unique(group):
        columns = coefficients[group == each][:3]
        values[each, :, : len(columns)] = columns.T
        counts[each, : len(columns)] = (sizes[each] > 1e-9 * sizes[0]) / len(columns)
    importance = np.sqrt(np.linalg.norm(values[:, :, 0], axis=1))
    samples = Samples(values, counts, np.tile(present, (groups, 1)), importance)
    return samples, coefficients, components, group


def overall_gram(unit: np.ndarray, anomalies: Float[np.ndarray, "n N p"]) -> np.ndarray:
    """One kernel for the whole series."""
    samples = _component_samples(anomalies)[0]
    gram = tune_kernels(unit, samples, KernelOptions(0), None).gram()
    return np.average(gram, axis=0, weights=samples.importance**2 + 1e-300)


def fit_components(
    unit: Float[np.ndarray, "n d"],
    anomalies: Float[np.ndarray, "n N p"],
    options: KernelOptions,
    lean: np.ndarray | None = None,
) -> GroupedGP:
    samples, coefficients, components, group = _component_samples(anomalies)
    present = np.asarray(samples.present[0])
    kernels = tune_kernels(unit, samples, options, lean)
    gram = kernels.gram()
    solved = np.stack(
        [
            dual_weights(gram[each], own[:, None], present[:, None])
            for each, own in zip(group, coefficients, strict=True)
        ]
    )
    scales = (solved[:, :, 0] * coefficients).sum(axis=1) / max(present.sum() - 1, 1)
    layout = Components(jax.device_put(components.reshape(-1, *anomalies.shape[1:])))
    weights = _with_trend(solved, kernels, group)[:, :, 0]
    return _term(layout, kernels, options, samples.present, weights, scales)
