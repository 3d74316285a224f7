"""Bounded gradient calibration from many starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._base import gathered_warnings, require_count
from .._emulator import Emulator, in_float64, traits
from .._observations import MeasuredAs, as_events, place_events
from .._runs import narrowed
from .error_model import ErrorModel, per_output
from .objectives import Objective
from .result import Calibration, calibration
from .solve import Setup, first_guess
from .trials import best_solution
from .unknowns import parameter_slots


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
    """The parameters that best explain `observed`.

    Args:
        observed: a list of `Event`s, which share the parameters; or one event's measurements,
            shaped like one run's outputs or with a row for each of `times`. NaN is a gap.
        times: of the measurements. The emulator is interpolated linearly to them.
        forcing: `(N, k)` of any length, under which they were measured; by default the design's.
        measured_as: "instant", or the "mean" or "total" over the interval that ends at each
            time; for all outputs, for each, or by name.
        objective: "likelihood" (the posterior's mode), "least_squares", "nse", "kge", or a JAX
            function `(simulated, observed) -> loss`. It gets the times that have a measurement,
            event after event; where only some outputs have, both hold one filler for the others.
        errors: by default `ErrorModel()`. Other objectives use only its transform and storms.
        priors: by name, `(mean, standard deviation)` of a normal, a NumPyro distribution, or a
            JAX log-density. All are cut off at the bounds; the default is uniform, in the
            logarithm for a log scale.
        fixed: parameters to hold, by name. Of whole numbers and categories that are not held,
            each combination of values is tried.
        bounds: by name, or `(d, 2)`; by default the design's.
        warmup: measurements up to this long after the runs' start do not count.
        start: a first guess, by name or `(d,)`. It is one of the `starts`.
        steps: the most that L-BFGS takes in each of its two passes.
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
