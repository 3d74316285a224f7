"""Least squares on the surrogate, in a trust region about the best run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from ..._base import one_blas_thread
from .surrogate import LocalSurrogate, Point, fit_surrogate
from .weighting import FitTarget, Weights

Points = Float[np.ndarray, "n d"]
Simulate = Callable[[Points], Float[np.ndarray, "n M"]]

_FIRST_STEP = 1 / 8  # of each range
_FIRST_RADIUS, _LEAST_RADIUS = 2.0, 0.3
_REWEIGHINGS = 2
# Gains in chi-square: one that is worth a run, one that a rough simulator may withhold, and one
# below which the surrogate's weak slopes are no longer followed.
_WORTH_A_RUN, _SMALL_GAIN, _NEAR = 2.0, 30.0, 100.0
_PATIENCE = 3
_LEAST_MISFIT = 100.0  # in chi-square, so that at first a gain of 2% of the misfit is worth a run
_PROBE_SIZES = 0.5, 1.5


class TrialStep(NamedTuple):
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

    The search has converged once no run is expected to gain anything, or several in a row did not.
    It then probes along the posterior's widest axes, where the surrogate knows least, and goes on
    until it has converged again.

    A misfit that lasts for days looks like a few errors of the model, which count for little
    against the prior. Until it first rests, the search assumes that other parameters can remove it.
    """

    def __init__(self, box: Float[np.ndarray, "2 d"], points: Points, values: np.ndarray) -> None:
        self.box, self.points, self.values = box, points, values
        self.converged = False
        self._radius = _FIRST_RADIUS
        self._idle, self._is_probed, self._is_hopeful = 0, False, True

    def run(self, target: FitTarget, simulate: Simulate, budget: int, batch: int) -> TrialStep:
        """Makes at most `budget` more runs, at least `batch` at a time. It can be called again."""
        last, self._idle, self._is_hopeful = len(self.points) + budget, 0, True
        while True:
            step, spare = self._propose(target), last - len(self.points)
            is_settled = step.gain < _WORTH_A_RUN or self._idle >= _PATIENCE
            if is_settled and self._is_hopeful:
                self._is_hopeful = False
                if self._is_probed:
                    continue
            self.converged = is_settled and (self._is_probed or not spare)
            if self.converged or not spare:
                return step
            if is_settled:
                self._idle, self._is_probed, self._radius = 0, True, max(self._radius, 1.0)
                count = max(batch, -(-len(step.point) // 3))
                points = self._probes(step, self.points[step.best], count)
            else:
                points = np.vstack([step.point, self._probes(step, step.point, batch - 1)])
            values = simulate(points[:spare])
            if not is_settled:
                self._adapt(target, step, values[0])
            self.points = np.vstack([self.points, points[:spare]])
            self.values = np.vstack([self.values, values])

    def is_as_good(self, target: FitTarget, step: TrialStep, run: int) -> bool:
        """Whether `run` fits nearly as well as the best."""
        rows = [run, step.best]
        theirs, least = _chi_square(target, step.weights, self.points[rows], self.values[rows])
        return bool(theirs - least < min(_SMALL_GAIN, _WORTH_A_RUN / _LEAST_MISFIT * least))

    @one_blas_thread()
    def _propose(self, target: FitTarget) -> TrialStep:
        good = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        points, values = self.points[good], self.values[good]
        surrogate, weights = fit_surrogate(points, values), target.first_weights()
        roughness = surrogate.roughness()
        # The errors are judged where the fit will be: the misfit that is still to go is no noise.
        for _ in range(_REWEIGHINGS):
            best = np.argmin(_chi_square(target, weights, points, values))
            point, _ = self._minimum(surrogate, target, weights, points[best])
            weights = target.weights(fitted := surrogate(point), roughness)
            if self._is_hopeful:
                weights = target.hopeful(weights, fitted, _LEAST_MISFIT)
        best = np.argmin(_chi_square(target, weights, points, values))
        centre = points[best]
        point, gain = self._minimum(surrogate, target, weights, centre)
        jacobian = surrogate.resolved_jacobian(centre, weights.weights)
        if gain < _NEAR:
            point, gain = self._minimum(surrogate.tilted(centre, jacobian), target, weights, centre)
        return TrialStep(int(good[best]), point, gain, _covariance(jacobian, weights), weights)

    def _minimum(
        self, surrogate: LocalSurrogate, target: FitTarget, weights: Weights, centre: Point
    ) -> tuple[Point, float]:
        """Within the trust region, and how much better that is than `centre`."""
        root, prior = np.sqrt(weights.weights), np.eye(len(centre))

        def residuals(point: Point) -> np.ndarray:
            return np.append(root * (surrogate(point) - target.measured), point)

        def jacobian(point: Point) -> Any:
            return np.vstack([root[:, None] * surrogate.jacobian(point), prior])

        centre = np.clip(centre, *self.box)
        lower, upper = np.clip([centre - self._radius, centre + self._radius], *self.box)
        options: Any = {"jac": jacobian, "bounds": (lower, upper), "ftol": 1e-6, "max_nfev": 30}
        found = least_squares(residuals, centre, **options)
        return found.x, float(np.sum(residuals(centre) ** 2) - 2 * found.cost)

    def _adapt(self, target: FitTarget, step: TrialStep, values: np.ndarray) -> None:
        """The trust region follows how much of the expected gain came true."""
        centre = self.points[step.best]
        before = _chi_square(target, step.weights, centre, self.values[step.best])
        gain = before - _chi_square(target, step.weights, step.point, values)
        length = abs(step.point - centre).max()
        self._idle = 0 if gain > _WORTH_A_RUN else self._idle + (step.gain < _SMALL_GAIN)
        if np.isnan(gain):  # the run failed, and taught the surrogate nothing
            self._radius = max(length / 2, 1e-6)
        elif gain < 0.1 * step.gain:
            self._radius = max(length / 2, _LEAST_RADIUS)
        elif gain > 0.6 * step.gain:
            self._radius = max(self._radius, 2 * length)

    def _probes(self, step: TrialStep, centre: Point, count: int) -> Points:
        """Two standard deviations along the widest axes, to the side that has room."""
        variances, axes = np.linalg.eigh(step.covariance)
        steps = (axes * np.clip(2 * np.sqrt(variances), *_PROBE_SIZES)).T[::-1][:count]
        sides = np.stack([centre + steps, centre - steps])
        inside = np.clip(sides, *self.box)
        costs = 1e6 * abs(inside - sides).sum(axis=2) + (inside**2).sum(axis=2)
        return inside[costs.argmin(axis=0), np.arange(len(steps))]


def _chi_square(
    target: FitTarget, weights: Weights, points: np.ndarray, values: np.ndarray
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
