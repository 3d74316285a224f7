"""From placed events and settings to the best fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import as_numbers, one_blas_thread, progress_bar, warn
from ..._emulator import Emulator, traits
from ..._observations import Placed, common_forcing
from ..._runs import Runs, Space, efficiency, level_positions, without_text
from ..posing.emulator_error import error_at_gauges, error_at_steps
from ..posing.error_model import ErrorModel, per_output
from ..posing.measurements import box_cox, check_sizes, measurements
from ..posing.objectives import Objective, checked_objective
from ..posing.problem import Evaluator, Misfit, Problem, Response
from ..posing.storms import NO_STORMS, Storms, find_storms
from ..posing.surrogate import POINTS, is_slow, with_surrogate
from ..posing.unknowns import Inferred, Slot, error_slots, named, storm_slots, unknowns
from .constrained import kept_inside, on_equalities, restricted
from .inflation import USUAL_INFLATION, inflation_factor
from .laplace import Laplace, laplace
from .search import OFF_THE_BOUND, Ends, search

_LIKELIHOOD_TOLERANCE = 1e-5
_RELATIVE_TOLERANCE = 1e-12
_REGION_POINTS = 12
_ROUGH_TOLERANCE = 0.1
_MOST_SLOW = 2  # searches on the emulator itself, after those on a surrogate
_SLACK = {True: 1e2, False: 1e5}  # of their tolerance, with and without a likelihood


class Setup(NamedTuple):
    """The arguments of `calibrate`, kept for the next round of runs."""

    parameters: list[Slot]
    objective: Objective
    errors: ErrorModel
    priors: Mapping[str, Any] | None
    first_guess: Float[np.ndarray, " d"] | None
    starts: int
    steps: int
    seed: int
    space: Space | None = None
    inflation: float | None = None  # if it is known from the round before


class Solution(NamedTuple):
    """`error_std` is the emulator's near the best fit, at the fitted events' steps.

    `undecided` names the whole numbers and categories of which another value fits about as well.
    """

    problem: Problem
    events: Sequence[Placed]
    settings: Setup
    storms: Storms
    ends: Ends
    shape: Laplace
    error_std: Float[np.ndarray, "events N p"] | None
    undecided: tuple[str, ...] = ()

    @property
    def emulator(self) -> Emulator:
        return self.problem.response.emulator

    @property
    def fitted(self) -> list[Placed]:
        return [event for event in self.events if not event.held_back]

    @property
    def best(self) -> Inferred:
        return self.problem.misfit.unknowns.values(self.shape.point)

    def corrected(self, multipliers: Any) -> list[Placed]:
        """The fitted events, with these storm multipliers in their forcing."""
        if self.storms.labels is None:
            return self.fitted
        pairs = zip(self.fitted, self.problem.response.forcings(multipliers), strict=True)
        return [with_forcing(event, rows[: len(event.period.times)]) for event, rows in pairs]


def with_forcing(event: Placed, forcing: Any) -> Placed:
    return event._replace(period=event.period._replace(forcing=forcing))


def explicit(events: Sequence[Placed], design_forcing: Any) -> list[Placed]:
    """With the design's forcing written out where they had none."""
    return [x if x.period.forcing is not None else with_forcing(x, design_forcing) for x in events]


def first_guess(start: Any, slots: Sequence[Slot], runs: Runs) -> Float[np.ndarray, " d"]:
    if hasattr(start, "keys"):
        given = named(start, tuple(slot.name for slot in slots), "start")
        for name, texts in zip(runs.param_names, runs.levels, strict=True):
            if texts and name in given:
                given[name] = level_positions(given[name], texts, name)
        start = [given.get(slot.name, slot.guess) for slot in slots]
    params = as_numbers(without_text(start, runs.param_names, runs.levels), "start")
    if params.shape != (len(slots),):
        raise ValueError(f"`start` has shape {params.shape}; give ({len(slots)},), or a dict.")
    for value, (name, _, lower, upper, *_) in zip(params, slots, strict=True):
        if lower < upper and not abs((value - lower) / (upper - lower) - 0.5) <= 0.5 + 1e-9:
            raise ValueError(
                f"`start` has {name!r} at {value:g}, outside its bounds, {lower:g} to {upper:g}. "
                "Move it inside."
            )
    return params


