"""Distil a slow function of the parameters into a surrogate, from its values at many points."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from .._algebra import rational_quadratic
from .._statistics import ridge_weights
from .layer_training import trained_layers
from .surrogates import LayeredSurrogate, RadialSurrogate

StepErrors = Float[np.ndarray, "N p"]

_ROUNDING = np.finfo(np.float32).eps
_MOST_RADIAL = 1792  # points; more would not help so few inducing points


def rounding_error(near: np.ndarray, weights: np.ndarray) -> float:
    """Of their product in float32, where large weights that cancel would not hold."""
    return _ROUNDING * np.sqrt(np.mean(near**2, axis=0) @ np.sum(weights**2, axis=1))


def radial_distances(points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "d+2 points"]:
    return np.vstack([-2 * points.T, np.ones(len(points)), 1 + np.sum(points**2, axis=1)])


def _fit(
    unit: np.ndarray, coefficients: np.ndarray, metric: np.ndarray, count: int, allowed: float
) -> tuple:
    """The places, the weights and the radial functions. The first rows are the inducing points."""
    places = unit @ metric
    near = rational_quadratic(places, places[:count])
    basis = np.hstack([near, unit, np.ones((len(unit), 1))])
    gram, target = basis.T @ basis, basis.T @ coefficients
    ridge = 1e-14 * np.trace(gram)
    while True:
        weights = ridge_weights(gram, target, ridge)
        if rounding_error(near, weights[:count]) <= allowed:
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


class Distillation:
    """Surrogates of `values` at the points `unit`.

    Each comes with its RMSE at each step, over points that it has not seen. `tolerance` is the
    error that is aimed at, as a share of `errors`.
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
        components = np.linalg.qr(sketch.T @ vectors[:, ::-1][:, :rank])[0].T
        self._given, self._checks = (
            (unit[:given], flat @ components.T),
            (unit[given:], values[given:]),
        )
        self._components = np.concatenate(
            [components.reshape(-1, *centre.shape) * scale, centre[None]]
        )
        self._errors, self._rounding = errors, 0.2 * tolerance

    def _step_errors(self, coefficients: Float[np.ndarray, "checks rank"]) -> StepErrors:
        found = np.tensordot(coefficients, self._components[:-1], 1) + self._components[-1]
        return np.sqrt(np.mean((found - self._checks[1]) ** 2, axis=0))

    def relative(self, step_errors: StepErrors) -> float:
        """The error of the worst output, as a share of `errors`."""
        return float(np.max(np.sqrt(np.mean(step_errors**2, axis=0)) / self._errors))

    def radial(self) -> Iterator[tuple[RadialSurrogate, StepErrors]]:
        """Ever larger ones."""
        (unit, coefficients), checks = (
            (part[:_MOST_RADIAL] for part in self._given),
            self._checks[0],
        )
        metric = np.eye(unit.shape[1]) * np.sqrt(0.8 / unit.shape[1])
        for _ in range(2):
            first = _fit(unit, coefficients, metric, min(128, len(unit) // 3), self._rounding)
            metric = _metric(unit, metric, *first)
        for count in (count for count in (64, 128, 256, 512) if count <= len(unit) / 1.7):
            places, weights, _ = _fit(unit, coefficients, metric, count, self._rounding)
            points = places[:count]
            distances = radial_distances(points)
            near = rational_quadratic(checks @ metric, points)
            error = self._step_errors(
                np.column_stack([near, checks, np.ones(len(checks))]) @ weights
            )
            weights = np.hstack([weights, np.eye(len(weights))[:, -1:]])
            arrays = metric, distances, weights[:count], weights[count:], self._components
            yield RadialSurrogate(*jax.device_put(arrays)), error

    def layered(self) -> tuple[LayeredSurrogate, StepErrors]:
        (*layers, (matrix, offset)), coefficients = trained_layers(*self._given, self._checks[0])
        layers.append((np.pad(matrix, [(0, 0), (0, 1)]), np.append(offset, 1)))
        return LayeredSurrogate(
            *jax.device_put((tuple(layers), self._components))
        ), self._step_errors(coefficients)


def best_surrogate(
    unit: np.ndarray, values: np.ndarray, errors: np.ndarray, tolerance: float
) -> RadialSurrogate:
    """The smallest radial one within `tolerance`, or else the most exact."""
    distillation, found = Distillation(unit, values, errors, tolerance), []
    for surrogate, step_errors in distillation.radial():
        found.append((surrogate, distillation.relative(step_errors)))
        if found[-1][1] <= tolerance:
            break
    return min(found, key=lambda pair: pair[1])[0]
