"""Variance inflation: the factor on the emulator's error at which intervals on parameters hold.

The predictive standard deviation is right value by value. But a real error resembles a change of
parameters more often than a Gaussian with that correlation does, and then leaves no residual. So
each held-out run is taken as a measurement, in a linearised calibration, and the factor with the
best log score is kept.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..._emulator import traits
from ..._observations import Placed
from ..._runs import Period, Runs
from ..posing.emulator_error import error_at_gauges
from ..posing.measurements import Measurements, measurements
from ..posing.problem import Evaluator, Misfit, Problem, Response
from ..posing.unknowns import Inferred
from .laplace import BOX_PRECISION, inverse_root, linearised, products

USUAL_INFLATION = 2.5
_FACTORS = np.geomspace(1, 8, 7)
_SPREAD = 0.7  # of the factor's logarithm about the usual one, where the runs say little
# The emulator was tuned and chosen on these same runs, which flatters it.
_ALLOWANCE = 1.2
_FEWEST_RUNS, _MOST_RUNS, _FOLDS = 8, 64, 4


def inflation_factor(
    problem: Problem, events: Sequence[Placed], point: np.ndarray, random: np.random.Generator
) -> float:
    """`point` gives the noise and the model discrepancy."""
    runs = problem.response.emulator.runs
    trial = max((_on_runs(event, runs) for event in events), key=lambda each: each.known.sum())
    factor = USUAL_INFLATION
    if len(runs) >= _FEWEST_RUNS and problem.misfit.unknowns.free_params and len(trial.times):
        factor = _ALLOWANCE * _best_factor(problem, trial, point, random)
    # At the same parameters the emulator errs in like ways, so a record longer than the one
    # tried is not taken to average its error away.
    tried, counts = trial.known.sum(axis=0), problem.misfit.measured.known.sum(axis=0)
    repeats = (counts / np.maximum(tried, 1))[tried > 0]
    if not tried.any():  # such as monthly bills, and runs of a week
        spans = [np.ptp(event.period.edges) for event in events]
        repeats = np.array(sum(spans) / (runs.times[-1] - runs.start))
    return factor * float(np.sqrt(repeats.max(initial=1.0)))


def _on_runs(event: Placed, runs: Runs) -> Placed:
    """As much of the event's pattern of measurements as a run has room for."""
    shift = runs.start - event.period.start
    times = event.times + shift
    moved = event._replace(period=Period.of(runs), times=times, begins=event.begins + shift)
    return moved.only(times <= runs.times[-1] + 1e-7 * np.diff(moved.period.edges).min())


def _best_factor(
    problem: Problem, event: Placed, point: np.ndarray, random: np.random.Generator
) -> float:
    from ..._fitting import fit_correlation

    emulator, free = problem.response.emulator, problem.misfit.unknowns
    runs, held_out, count = emulator.runs, traits(emulator).held_out, len(free.free_params)
    assert held_out is not None
    errors, steps = np.atleast_3d(runs.outputs) - held_out.mean, np.diff(event.period.edges)
    standard, folds = errors / held_out.std, np.arange(len(runs)) % _FOLDS
    unseen = [fit_correlation(standard[folds != fold], steps) for fold in range(_FOLDS)]
    measured, values = measurements([event], problem.misfit.measured.transform), free.values(point)
    forward, gauges = problem.misfit.transform(values).forward, measured.gauges
    scores = np.log(_FACTORS / USUAL_INFLATION) ** 2 / (2 * _SPREAD**2)
    for run in random.permutation(len(runs))[:_MOST_RUNS]:
        params, forcing = runs.params[run], None
        if traits(emulator).by_run:
            forcing = np.asarray(runs.forcing)[run][None]
        # A run that is shorter than the others measures nothing past its end.
        residuals = gauges.read_with_gaps(errors[run][None])
        own = replace(free, guesses=np.append(params, free.guesses[free.parameters :]))
        place = np.where(free.of_errors, point, free.located(params))
        seen = replace(measured, known=measured.known & ~np.isnan(residuals))
        misfit = Misfit(seen, own, "likelihood", problem.misfit.has_discrepancy)
        evaluator = Evaluator(Problem(Response(emulator, forcing, None, 1), misfit), slopes=False)
        picked, jacobian = linearised(evaluator, place, own)
        level = picked + np.nan_to_num(residuals)
        moved = forward(level) - forward(picked)
        moved += _disturbance(measured, values, misfit.has_discrepancy, random)
        columns = np.dstack([jacobian[..., :count], moved])
        std = np.nan_to_num(held_out.std[run][None])
        error = error_at_gauges(gauges, [event], std, [unseen[folds[run]]], 1.0)
        for index, factor in enumerate(_FACTORS):
            trial = replace(misfit, emulator_error=replace(error, inflation=np.array(factor)))
            found = np.asarray(products(trial, place, level, columns))
            scores[index] += _score(found[:-1, :-1], found[:-1, -1])
    return float(_FACTORS[np.argmin(scores)])


def _score(information: np.ndarray, pull: np.ndarray) -> float:
    """Minus the log-density of a marginal at the true value, as expected under the prior."""
    root = inverse_root(information + BOX_PRECISION * np.eye(len(pull)))
    covariance = root @ root.T
    square = (covariance @ pull) ** 2 + BOX_PRECISION * np.sum(covariance**2, axis=1)
    return float(np.mean(square / np.diag(covariance) + np.log(np.diag(covariance))) / 2)


def _disturbance(
    measured: Measurements, values: Inferred, has_discrepancy: bool, random: np.random.Generator
) -> Float[np.ndarray, "M p"]:
    """A draw of noise plus model discrepancy."""
    noise, discrepancy = random.standard_normal((2, *measured.values.shape))
    if has_discrepancy:
        kept = np.exp(-measured.gaps[:, None] / values.memory)
        discrepancy *= np.sqrt(1 - kept**2)
        for row in range(1, len(discrepancy)):
            discrepancy[row] += kept[row] * discrepancy[row - 1]
    return values.noise * noise + values.bias * discrepancy
