"""Bounded gradient calibration from many starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._base import gathered_warnings, require_count
from .._emulator import Emulator, in_float64, traits
from .._observations import MeasuredAs, as_events, place_events
from .._runs import narrowed
from .posing.error_model import ErrorModel, per_output
from .posing.objectives import Objective
from .posing.unknowns import parameter_slots
from .result import Calibration, calibration
from .solving.solve import Setup, first_guess
from .solving.trials import best_solution


@in_float64
@gathered_warnings()
def calibrate(
    emulator: Emulator,
    observed: Any,
    times: Any = None,
    *,
    forcing: Any = None,
    measured_as: MeasuredAs = "instant",
    objective: Objective = "likelihood",
    errors: ErrorModel | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float | str] | None = None,
    bounds: Mapping[str, Any] | ArrayLike | None = None,
    warmup: float = 0.0,
    start: Mapping[str, float | str] | ArrayLike | None = None,
    starts: int = 8,
    steps: int = 500,
    seed: int = 0,
    progress: bool = False,
) -> Calibration:
    """Find the parameters that best explain the measurements.

    L-BFGS-B searches within the bounds from several starts, on the emulator's gradients.

    Args:
        emulator: The emulator of the simulator.
        observed: The measurements, shaped like one run's outputs or with a row for each of
            `times`. NaN is a gap. Or a list of `Event`s, which share the parameters.
        times: The times of the measurements. The emulator is interpolated linearly to them.
        forcing: The forcing during the measurements, `(N, k)` of any length. By default the
            design's.
        measured_as: "instant", or the "mean" or "total" over the interval that ends at each
            time. Give one for all outputs, one for each, or a dict by name.
        objective: "likelihood" for the posterior's mode, "least_squares", "nse", "kge", or a JAX
            function `(simulated, observed) -> loss`. The function gets the times that have a
            measurement, one event after another. Where an output was not measured at such a time,
            both arrays hold the same filler.
        errors: The error model, by default `ErrorModel()`. Objectives other than the likelihood
            use only its transform and its storms.
        priors: By name, the `(mean, standard deviation)` of a normal distribution, a NumPyro
            distribution, or a JAX log-density. Priors are truncated at the bounds. The default is
            uniform, or log-uniform on a log scale.
        fixed: Values at which parameters are held, by name. For whole numbers and categories
            that are not held, every combination is tried.
        bounds: The ranges to search, by name or as `(d, 2)`. By default the design's.
        warmup: Measurements up to this long after the start are ignored.
        start: A first guess, by name or as `(d,)`. It counts as one of the `starts`.
        starts: The number of starting points.
        steps: The most iterations from each start, in each of the search's two passes.
        seed: The seed of the starting points.
        progress: Whether to show progress.

    Returns:
        The best fit, with its uncertainty and its scores.

    Example:
        >>> calibration = mde.calibrate(emulator, observed)
        >>> np.allclose(calibration.params, theta, rtol=0.05)
        True
    """
    errors = ErrorModel() if errors is None else errors
    _check_options(emulator, errors, objective, priors)
    for name, count in (("starts", starts), ("steps", steps)):
        require_count(count, name)
    events = as_events(observed, times, forcing=forcing, measured_as=measured_as, warmup=warmup)
    if all(event.held_back for event in events):
        raise ValueError("Every event is held back, so there is none to fit. Free one.")
    placed, space = place_events(emulator, events), narrowed(emulator.runs, bounds)
    slots = parameter_slots(emulator.runs, fixed, space)
    guess = None if start is None else first_guess(start, slots, emulator.runs)
    settings = Setup(slots, objective, errors, priors, guess, starts, steps, seed, space)
    return calibration(best_solution(emulator, placed, settings, guess, progress))


def _check_options(emulator: Any, errors: Any, objective: Objective, priors: Any) -> None:
    if not isinstance(emulator, Emulator):
        raise TypeError(f"`emulator` is a {type(emulator).__name__}; make one with fit or load.")
    if traits(emulator).dtype != np.float64:
        raise ValueError("Calibration needs the emulator in float64; pass it as it was fitted.")
    if not isinstance(errors, ErrorModel):
        raise TypeError(f"`errors` is {errors!r}; give an instance, such as ErrorModel().")
    if priors and objective != "likelihood":
        raise ValueError('`priors` need objective="likelihood". With another, narrow `bounds`.')
    powers = per_output(errors, "power", emulator.runs.output_names)
    if np.isnan(powers).any() and objective != "likelihood":
        raise ValueError('Only objective="likelihood" can infer a `power`. Give a number.')
