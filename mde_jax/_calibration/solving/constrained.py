"""Keeping a calibration where the emulator has runs to go by."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._support import Support
from ..posing.unknowns import Unknowns
from .laplace import Laplace
from .search import OFF_THE_BOUND, Ends, Loss

_MOST_STARTS = 4
_NUDGE = 1e-6


def kept_inside(
    support: Support, unknowns: Unknowns, loss: Loss, ends: Ends, starts: np.ndarray, steps: int
) -> Ends | None:
    """The ends of SLSQP searches within the support, best first. None if there is no way in."""
    from scipy.optimize import minimize

    def of_point(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
        return lambda point: function(unknowns.values(point).params)

    kinds = {"eq": support.equal.excess, "ineq": support.margins}
    constraints = [
        {"type": kind, "fun": of_point(function)}
        for kind, function in kinds.items()
        if len(of_point(function)(ends.points[0]))
    ]
    # Each start keeps the error constants of the best, so that only the parameters need to move.
    others = [np.where(unknowns.of_errors, ends.points[0], start) for start in starts]
    found = []
    for start in [ends.points[0], *others][:_MOST_STARTS]:
        start = np.clip(start, OFF_THE_BOUND, 1 - OFF_THE_BOUND)
        scale = 1 / max(abs(loss(others[0].clip(0.01, 0.99))[1]).max(), 1e-300)
        result: Any = minimize(
            lambda point, scale=scale: tuple(
                scale * np.nan_to_num(x, posinf=1e30) for x in loss(point)
            ),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(OFF_THE_BOUND, 1 - OFF_THE_BOUND)] * len(start),
            constraints=constraints,
            options={"maxiter": steps, "ftol": 1e-12},
        )
        end = _onto(support, unknowns, result.x)
        if of_point(support.holds)(end) and np.isfinite(value := loss(end)[0]):
            found.append((end, value, result.nit < steps))
    if not found:
        return None
    return Ends(*map(np.array, zip(*sorted(found, key=lambda end: end[1]), strict=True)))


def on_equalities(support: Support, unknowns: Unknowns, ends: Ends) -> Ends:
    """A free search may end within the equalities' widths, but not on them."""
    points = np.array(ends.points)
    points[0] = _onto(support, unknowns, points[0])
    return Ends(points, *ends[1:])


def linear_equalities(
    support: Support, unknowns: Unknowns, point: Float[np.ndarray, " free"]
) -> tuple[Float[np.ndarray, " rules"], Float[np.ndarray, "free rules"]]:
    """How far `point` is off each equality, and the slopes of that."""
    nudged = np.vstack([point, point + _NUDGE * np.eye(len(point))])
    excess = support.equal.excess(np.array([unknowns.values(each).params for each in nudged]))
    return excess[0], (excess[1:] - excess[0]) / _NUDGE


def _onto(support: Support, unknowns: Unknowns, point: np.ndarray) -> np.ndarray:
    """A Newton step onto the equalities, which SLSQP may leave a little off."""
    if not len(support.equal):
        return point
    excess, slopes = linear_equalities(support, unknowns, point)
    return np.clip(point - excess @ np.linalg.pinv(slopes), OFF_THE_BOUND, 1 - OFF_THE_BOUND)


def restricted(shape: Laplace, support: Support, unknowns: Unknowns) -> Laplace:
    """With what the equalities tell of the parameters, and with draws only from the support."""

    def params_of(points: Float[np.ndarray, "n free"]) -> Float[np.ndarray, "n d"]:
        return np.array([unknowns.values(point).params for point in points])

    slopes = linear_equalities(support, unknowns, shape.point)[1]
    return shape._replace(
        information=shape.information + 2 * slopes @ slopes.T,
        allows=lambda points: support.holds(params_of(points)),
    )
