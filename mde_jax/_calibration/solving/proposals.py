"""Where to run the simulator next."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..._base import require_count
from ..._emulator import traits
from ..._observations import Placed
from ..._runs import Runs, Space, run_lengths
from ..posing.emulator_error import predictions
from ..posing.problem import Evaluator
from ..posing.unknowns import Inferred
from .search import OFF_THE_BOUND
from .solve import Solution

_ALREADY_RUN = 1e-4  # of each parameter's range, and of the forcing


def known_run(runs: Runs, params: np.ndarray, event: Placed) -> Float[np.ndarray, "N *p"] | None:
    """The outputs of a run of this event at `params`, if the design has one."""
    space = Space.of(runs)
    sizes = np.where(space.logged, abs(params), np.ptp(runs.bounds, axis=1) * ~space.discrete)
    near = (abs(runs.params - params) <= _ALREADY_RUN * sizes).all(axis=1)
    forcing, steps = event.period.forcing, len(event.period.times)
    near &= run_lengths(runs) >= steps
    if near.any() and forcing is not None and runs.forcing is not None:
        same = np.isclose(runs.forcing[..., :steps, :], forcing, rtol=_ALREADY_RUN, atol=0)
        near &= same.all(axis=(-2, -1))
    return runs.outputs[near][0, :steps] if near.any() else None


def propose(solution: Solution, count: int, seed: int, *, with_best: bool) -> list[Inferred]:
    """The best fit if wanted, then points that are plausible, uncertain and far apart."""
    require_count(count, "count")
    evaluator, shape = Evaluator(solution.problem), solution.shape
    unknowns, runs = evaluator.unknowns, solution.emulator.runs
    free = len(unknowns.free_params)
    if not free:
        raise ValueError(
            "Every continuous parameter is fixed, so there are no runs to choose. Free one."
        )
    kept = max(48, 4 * count)
    # Seeded by the design too, so that a later round does not repeat an earlier one.
    drawn = shape.draws(3 * kept, np.random.default_rng([seed, len(runs)]))
    drawn[:, unknowns.of_errors] = shape.point[unknowns.of_errors]
    # The Gaussian strays from a curved ridge; the real loss tells which draws did.
    losses = [evaluator.loss(x)[0] for x in np.clip(drawn, OFF_THE_BOUND, 1 - OFF_THE_BOUND)]
    if shape.allows:
        losses = np.where(shape.allows(drawn), losses, np.inf)
        kept = max(min(kept, np.isfinite(losses).sum()), count)
    points = np.vstack([shape.point, drawn[np.argsort(losses)[:kept]]])
    values = [unknowns.values(point) for point in points]
    uncertainty = np.array([_relative_std(evaluator, each) for each in values])

    # Parameters that the posterior leaves wide count for more: the emulator errs along them.
    places = points[:, :free]
    apart = np.linalg.norm(places - places[0], axis=1)
    chosen = [0] * with_best
    while len(chosen) < count:
        chosen.append(int(np.argmax(apart * uncertainty)))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    space = solution.settings.space or Space.of(runs)
    held = np.isin(np.arange(len(space.names)), unknowns.free_params, invert=True)
    space = replace(space, bounds=np.where(held[:, None], values[0].params[:, None], space.bounds))
    sets = traits(solution.emulator).support.projected(np.array([x.params for x in values]), space)
    sets[0] = values[0].params
    return [values[k]._replace(params=np.clip(sets[k], *space.bounds.T)) for k in chosen]


def _relative_std(evaluator: Evaluator, values: Inferred) -> float:
    """The emulator's error where there are measurements, against their spread; never zero."""
    response, measured = evaluator.response, evaluator.measured
    forcings, transform = response.forcings(values.multipliers), evaluator.misfit.transform(values)
    predicted = predictions(response.emulator, values.params, forcings, response.events)
    mean, std = map(measured.gauges.read, predicted)
    relative = std * transform.slope(mean + std / 2) / measured.size(transform)
    return float(np.nan_to_num(np.sqrt(np.mean(relative[measured.known] ** 2)))) + 1e-12
