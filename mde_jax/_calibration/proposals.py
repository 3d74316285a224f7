"""Where to run the simulator next."""

import numpy as np
from jaxtyping import Float

from .._base import require_count
from .problem import Problem, queries
from .result import Calibration
from .search import evaluate

_ALREADY_RUN = 1e-4  # of each parameter's range


def known_run(calibration: Calibration) -> Float[np.ndarray, "N *p"] | None:
    """The outputs of a run at the best fit, if the design has one."""
    runs, forcing = calibration.emulator.runs, calibration._options["forcing"]
    reach = _ALREADY_RUN * np.ptp(runs.bounds, axis=1)
    near = (abs(runs.params - calibration.params) <= reach).all(axis=1)
    if forcing is not None:
        near &= (runs.forcing == forcing).all(axis=(-2, -1))
    return runs.outputs[near][0] if near.any() else None


def propose(calibration: Calibration, count: int, seed: int) -> Float[np.ndarray, "count d"]:
    require_count(count, "count")
    problem, shape = calibration._problem, calibration._laplace
    unknowns, runs = problem.unknowns, problem.emulator.runs
    free = len(unknowns.free_params)
    if not free:
        raise ValueError("Every parameter is fixed, so there are no runs to choose. Free one.")
    kept = max(48, 4 * count)
    # Seeded by the design too, so that a later round does not repeat an earlier one.
    drawn = shape.draws(3 * kept, np.random.default_rng([seed, len(runs)]))
    drawn[:, unknowns.of_errors] = shape.point[unknowns.of_errors]
    # The Gaussian strays from a curved ridge; the real loss tells which draws did.
    losses = evaluate(problem, np.clip(drawn, 1e-9, 1 - 1e-9), len(calibration.losses))[0]
    points = np.vstack([shape.point, drawn[np.argsort(losses)[:kept]]])
    params = np.array([params for params, _ in queries(problem, points)])
    doubt = np.array([_doubt(problem, row) for row in params])

    # Parameters that the posterior leaves wide count for more: the emulator errs along them.
    places = points[:, :free]
    apart = np.linalg.norm(places - places[0], axis=1)
    chosen = [0] if known_run(calibration) is None else []
    while len(chosen) < count:
        chosen.append(int(np.argmax(apart * doubt)))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return params[chosen]


def _doubt(problem: Problem, params: np.ndarray) -> float:
    """The emulator's error where there are measurements, against their spread; never zero."""
    measured = problem.measured
    mean, std = (
        measured.pick(np.asarray(part).reshape(len(part), -1))
        for part in problem.emulator.predict(params, problem.forcing)
    )
    relative = std * np.asarray(measured.transform.slope(mean + std / 2)) / measured.size
    return float(np.nan_to_num(np.sqrt(np.mean(relative[measured.known] ** 2)))) + 1e-12
