"""Cubic smoothing splines over the parameters, one for each measured value.

Each value has a metric of its own, from its sensitivities. So what a run shows in dry weather is
put down to the sewage, and not to the roughness of the roofs that changed in the same run.

Each also has a nugget, by restricted maximum likelihood. A simulator that switches between time
steps or regimes is rough in places, and a spline through that noise would have any slope.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh, null_space
from scipy.ndimage import uniform_filter1d

from ..posing.residuals import correlation_length

Point = Float[np.ndarray, " d"]
Values = Float[np.ndarray, " M"]
Jacobian = Float[np.ndarray, "M d"]

_NEIGHBOURS = 5  # values over which a sensitivity or a likelihood is averaged
_FLOOR = 0.03  # of a parameter's usual share, which it has even where it showed no effect
_NUGGETS = np.geomspace(1e-6, 10, 15)
_USUAL_NUGGET, _NUGGET_SPREAD = 1e-3, 4.0  # a log-normal prior, for the first few runs
_CHUNK = 1024


class LocalSurrogate(NamedTuple):
    """`sizes` are the variances of the splines, and `nuggets` the noise as shares of those."""

    points: Float[np.ndarray, "n d"]
    metric: Jacobian
    weights: Float[np.ndarray, "M n"]
    intercept: Values
    slopes: Jacobian
    nuggets: Values
    sizes: Values

    def __call__(self, point: Point) -> Values:
        radial = np.einsum("ma,ma->m", self.weights, self._distances(point) ** 3)
        return self.intercept + self.slopes @ point + radial

    def jacobian(self, point: Point) -> Jacobian:
        pulls = (self.weights * self._distances(point)) @ (point - self.points)
        return self.slopes + 3 * self.metric * pulls

    def tilted(self, point: Point, jacobian: Jacobian) -> "LocalSurrogate":
        """With the same values at `point`, but this Jacobian there."""
        change = jacobian - self.jacobian(point)
        return self._replace(slopes=self.slopes + change, intercept=self.intercept - change @ point)

    def roughness(self) -> Values:
        """The variance of the simulator's noise, times the number of values over which it lasts."""
        scale = np.maximum(abs(self.intercept), 0.03 * self.intercept.std()) + 1e-300
        noise = self.weights.T * self.nuggets / scale
        return self.nuggets * self.sizes * np.median([correlation_length(run) for run in noise])

    def resolved_jacobian(self, point: Point, weights: Values) -> Jacobian:
        """The Jacobian, less as much in each direction as its own error would explain.

        Where parameters make up for each other, the true slope is 0 and ours is all error. Left
        in, it would pass for information: the fit would run along it, and seem sure of itself.
        """
        jacobian, error = self.jacobian(point), self._slope_error(point, weights)
        error += 1e-6 * (1 + 1e-3 * np.trace(error)) * np.eye(len(point))
        ratios, axes = eigh(jacobian.T @ (weights[:, None] * jacobian), error)
        kept = np.sqrt(1 - 1 / np.maximum(ratios, 1))
        return jacobian @ (axes * kept) @ np.linalg.inv(axes)

    def _slope_error(self, point: Point, weights: Values) -> Float[np.ndarray, "d d"]:
        """The kriging covariance of each value's gradient, summed with `weights`."""
        inverse, contrasts = _tail(self.points)
        if not contrasts.size:
            return np.zeros((len(point), len(point)))
        every = -(-len(weights) // _CHUNK)
        metric, nuggets = self.metric[::every], self.nuggets[::every]
        kernels = _kernels(self.points, metric) + nuggets[:, None, None] * np.eye(len(self.points))
        slopes = 3 * self._distances(point)[::every, :, None] * metric[:, None]
        slopes *= point - self.points
        linear = inverse[1:].T
        misses = contrasts.T @ (slopes - kernels @ linear)
        kriging = linear + contrasts @ np.linalg.solve(contrasts.T @ kernels @ contrasts, misses)
        cross = kriging.mT @ slopes
        covariances = kriging.mT @ kernels @ kriging - cross - cross.mT
        sizes, axes = np.linalg.eigh(np.tensordot((weights * self.sizes)[::every], covariances, 1))
        return every * (axes * sizes.clip(0)) @ axes.T

    def _distances(self, point: Point) -> Float[np.ndarray, "M n"]:
        return np.sqrt(self.metric @ ((point - self.points) ** 2).T)


def fit_surrogate(
    points: Float[np.ndarray, "n d"], values: Float[np.ndarray, "n M"]
) -> LocalSurrogate:
    """`values` has each gauge's in the order of time."""
    inverse, contrasts = _tail(points)
    metric = _metric((inverse @ values)[1:].T)
    weights, linear = np.zeros(values.T.shape), values.T.copy()
    nuggets, sizes = np.zeros((2, len(metric)))
    for first in range(0, len(metric) if contrasts.size else 0, _CHUNK):
        rows = slice(first, first + _CHUNK)
        kernels = _kernels(points, metric[rows])
        solved, nuggets[rows], sizes[rows] = _smoothed(
            contrasts.T @ kernels @ contrasts, values.T[rows] @ contrasts
        )
        weights[rows] = solved @ contrasts.T
        linear[rows] -= np.einsum("mab,mb->ma", kernels, weights[rows])
    tail = linear @ inverse.T
    return LocalSurrogate(points, metric, weights, tail[:, 0], tail[:, 1:], nuggets, sizes)


def _tail(points: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """What fits a linear function to the runs, and the contrasts that such a function leaves."""
    basis = np.column_stack([np.ones(len(points)), points])
    return np.linalg.pinv(basis, 1e-9), null_space(basis.T, 1e-9)


def _kernels(points: Float[np.ndarray, "n d"], metric: Jacobian) -> Float[np.ndarray, "M n n"]:
    squares = np.tensordot(metric, (points[:, None] - points[None]) ** 2, (1, 2))
    return squares * np.sqrt(squares)


def _smoothed(
    kernels: Float[np.ndarray, "M c c"], contrasts: Float[np.ndarray, "M c"]
) -> tuple[Float[np.ndarray, "M c"], Values, Values]:
    """The weights, the nuggets, and the variances of the processes."""
    spectra, axes = np.linalg.eigh(kernels)
    turned = np.einsum("mab,ma->mb", axes, contrasts)
    variances = spectra.clip(0)[:, None] + _NUGGETS[:, None]
    sizes = np.mean(turned[:, None] ** 2 / variances, axis=2) + 1e-100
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
