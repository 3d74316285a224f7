"""Tabulate a slow function of the parameters, from its values at many points."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_factor, cho_solve

from .._emulator import Tabulated

_ROUNDING = np.finfo(np.float32).eps


def _fit(
    unit: np.ndarray, scores: np.ndarray, metric: np.ndarray, count: int, allowed: float
) -> tuple:
    """The anchors' places, the coefficients, and the radial functions. The first rows anchor."""
    places = unit @ metric
    squares = np.sum(places**2, axis=1)
    near = 1 / (1 + squares[:, None] + squares[None, :count] - 2 * places @ places[:count].T)
    basis = np.hstack([near, unit, np.ones((len(unit), 1))])
    gram, target = basis.T @ basis, basis.T @ scores
    ridge = 1e-14 * np.trace(gram)
    while True:
        weights = cho_solve(cho_factor(gram + ridge * np.eye(len(gram))), target)
        # Large weights that cancel would not hold in float32.
        if (
            _ROUNDING * np.sqrt(np.mean(near**2, axis=0) @ np.sum(weights[:count] ** 2, axis=1))
            <= allowed
        ):
            return places, weights, near
        ridge *= 10


def _metric(
    unit: np.ndarray, metric: np.ndarray, places: np.ndarray, weights: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """Stretched along the directions in which the fitted function changes most."""
    count, rows = near.shape[1], slice(0, 128)
    apart = places[rows, None] - places[None, :count]
    slopes = metric @ np.einsum(
        "na,nad,ar->ndr", -2 * near[rows] ** 2, apart, weights[:count], optimize=True
    )
    slopes += weights[count:-1]
    values, vectors = np.linalg.eigh(np.einsum("ndr,ner->de", slopes, slopes))
    values = np.sqrt(np.maximum(values, 0)) + 1e-300
    return vectors * np.sqrt(0.8 * values / values.sum() + 1e-4 / len(values))


def tables(
    unit: Float[np.ndarray, "points d"],
    values: Float[np.ndarray, "points N p"],
    errors: Float[np.ndarray, " p"],
    tolerance: float,
) -> Iterator[tuple[Tabulated, float]]:
    """Ever larger tables, each with its worst error over `errors` at points that it has not seen.

    `tolerance` is the error, in the same measure, that is aimed at.
    """
    centre, checks = values.mean(axis=0), len(unit) // 8
    flat = ((values - centre) / errors).reshape(len(unit), -1) / np.sqrt(len(centre))
    sketch = flat[: min(len(flat) - checks, 512)]
    powers, vectors = np.linalg.eigh(sketch @ sketch.T)
    lost = np.sqrt(np.cumsum(np.maximum(powers, 0)) / len(sketch))
    rank = int(np.clip(np.sum(lost > 0.4 * tolerance), 1, 96))
    shapes = np.linalg.qr(sketch.T @ vectors[:, ::-1][:, :rank])[0].T
    scores, metric = flat @ shapes.T, np.eye(unit.shape[1]) * np.sqrt(0.8 / unit.shape[1])
    given = unit[:-checks], scores[:-checks]
    for _ in range(2):
        metric = _metric(
            unit, metric, *_fit(*given, metric, min(128, len(unit) // 4), 0.2 * tolerance)
        )
    whole = np.concatenate(
        [shapes.reshape(-1, *centre.shape) * errors * np.sqrt(len(centre)), centre[None]]
    )
    for count in (count for count in (64, 128, 256, 512) if count <= len(unit) // 3):
        places, weights, _ = _fit(*given, metric, count, 0.2 * tolerance)
        anchors = places[:count]
        distances = np.vstack([-2 * anchors.T, np.ones(count), 1 + np.sum(anchors**2, axis=1)])
        weights = np.hstack([weights, np.eye(len(weights))[:, -1:]])
        place = unit[-checks:] @ metric
        near = 1 / (np.column_stack([place, np.sum(place**2, axis=1), np.ones(checks)]) @ distances)
        found = np.tensordot(
            np.column_stack([near, unit[-checks:], np.ones(checks)]) @ weights, whole, 1
        )
        error = np.sqrt(np.mean((found - values[-checks:]) ** 2, axis=(0, 1))) / errors
        yield (
            Tabulated(
                *jax.device_put((metric, distances, weights[:count], weights[count:], whole))
            ),
            float(error.max()),
        )
