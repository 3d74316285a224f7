"""Tabulate a slow function of the parameters, from its values at many points."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_factor, cho_solve

from .._emulator import Layered, Tabulated
from .distilling import distilled

_ROUNDING = np.finfo(np.float32).eps
_MOST_RADIAL = 1792  # points; more would not help so few anchors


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


class Tables:
    """Of `values` at the points `unit`. Each comes with its worst error, over `errors`, at points
    that it has not seen. `tolerance` is the error, in the same measure, that is aimed at.
    """

    def __init__(
        self,
        unit: Float[np.ndarray, "points d"],
        values: Float[np.ndarray, "points N p"],
        errors: Float[np.ndarray, " p"],
        tolerance: float,
    ) -> None:
        centre, given = values.mean(axis=0), len(unit) - min(len(unit) // 8, 256)
        scale = errors * np.sqrt(len(centre))
        flat = ((values[:given] - centre) / scale).reshape(given, -1)
        sketch = flat[:512]
        powers, vectors = np.linalg.eigh(sketch @ sketch.T)
        lost = np.sqrt(np.cumsum(np.maximum(powers, 0)) / len(sketch))
        rank = int(np.clip(np.sum(lost > 0.4 * tolerance), 1, 96))
        shapes = np.linalg.qr(sketch.T @ vectors[:, ::-1][:, :rank])[0].T
        self._given, self._checks = (unit[:given], flat @ shapes.T), (unit[given:], values[given:])
        self._shapes = np.concatenate([shapes.reshape(-1, *centre.shape) * scale, centre[None]])
        self._errors, self._rounding = errors, 0.2 * tolerance

    def _error(self, scores: Float[np.ndarray, "checks rank"]) -> float:
        misses = np.tensordot(scores, self._shapes[:-1], 1) + self._shapes[-1] - self._checks[1]
        return float(np.max(np.sqrt(np.mean(misses**2, axis=(0, 1))) / self._errors))

    def radial(self) -> Iterator[tuple[Tabulated, float]]:
        """Ever larger ones."""
        (unit, scores), checks = (part[:_MOST_RADIAL] for part in self._given), self._checks[0]
        metric = np.eye(unit.shape[1]) * np.sqrt(0.8 / unit.shape[1])
        for _ in range(2):
            first = _fit(unit, scores, metric, min(128, len(unit) // 3), self._rounding)
            metric = _metric(unit, metric, *first)
        place, ones = checks @ metric, np.ones(len(checks))
        for count in (count for count in (64, 128, 256, 512) if count <= len(unit) / 1.7):
            places, weights, _ = _fit(unit, scores, metric, count, self._rounding)
            anchors = places[:count]
            distances = np.vstack([-2 * anchors.T, np.ones(count), 1 + np.sum(anchors**2, axis=1)])
            near = 1 / (np.column_stack([place, np.sum(place**2, axis=1), ones]) @ distances)
            error = self._error(np.column_stack([near, checks, ones]) @ weights)
            weights = np.hstack([weights, np.eye(len(weights))[:, -1:]])
            arrays = metric, distances, weights[:count], weights[count:], self._shapes
            yield Tabulated(*jax.device_put(arrays)), error

    def layered(self) -> tuple[Layered, float]:
        (*layers, (matrix, offset)), scores = distilled(*self._given, self._checks[0])
        layers.append((np.pad(matrix, [(0, 0), (0, 1)]), np.append(offset, 1)))
        return Layered(*jax.device_put((tuple(layers), self._shapes))), self._error(scores)


def best_table(
    unit: np.ndarray, values: np.ndarray, errors: np.ndarray, tolerance: float
) -> Tabulated:
    """The smallest radial one within `tolerance`, or else the most exact."""
    found = []
    for table, error in Tables(unit, values, errors, tolerance).radial():
        found.append((table, error))
        if error <= tolerance:
            break
    return min(found, key=lambda pair: pair[1])[0]
