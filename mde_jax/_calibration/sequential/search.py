"""Least squares on the surrogate, in a trust region about the best run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from ..._base import one_blas_thread
from .surrogate import Point, Surrogate, fit_surrogate
from .weighting import Target, Weights

Points = Float[np.ndarray, "n d"]
Simulate = Callable[[Points], Float[np.ndarray, "n M"]]

_FIRST_STEP = 1 / 8  # of each range
_FIRST_RADIUS, _LEAST_RADIUS = 2.0, 0.05
_REWEIGHINGS = 2
_WORTH_A_RUN = 1.0  # in chi-square
ROUGH = 1
_PROBE_SIZES = 0.2, 1.0


class Proposal(NamedTuple):
    """`point` is expected to fit better than the run `best`, by `gain` in chi-square."""

    best: int
    point: Point
    gain: float
    covariance: Float[np.ndarray, "d d"]
    weights: Weights


def first_points(start: Point, box: Float[np.ndarray, "2 d"]) -> Points:
    """A step from `start` in each parameter alone, to the side that has more room."""
    sides = np.where(box[1] - start >= start - box[0], 1, -1)
    return start + np.diag(sides * _FIRST_STEP * (box[1] - box[0]))


class Search:
    """Points are in standard deviations of the prior, from its mean. A failed run's values are NaN.

    The search has converged once no run is expected to gain anything, and probes along the
    posterior's widest axes have borne the surrogate out. Without them, its slopes at the best fit
    stem from runs far away, and the intervals are too narrow.
    """

    def __init__(self, box: Float[np.ndarray, "2 d"], points: Points, values: np.ndarray) -> None:
        self.box, self.points, self.values = box, points, values
        self.converged = False
        self._radius = _FIRST_RADIUS
        self._probed: Point | None = None

    def run(self, target: Target, simulate: Simulate, budget: int, batch: int) -> Proposal:
        """Makes at most `budget` more runs, at least `batch` at a time. It can be called again."""
        last = len(self.points) + budget
        while True:
            found, spare = self._propose(target), last - len(self.points)
            is_settled = found.gain < _WORTH_A_RUN
            self.converged = is_settled and (not spare or self._is_probed(found))
            if self.converged or not spare:
                return found
            if is_settled:
                self._probed, self._radius = self.points[found.best], max(self._radius, 1.0)
                points = self._probes(found, self._probed, max(batch, (len(found.point) + 1) // 2))
            else:
                points = np.vstack([found.point, self._probes(found, found.point, batch - 1)])
            values = simulate(points[:spare])
            if not is_settled:
                self._adapt(target, found, values[0])
            self.points = np.vstack([self.points, points[:spare]])
            self.values = np.vstack([self.values, values])

    @one_blas_thread()
    def _propose(self, target: Target) -> Proposal:
        good = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        points, values = self.points[good], self.values[good]
        surrogate, weights = fit_surrogate(points, values), target.first_weights()
        # The errors are judged where the fit will be: the misfit that is still to go is no noise.
        for _ in range(_REWEIGHINGS):
            best = np.argmin(_chi_square(target, weights, points, values))
            point, _ = self._minimum(surrogate, target, weights, points[best])
            weights = target.weights(
                surrogate(point), ROUGH * surrogate.roughness * surrogate.lasting
            )
        losses = _chi_square(target, weights, points, values)
        best = np.argmin(losses)
        point, loss = self._minimum(surrogate, target, weights, points[best])
        covariance = _covariance(surrogate.jacobian(points[best]), weights)
        return Proposal(
            int(good[best]),
            point,
            _chi_square(target, weights, points[best], surrogate(points[best])) - loss,
            covariance,
            weights,
        )

    def _minimum(
        self, surrogate: Surrogate, target: Target, weights: Weights, centre: Point
    ) -> tuple[Point, float]:
        root = np.sqrt(weights.weights)
        centre = np.clip(centre, *self.box)
        region = np.clip([centre - self._radius, centre + self._radius], *self.box)
        found = least_squares(
            lambda point: np.append(root * (surrogate(point) - target.measured), point),
            centre,
            lambda point: np.vstack(
                [root[:, None] * surrogate.jacobian(point), np.eye(len(point))]
            ),  # pyright: ignore[reportArgumentType]
            tuple(region),
            ftol=1e-6,
            max_nfev=30,
        )
        return found.x, 2 * found.cost

    def _adapt(self, target: Target, found: Proposal, values: np.ndarray) -> None:
        """The trust region follows how much of the expected gain came true."""
        centre = self.points[found.best]
        before = _chi_square(target, found.weights, centre, self.values[found.best])
        ratio = (before - _chi_square(target, found.weights, found.point, values)) / found.gain
        step = abs(found.point - centre).max()
        if np.isnan(ratio):  # the run failed, and taught the surrogate nothing
            self._radius = step / 2
        elif ratio < 0.1:
            self._radius = max(step / 2, _LEAST_RADIUS)
        elif ratio > 0.6:
            self._radius = max(self._radius, 2 * step)

    def _is_probed(self, found: Proposal) -> bool:
        """Whether the best fit is still about where the probes were made."""
        if self._probed is None:
            return False
        moved = self.points[found.best] - self._probed
        return bool(moved @ np.linalg.solve(found.covariance, moved) < 2 * len(moved) + 4)

    def _probes(self, found: Proposal, centre: Point, count: int) -> Points:
        """Two standard deviations along the widest axes, to the side that has room."""
        variances, axes = np.linalg.eigh(found.covariance)
        steps = (axes * np.clip(2 * np.sqrt(variances), *_PROBE_SIZES)).T[::-1][:count]
        sides = np.stack([centre + steps, centre - steps])
        inside = np.clip(sides, *self.box)
        costs = 1e6 * abs(inside - sides).sum(axis=2) + (inside**2).sum(axis=2)
        return inside[costs.argmin(axis=0), np.arange(len(steps))]


def _chi_square(
    target: Target, weights: Weights, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    return (values - target.measured) ** 2 @ weights.weights + (points**2).sum(axis=-1)


def _covariance(jacobian: np.ndarray, weights: Weights) -> Float[np.ndarray, "d d"]:
    """The sandwich estimate, which holds also where the weights are not the errors' own."""
    prior = np.eye(jacobian.shape[1])
    bread = np.linalg.inv(jacobian.T @ (weights.weights[:, None] * jacobian) + prior)
    filling = jacobian.T @ ((weights.weights**2 * weights.variance)[:, None] * jacobian) + prior
    covariance = bread @ filling @ bread
    # No measurement leaves a parameter less known than it was.
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.clip(variances, 1e-12, 1)) @ axes.T
