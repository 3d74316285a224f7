"""Cubic smoothing splines over the parameters, one for each measured value.

Each value has a metric of its own, from its sensitivities. So what a run shows in dry weather is
put down to the sewage, and not to the roughness of the roofs that changed in the same run.

Each also has a nugget, by restricted maximum likelihood. A simulator that switches between time
steps or regimes is rough in places, and a spline through that noise would have any slope.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space
from scipy.ndimage import uniform_filter1d

from ..residuals import correlation_length

Point = Float[np.ndarray, " d"]
Values = Float[np.ndarray, " M"]
Jacobian = Float[np.ndarray, "M d"]

_NEIGHBOURS = 5  # values over which a sensitivity or a likelihood is averaged
_FLOOR = 0.03  # of a parameter's usual share, which it has even where it showed no effect
_NUGGETS = np.geomspace(1e-6, 10, 15)
_USUAL_NUGGET, _NUGGET_SPREAD = 1e-3, 4.0  # a log-normal prior, for the first few runs
_CHUNK = 2048


class Surrogate(NamedTuple):
    """`roughness` is the variance of the simulator's noise, and `lasting` for how many values."""

    points: Float[np.ndarray, "n d"]
    metric: Jacobian
    weights: Float[np.ndarray, "M n"]
    intercept: Values
    slopes: Jacobian
    roughness: Values
    lasting: float

    def __call__(self, point: Point) -> Values:
        radial = np.einsum("ma,ma->m", self.weights, self._distances(point) ** 3)
        return self.intercept + self.slopes @ point + radial

    def jacobian(self, point: Point) -> Jacobian:
        pulls = (self.weights * self._distances(point)) @ (point - self.points)
        return self.slopes + 3 * self.metric * pulls

    def _distances(self, point: Point) -> Float[np.ndarray, "M n"]:
        return np.sqrt(self.metric @ ((point - self.points) ** 2).T)


def fit_surrogate(points: Float[np.ndarray, "n d"], values: Float[np.ndarray, "n M"]) -> Surrogate:
    """`values` has each gauge's in the order of time."""
    tail = np.column_stack([np.ones(len(points)), points])
    inverse, contrasts = np.linalg.pinv(tail, 1e-9), null_space(tail.T, 1e-9)
    metric = _metric((inverse @ values)[1:].T)
    squares = (points[:, None] - points[None]) ** 2
    weights, linear = np.zeros(values.T.shape), values.T.copy()
    nuggets, sizes = np.zeros((2, len(metric)))
    for first in range(0, len(metric) if contrasts.size else 0, _CHUNK):
        rows = slice(first, first + _CHUNK)
        kernels = np.tensordot(metric[rows], squares, (1, 2)) ** 1.5
        solved, nuggets[rows], sizes[rows] = _smoothed(
            contrasts.T @ kernels @ contrasts, values.T[rows] @ contrasts
        )
        weights[rows] = solved @ contrasts.T
        linear[rows] -= np.einsum("mab,mb->ma", kernels, weights[rows])
    coefficients, roughness = linear @ inverse.T, nuggets * sizes
    noise = weights * (nuggets / np.sqrt(np.maximum(roughness, 1e-300)))[:, None]
    noise *= np.sqrt(roughness / (values.mean(axis=0) ** 2 + values.var() * 1e-3 + 1e-300))[:, None]
    lasting = float(np.median([correlation_length(run) for run in noise.T]))
    return Surrogate(
        points, metric, weights, coefficients[:, 0], coefficients[:, 1:], roughness, lasting
    )


def _smoothed(
    kernels: Float[np.ndarray, "M c c"], contrasts: Float[np.ndarray, "M c"]
) -> tuple[Float[np.ndarray, "M c"], Values, Values]:
    """The weights, the nuggets, and the variances of the processes."""
    spectra, axes = np.linalg.eigh(kernels)
    turned = np.einsum("mab,ma->mb", axes, contrasts)
    variances = spectra.clip(0)[:, None] + _NUGGETS[:, None]
    sizes = np.mean(turned[:, None] ** 2 / variances, axis=2) + 1e-300
    deviances = np.log(variances).sum(axis=2) + contrasts.shape[1] * np.log(sizes)
    deviances = uniform_filter1d(deviances - deviances[:, :1], _NEIGHBOURS, axis=0)
    deviances += (np.log(_NUGGETS / _USUAL_NUGGET) / _NUGGET_SPREAD) ** 2
    chosen = np.arange(len(sizes)), deviances.argmin(axis=1)
    solved = np.einsum("mab,mb->ma", axes, turned / variances[chosen])
    return solved, _NUGGETS[chosen[1]], sizes[chosen]


def _metric(slopes: Jacobian) -> Jacobian:
    effects = uniform_filter1d(abs(slopes), _NEIGHBOURS, axis=0).clip(0)
    shares = effects / np.maximum(effects.sum(axis=1, keepdims=True), 1e-300)
    shares += _FLOOR * shares.mean(axis=0) + 1e-12
    return shares / shares.sum(axis=1, keepdims=True)
