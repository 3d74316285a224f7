"""A normal prior about the user's values, and the coordinates in which it is standard."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base import half_width
from ..._runs import Space
from ..estimate import LEVEL, Estimate

_WIDEST_RATIO = 20  # of the bounds, up to which a linear range is searched as a factor
_DIGITS = 7  # of a run's parameters, so that a resumed search asks for the very same runs
_UNIDENTIFIED = 0.7  # of the prior's standard deviation
_ON_A_BOUND = 1e-3


class NormalPrior(NamedTuple):
    """`mean` and `std` are those of the `free` parameters, or of the logarithms of the `logged`."""

    space: Space
    start: Float[np.ndarray, " d"]
    free: Bool[np.ndarray, " d"]
    logged: Bool[np.ndarray, " f"]
    mean: Float[np.ndarray, " f"]
    std: Float[np.ndarray, " f"]

    @classmethod
    def about(
        cls,
        space: Space,
        values: Mapping[str, float],
        fixed: Mapping[str, float],
        stated: Mapping[str, tuple[float, float]],
    ) -> "NormalPrior":
        """The bounds are about two standard deviations from `values`, or from their middle."""
        middle = space.from_unit(np.full((1, len(space.names)), 0.5))[0]
        known = {**values, **{name: mean for name, (mean, _) in stated.items()}, **fixed}
        centre = np.array([known.get(x, y) for x, y in zip(space.names, middle, strict=True)])
        start = np.clip(centre, *space.bounds.T)
        lower, upper = space.bounds.T
        free = (lower < upper) & ~np.isin(space.names, list(fixed))
        is_factor = space.logged | ((lower > 0) & (upper <= _WIDEST_RATIO * lower))
        logged = (is_factor & ~np.isin(space.names, list(stated)))[free]
        low, high, mean = (_warped(x[free], logged) for x in (lower, upper, start))
        std = np.maximum((high - low) / 4, np.maximum(high - mean, mean - low) / 3)
        for place, name in enumerate(np.array(space.names)[free].tolist()):
            mean[place], std[place] = stated.get(name, (mean[place], std[place]))
        return cls(space, start, free, logged, mean, std)

    @property
    def box(self) -> Float[np.ndarray, "2 f"]:
        return self.points(self.space.bounds.T)

    def points(self, params: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... f"]:
        return (_warped(params[..., self.free], self.logged) - self.mean) / self.std

    def params(self, points: Float[np.ndarray, "n f"]) -> Float[np.ndarray, "n d"]:
        warped = self.mean + self.std * points
        values = np.exp(warped, out=warped, where=self.logged)
        # Digits count from the range, since an elevation may vary only in its last ones.
        decimals = _DIGITS - np.ceil(np.log10(self.std * np.where(self.logged, values, 1)))
        params = np.tile(self.start, (len(points), 1))
        params[:, self.free] = np.round(values * 10.0**decimals) / 10.0**decimals
        return np.clip(params, *self.space.bounds.T)

    def estimate(
        self, params: np.ndarray, covariance: np.ndarray, before: np.ndarray, converged: bool
    ) -> Estimate:
        point, spread = self.points(params), np.sqrt(np.diag(covariance))
        std = np.zeros(len(params))
        std[self.free] = spread * self.std * np.where(self.logged, params[self.free], 1)
        intervals = self.params(point + half_width(LEVEL) * np.outer([-1, 1], spread)).T
        ends, names = self.box, np.array(self.space.names)[self.free]
        at_bounds = (abs(ends - point) < _ON_A_BOUND * np.ptp(ends, axis=0)).any(axis=0)
        at_bounds &= ~np.isclose(params, before)[self.free]
        return Estimate(
            space=self.space,
            before=before,
            params=params,
            std=std,
            intervals=intervals,
            varied=self.free,
            at_bounds=tuple(names[at_bounds].tolist()),
            unidentified=tuple(names[spread > _UNIDENTIFIED].tolist()),
            converged=converged,
        )


def _warped(values: np.ndarray, logged: np.ndarray) -> np.ndarray:
    return np.log(values, out=np.array(values, float), where=logged)