@one_blas_thread()
def solve(
    emulator: Emulator, events: Sequence[Placed], settings: Setup, start: Any, progress: bool
) -> Solution:
    """Two passes: with the emulator's error as it is anywhere, then as it is near the optimum.

    On a long record the first pass is on a distilled surrogate.
    """
    fitted, runs, errors = [x for x in events if not x.held_back], emulator.runs, settings.errors
    check_sizes(runs, events)
    scales, held_out = per_output(errors, "emulator", runs.output_names), traits(emulator).held_out
    inflated = held_out is not None and bool(np.isnan(scales).any())
    if inflated:
        errors = replace(errors, emulator=np.nan_to_num(scales, nan=1.0).tolist())
    problem, storms = _posed(emulator, fitted, settings._replace(errors=errors))
    free, gauges = problem.misfit.unknowns, problem.misfit.measured.gauges
    uncertain = problem.misfit.is_likelihood and bool((scales != 0).any())
    random, std = np.random.default_rng(settings.seed), None

    def around(points: np.ndarray, factor: float) -> tuple[Problem, np.ndarray]:
        response, values = problem.response, map(free.values, points)
        queries = [(each.params, response.forcings(each.multipliers)) for each in values]
        std, correlations = error_at_steps(emulator, queries, fitted)
        error = error_at_gauges(gauges, fitted, std, correlations, factor)
        return Problem(response, replace(problem.misfit, emulator_error=error)), std

    with progress_bar("Calibrating", 2 * settings.starts, progress, " searches") as bar:
        rough = problem
        if is_slow(problem):
            bar.note("distilling a surrogate")
            spread = random.random((POINTS, len(free.free)))
            rough = with_surrogate(problem, spread, _ROUGH_TOLERANCE)
            bar.note("")
        points = _starts(rough, start, settings)
        if uncertain:
            anywhere = random.random((_REGION_POINTS, points.shape[1]))
            anywhere[:, len(free.free_params) :] = 0.5
            problem, std = around(anywhere, USUAL_INFLATION if inflated else 1.0)
        evaluator = Evaluator(Problem(rough.response, problem.misfit))
        tolerance = _tolerance(evaluator, points)
        ends = search(evaluator.loss, points, settings.steps, tolerance, bar.update)
        if uncertain:
            best = ends.points[0]
            factor = settings.inflation or (
                inflation_factor(problem, fitted, best, random) if inflated else 1.0
            )
            problem, std = around(laplace(evaluator, best).draws(_REGION_POINTS, random), factor)
        evaluator, most = Evaluator(problem), None
        if rough.response.surrogate is not None:
            most, tolerance = _MOST_SLOW, tolerance * _SLACK[problem.misfit.is_likelihood]
        ends = search(evaluator.loss, ends.points, settings.steps, tolerance, bar.update, most)
        support = traits(emulator).support
        if not support.holds(free.values(ends.points[0]).params):
            ends = _inside(evaluator, ends, points, settings.steps)
        elif len(support.equal):
            ends = on_equalities(support, free, ends)
        best = ends.points[0]
        is_bound = abs(best - best.round()) < 2 * OFF_THE_BOUND
        shape = laplace(evaluator, np.where(is_bound, best.round(), best))
        shape = shape if support.is_whole_box else restricted(shape, support, free)
    return Solution(problem, events, settings, storms, ends, shape, std)


def _inside(evaluator: Evaluator, ends: Ends, starts: np.ndarray, steps: int) -> Ends:
    emulator = evaluator.response.emulator
    support = traits(emulator).support
    reason = support.reason(emulator.runs.param_names)
    inside = kept_inside(support, evaluator.unknowns, evaluator.loss, ends, starts, steps)
    if inside is None:
        warn(f"The best fit is unlike the runs, and `bounds` and `fixed` leave no other: {reason}")
    elif (support.margins(evaluator.unknowns.values(inside.points[0]).params) < 0.01).any():
        warn(f"The best fit is held at the edge of what the runs cover: {reason}")
    return inside or ends


def _posed(emulator: Emulator, events: list[Placed], settings: Setup) -> tuple[Problem, Storms]:
    runs, errors, storms = emulator.runs, settings.errors, NO_STORMS
    measured = measurements(events, box_cox(runs, events, errors))
    objective = checked_objective(settings.objective, measured, runs)
    if errors.storms is not None:
        events = explicit(events, runs.forcing)
        storms = find_storms(runs, [event.period for event in events], errors)
    likelihood = objective == "likelihood"
    slots = settings.parameters + error_slots(runs, events, measured, errors, likelihood)
    slots += storm_slots(len(storms.windows), errors.storm_spread)
    if not any(slot.lower < slot.upper or slot.values for slot in slots):
        raise ValueError("Every parameter is fixed, so nothing is left to calibrate. Free one.")
    discrepancy = per_output(errors, "bias", runs.output_names)
    has_discrepancy = likelihood and bool((discrepancy != 0).any())
    response = Response(emulator, common_forcing(runs, events), storms.labels, len(events))
    misfit = Misfit(measured, unknowns(runs, slots, settings.priors), objective, has_discrepancy)
    return Problem(response, misfit), storms


def _starts(problem: Problem, start: Any, settings: Setup) -> np.ndarray:
    """The user's, then the design's best sets, and for half of them a space-filling design."""
    evaluator, count = Evaluator(problem), settings.starts
    runs, free, measured = problem.response.emulator.runs, evaluator.unknowns, evaluator.measured
    places, middle = free.free_params, free.guesses[: free.parameters]
    points = np.tile(free.located(middle), (count, 1))
    # A plain Latin hypercube will do, and spares loading scipy.stats.
    random = np.random.default_rng(settings.seed)
    strata = random.permuted(np.tile(np.arange(count), (len(places), 1)), axis=1).T
    points[:, : len(places)] = (strata + random.random(strata.shape)) / count
    # The runs had other forcing than the events may have, so it is the emulator that ranks them.
    sets = np.unique(np.clip([free.located(params) for params in runs.params], 0, 1), axis=0)
    observed = np.where(measured.known, measured.values, np.nan)
    scores = [np.nansum(efficiency(evaluator.picked(free.values(x)), observed)) for x in sets]
    chosen = [free.located(start)] if start is not None else []
    chosen += list(sets[np.argsort(scores)[::-1][: count // 2]])
    for row, point in enumerate(chosen[:count]):
        points[row] = np.clip(point, 0, 1)
    return points


def _tolerance(evaluator: Evaluator, points: np.ndarray) -> float:
    """A loss in unknown units is judged by how fast it changes at the starts."""
    if evaluator.misfit.is_likelihood:
        return _LIKELIHOOD_TOLERANCE
    slopes = np.array(
        [abs(evaluator.loss(x)[1]).max(initial=0) for x in np.clip(points, 0.01, 0.99)]
    )
    return _RELATIVE_TOLERANCE * float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0
