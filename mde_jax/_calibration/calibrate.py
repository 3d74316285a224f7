"""Bounded gradient calibration from many starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._base import as_numbers, one_blas_thread, require_count, require_float64, warn
from .._emulator import Emulator, checked_forcing, traits
from .._runs import design
from .emulator_error import emulator_error
from .error_model import ErrorModel, per_output
from .laplace import laplace
from .measurements import measurements
from .objectives import Objective, check_objective, efficiency
from .problem import Problem, queries
from .result import Calibration, calibration
from .search import Ends, evaluate, search
from .storms import find_storms
from .unknowns import by_name, unknowns
from .widening import USUAL_WIDENING, widening

_LIKELIHOOD_TOLERANCE = 1e-5
_RELATIVE_TOLERANCE = 1e-12
_REGION_POINTS = 12


@one_blas_thread()
def calibrate(
    emulator: Emulator,
    observed: ArrayLike,
    times: ArrayLike | None = None,
    *,
    forcing: ArrayLike | None = None,
    objective: Objective = "likelihood",
    errors: ErrorModel | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | ArrayLike | None = None,
    warmup: float = 0.0,
    start: Mapping[str, float] | ArrayLike | None = None,
    starts: int = 8,
    steps: int = 500,
    seed: int = 0,
) -> Calibration:
    """The parameters that best explain `observed`.

    Args:
        observed: shaped like one run's outputs, or with a row for each of `times`. NaN is a gap.
        times: of the measurements. The emulator is interpolated linearly to them.
        forcing: `(N, k)`, under which they were measured; by default the design's.
        objective: "likelihood" (the posterior's mode), "least_squares", "nse", "kge", or a JAX
            function `(simulated, observed) -> loss`. It gets the times that have a measurement;
            where only some outputs have, both hold the same filler for the others.
        errors: by default `ErrorModel()`. Other objectives use only its transform and storms.
        priors: by name, `(mean, standard deviation)` of a normal, a NumPyro distribution, or a
            JAX log-density. All are cut off at the bounds; the default is uniform.
        fixed: parameters to hold, by name.
        bounds: by name, or `(d, 2)`; by default the design's.
        warmup: measurements up to this long after the runs' start do not count.
        start: a first guess, by name or `(d,)`. It is one of the `starts`.
        steps: the most that L-BFGS takes in each of its two passes.
    """
    require_float64("Calibration")
    errors = ErrorModel() if errors is None else errors
    _check_options(emulator, errors, objective, priors)
    for name, count in (("starts", starts), ("steps", steps)):
        require_count(count, name)
    runs = emulator.runs
    measured = measurements(runs, observed, times, warmup, errors)
    check_objective(objective, measured, runs)
    given = checked_forcing(emulator, forcing)
    given = None if given is None else np.array(given)
    used, storms = given, None
    if errors.storms is not None:
        used = np.asarray(traits(emulator).forcing) if used is None else used
        storms = find_storms(runs, used if runs.forcing_names else None, errors)
    likelihood, count = objective == "likelihood", 0 if storms is None else len(storms.windows)
    widened = errors.infers("emulator") and traits(emulator).held_out is not None
    free = unknowns(
        runs,
        measured,
        dataclasses.replace(errors, emulator=1.0) if widened else errors,
        count,
        likelihood=likelihood,
        fixed=fixed,
        bounds=bounds,
        priors=priors,
    )
    biased = likelihood and bool((per_output(errors, "bias", free.outputs) != 0).any())
    problem = Problem(emulator, measured, free, used, storms, objective, biased)
    points = _starts(problem, start, starts, seed)
    uncertain = likelihood and bool((per_output(errors, "emulator", free.outputs) != 0).any())
    problem, ends = _solve(problem, points, steps, seed, uncertain=uncertain, widened=widened)

    options = {"forcing": given, "objective": objective, "errors": errors, "priors": priors}
    options |= {"fixed": fixed, "bounds": bounds, "warmup": warmup, "steps": steps, "seed": seed}
    options |= {"times": measured.times, "starts": starts}
    result = calibration(problem, ends, options)
    if not result.converged:
        warn(
            f"The calibration did not converge in {steps} steps; this is the best point so far. "
            "Raise `steps`, or pass its `params` as `start`."
        )
    return result


def _check_options(emulator: Any, errors: Any, objective: Objective, priors: Any) -> None:
    if not isinstance(emulator, Emulator):
        raise TypeError(f"`emulator` is a {type(emulator).__name__}; make one with fit or load.")
    if traits(emulator).dtype != np.float64:
        raise ValueError("Calibration needs the emulator in float64; pass it as it was fitted.")
    if not isinstance(errors, ErrorModel):
        raise TypeError(f"`errors` is {errors!r}; give an instance, such as ErrorModel().")
    if priors and objective != "likelihood":
        raise ValueError('`priors` need objective="likelihood". With another, narrow `bounds`.')


def _starts(problem: Problem, start: Any, count: int, seed: int) -> np.ndarray:
    """The user's, then the design's best runs, and for half of them a space-filling design."""
    runs, free = problem.emulator.runs, problem.unknowns
    places, middle = free.free_params, free.guesses[: free.parameters]
    points = np.tile(free.located(middle), (count, 1))
    if places:
        points[:, : len(places)] = design([(0, 1)] * len(places), count, method="sobol", seed=seed)
    scores = [np.nansum(efficiency(problem.measured, run)) for run in runs.outputs]
    chosen = [free.located(runs.params[run]) for run in np.argsort(scores)[::-1][: count // 2]]
    if start is not None:
        if hasattr(start, "keys"):
            named = by_name(start, runs.param_names, "start")
            start = [named.get(*pair) for pair in zip(runs.param_names, middle, strict=True)]
        params = as_numbers(start, "start")
        if params.shape != middle.shape:
            raise ValueError(f"`start` has shape {params.shape}; give {middle.shape}, or a dict.")
        chosen.insert(0, free.located(params))
        for index in np.flatnonzero(~(abs(chosen[0] - 0.5) <= 0.5 + 1e-9))[:1]:
            lower, upper = free.lower[index], free.lower[index] + free.width[index]
            raise ValueError(
                f"`start` has {free.names[index]!r} at {params[places[index]]:g}, outside its "
                f"bounds, {lower:g} to {upper:g}. Move it inside."
            )
    for row, point in enumerate(chosen[:count]):
        points[row] = np.clip(point, 0, 1)
    return points


def _solve(
    problem: Problem, points: np.ndarray, steps: int, seed: int, *, uncertain: bool, widened: bool
) -> tuple[Problem, Ends]:
    """Two passes: with the emulator's error as it is anywhere, then as it is near the optimum."""
    random, factor = np.random.default_rng(seed), USUAL_WIDENING if widened else 1.0

    def around(points: np.ndarray) -> Problem:
        error = emulator_error(problem.emulator, queries(problem, points), factor)
        return dataclasses.replace(problem, emulator_error=error)

    if uncertain:
        anywhere = random.random((_REGION_POINTS, points.shape[1]))
        anywhere[:, len(problem.unknowns.free_params) :] = 0.5
        problem = around(anywhere)
    tolerance = _LIKELIHOOD_TOLERANCE if problem.is_likelihood else _tolerance(problem, points)
    ends = search(problem, points, steps, tolerance)
    if uncertain:
        best = ends.points[0]
        factor = widening(problem, best, random) if widened else factor
        problem = around(laplace(problem, best).draws(_REGION_POINTS, random))
    return problem, search(problem, ends.points, steps, tolerance)


def _tolerance(problem: Problem, points: np.ndarray) -> float:
    """A loss in unknown units is judged by how fast it changes at the starts."""
    slopes = abs(evaluate(problem, np.clip(points, 0.01, 0.99), len(points))[1]).max(axis=1)
    slopes = slopes[np.isfinite(slopes) & (slopes > 0)]
    return _RELATIVE_TOLERANCE * float(np.median(slopes)) if len(slopes) else 1.0
