"""From an emulator and events to the best parameters, checked on the simulator if there is one."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import import_extra, warn
from ..._calibration import (
    Calibration,
    ErrorModel,
    EventFit,
    Outcome,
    calibrate,
    outcome_of,
    refine,
    sample_posterior,
)
from ..._emulator import Emulator
from ..._files import write_params
from ..._observations import Event
from ..._runs import Space, match, match_all
from ..._simulators import Campaign, Job
from ..._storage import save
from ..concluding import ResultFiles
from ..logger import Logger
from ..plan import Calibrating, Refining, as_parameters

_ERRORS = ("noise", "bias", "memory", "power", "offset", "storms")
_SAMPLING = ("draws", "tune", "chains", "target_accept", "level")
_BATCH = 8


def error_model(settings: Calibrating) -> ErrorModel:
    return ErrorModel(**_picked(settings, *_ERRORS))


def require_sampler() -> None:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import_extra("numpyro", "sampling")
        import_extra("arviz", "sampling")


def uncalibrated(space: Space, job: Job | None, given: Mapping[str, Any]) -> dict[str, float]:
    """By name: what the user states, or else what leaves the model as it is."""
    own = job.uncalibrated() if job else {}
    places = zip(own.values(), match(list(own), space.names), strict=True)
    values = {space.names[place]: value for value, place in places if place is not None}
    for name, value in as_parameters(given, space.names, "`before`").items():
        texts = space.levels[space.names.index(name)]
        if isinstance(value, str) and not texts:
            raise ValueError(f"`before` of {name!r} is {value!r}; give a number.")
        if isinstance(value, str):
            [value] = match_all([value], texts, "level", f"For `before`, {name!r}")
        values[name] = float(value)
    return values


def calibrate_events(
    emulator: Emulator,
    events: Sequence[Event],
    settings: Calibrating,
    refining: Refining,
    results: ResultFiles,
    logger: Logger,
    *,
    campaign: Campaign | None,
    before: Mapping[str, float],
    keep: Callable[[Outcome], list[Path]],
    seed: int,
    bounds: Mapping[str, Any] | None = None,
    is_study: bool = False,
) -> tuple[Outcome, list[Path]]:
    """Returns the files written too.

    Args:
        keep: writes the best fit. It is called before the sampling, which may be interrupted.
        is_study: the uncalibrated model is simulated too, and a parameter that the measurements
            do not determine stays near its value `before`.
    """
    names, levels = emulator.runs.param_names, emulator.runs.levels
    shared = {"seed": seed, "progress": logger.progress}
    found = _best_fit(
        emulator, events, settings, before if is_study else {}, bounds=bounds, **shared
    )
    start = np.array([before.get(name, x) for name, x in zip(names, found.start, strict=True)])
    is_refined = bool(campaign and refining.budget)
    scores = _scores_before(found, start, campaign if is_study and is_refined else None)
    refinement, batch = None, refining.batch or _BATCH
    if is_refined:
        spending = _picked(refining, "budget", "tolerance")
        refinement = refine(found, campaign, batch=batch, **spending | shared)
        found = refinement.calibration
        if not refinement.converged:
            warn(
                f"At the best fit the emulator's error is still {refinement.error:.0%} of the "
                "simulator's misfit to the measurements. To lower it, raise `budget`."
            )
    outcome = outcome_of(found, scores, refinement)
    written = keep(outcome)
    if results.refined:
        save(found.emulator, results.refined)
    if results.proposals:
        sets = found.ask(batch, seed=seed)
        labels = [f"next{len(found.emulator.runs) + row + 1}" for row in range(len(sets))]
        write_params(results.proposals, labels, names, sets, levels)
    if settings.posterior:
        posterior = sample_posterior(found, **_picked(settings, *_SAMPLING) | shared)
        outcome = outcome_of(found, scores, refinement, posterior)
        if results.draws:
            labels = [f"draw{row + 1}" for row in range(len(posterior.params))]
            write_params(results.draws, labels, names, posterior.params, levels)
    return outcome, [*written, *filter(None, results[3:])]


def _picked(settings: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in names}


def _best_fit(
    emulator: Emulator,
    events: Sequence[Event],
    settings: Calibrating,
    anchors: Mapping[str, float],
    **options: Any,
) -> Calibration:
    """Under a likelihood, a prior keeps the parameters near their `anchors`. Other objectives take
    no prior, so there one that runs to a bound without being identified is put back.
    """
    space = Space.of(emulator.runs)
    objective = settings.objective or ("likelihood" if settings.needs_likelihood else "nse")
    fixed = as_parameters(settings.fix, space.names, "`fix`")
    priors = as_parameters(settings.prior, space.names, "`prior`")
    usual = {
        name: (anchors[name], (upper - lower) / 4)
        for name, (lower, upper), is_discrete in zip(
            space.names, space.bounds, space.discrete, strict=True
        )
        if lower < upper
        and lower <= anchors.get(name, np.nan) <= upper
        and not (is_discrete or name in fixed)
    }
    priors = usual | priors if objective == "likelihood" else priors
    options |= _picked(settings, "starts", "steps") | {"objective": objective, "priors": priors}
    found = calibrate(emulator, events, errors=error_model(settings), fixed=fixed, **options)
    strayed = usual.keys() & found.at_bounds & set(found.unidentified)
    if objective == "likelihood" or not strayed or len(strayed) == len(found.values):
        return found
    fixed |= {name: anchors[name] for name in strayed}
    warn(f"The measurements do not determine {sorted(strayed)}, so they keep the model's values.")
    return calibrate(emulator, events, errors=error_model(settings), fixed=fixed, **options)


def _scores_before(
    found: Calibration, params: np.ndarray, campaign: Campaign | None
) -> Sequence[EventFit]:
    if campaign:
        fits = found.score(params=params, simulator=campaign)
        if not any(np.isnan(fit.predicted).all() for fit in fits):
            return fits
    return found.score(params=params)
