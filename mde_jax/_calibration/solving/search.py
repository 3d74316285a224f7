"""SciPy's L-BFGS-B in the unit box. It runs on the host, so only the loss is compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

OFF_THE_BOUND = 1e-9  # where a prior's density may be zero
_PATIENCE = 4
_STANDSTILL = 1e-4  # of the tolerance: after such a step there is no need for patience
_FIRST_STEP = 0.1  # of the box; a longer one would send every start to a corner
_APART, _SAME = 0.05, 1e-3  # of the box
_OUT_OF_STEPS = 1  # SciPy's status


class Ends(NamedTuple):
    """`losses` is infinite for a start where the loss or its gradient is not finite."""

    points: Float[np.ndarray, "starts free"]
    losses: Float[np.ndarray, " starts"]
    settled: Bool[np.ndarray, " starts"]


def search(
    loss: Loss,
    points: np.ndarray,
    steps: int,
    tolerance: float,
    tick: Callable[[], Any],
    most: int | None = None,
) -> Ends:
    """Each start goes on until its loss stops falling by `tolerance` a step. Best first.

    Starts that coincide, as the ends of an earlier search do, share one descent.
    With `most`, only so many go on, the first that lie apart. The others stay where they are.
    """
    found, pursued = [], []  # the second has a start and its end
    for point in np.clip(points, OFF_THE_BOUND, 1 - OFF_THE_BOUND):
        apart = [abs(point - start).max(initial=0) for start, _ in pursued]
        nearest = min(apart, default=np.inf)
        if nearest < _SAME:
            found.append(pursued[apart.index(nearest)][1])
        elif most is None or (nearest > _APART and len(pursued) < most):
            found.append(_descend(loss, point, steps, tolerance))
            pursued.append((point, found[-1]))
        else:
            found.append((point, loss(point)[0], True))
        tick()
    ends = Ends(*map(np.array, zip(*sorted(found, key=lambda end: end[1]), strict=True)))
    if not np.isfinite(ends.losses[0]):
        raise FloatingPointError(
            "The objective or its gradient is not finite at any start. Check your own `objective` "
            "and `priors`, and that the emulator is finite within `bounds`."
        )
    return ends


def _descend(loss: Loss, start: np.ndarray, steps: int, tolerance: float) -> tuple[Any, ...]:
    from scipy.optimize import minimize

    first, slope = loss(start)
    if not slope.any():
        return start, first, np.isfinite(first)
    scale, best, reached = _FIRST_STEP / abs(slope).max(), [start, first], [first]

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = loss(point)
        if value < best[1]:
            best[:] = point.copy(), value
        # The line search backs away from a high value, but gives up at an infinite one.
        return scale * (value - first) if np.isfinite(value) else 1.0, scale * slope

    def stop_if_idle(_: np.ndarray) -> None:
        reached.append(best[1])
        if len(reached) > _PATIENCE and (np.diff(reached[-_PATIENCE - 1 :]) > -tolerance).all():
            raise StopIteration

    limits = {"maxiter": steps, "maxfun": 30 * steps}
    found = minimize(
        scaled,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(OFF_THE_BOUND, 1 - OFF_THE_BOUND)] * len(start),
        callback=stop_if_idle,
        options=limits | {"maxcor": 24, "ftol": _STANDSTILL * tolerance * scale, "gtol": 0},
    )
    return *best, found.status != _OUT_OF_STEPS
