"""Cubic radial basis functions with a linear tail, one interpolant for each measured value.

Each value has a metric of its own, from its sensitivities. So what a run shows in dry weather is
put down to the sewage, and not to the roughness of the roofs that changed in the same run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

Point = Float[np.ndarray, " d"]
Values = Float[np.ndarray, " M"]
Jacobian = Float[np.ndarray, "M d"]

_NEIGHBOURS = 5  # values over which a sensitivity is averaged, since it may cross zero
_FLOOR = 0.03  # of a parameter's usual share, which it has even where it showed no effect
_NUGGET = 1e-6  # a simulator's own rounding must not pass for curvature
_RIDGE = 1e-8  # for a parameter whose runs all failed
_CHUNK = 2048


class Surrogate(NamedTuple):
    points: Float[np.ndarray, "n d"]
    metric: Jacobian
    weights: Float[np.ndarray, "M n"]
    intercept: Values
    slopes: Jacobian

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
    count, size = points.shape
    tail = np.column_stack([np.ones(count), points])
    metric = _metric(np.linalg.lstsq(tail, values)[0][1:].T)
    squares = (points[:, None] - points[None]) ** 2
    frame = np.block([[_NUGGET * np.eye(count), tail], [tail.T, -_RIDGE * np.eye(size + 1)]])
    known = np.pad(values.T, [(0, 0), (0, size + 1)])
    solved = np.empty_like(known)
    for first in range(0, len(known), _CHUNK):
        rows = slice(first, first + _CHUNK)
        systems = np.tile(frame, (len(known[rows]), 1, 1))
        systems[:, :count, :count] += np.tensordot(metric[rows], squares, (1, 2)) ** 1.5
        solved[rows] = np.linalg.solve(systems, known[rows, :, None])[..., 0]
    return Surrogate(points, metric, solved[:, :count], solved[:, count], solved[:, count + 1 :])


def _metric(slopes: Jacobian) -> Jacobian:
    effects = uniform_filter1d(abs(slopes), _NEIGHBOURS, axis=0).clip(0)
    shares = effects / np.maximum(effects.sum(axis=1, keepdims=True), 1e-300)
    shares += _FLOOR * shares.mean(axis=0) + 1e-12
    return shares / shares.sum(axis=1, keepdims=True)
