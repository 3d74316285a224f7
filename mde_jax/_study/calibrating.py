"""From an emulator and events to the best parameters, the calibrated model and a report."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import import_extra, warn
from .._calibration import Calibration, ErrorModel, EventFit, calibrate, refine, sample_posterior
from .._emulator import Emulator
from .._files import write_params
from .._observations import Event
from .._runs import Runs, Space, match, match_all
from .._simulators import Campaign, read_job_file, write_model
from .._storage import save
from .plan import Calibrating, Refining, as_parameters
from .voice import Voice

_ERRORS = ("noise", "bias", "memory", "power", "offset", "storms")
_SAMPLING = ("draws", "tune", "chains", "target_accept", "level")
_NOTICEABLE = 0.01  # of the mean NSE


class Results(NamedTuple):
    """The files to write. `model` gets the suffix .inp for SWMM, and is a folder for templates."""

    report: Path
    table: Path
    model: Path | None = None
    refined: Path | None = None
    proposals: Path | None = None
    draws: Path | None = None


class Simulator(NamedTuple):
    """`runs_before` is whether it also scores the uncalibrated model, beyond the budget."""

    job: Path
    campaign: Campaign
    runs_before: bool = False


def error_model(settings: Calibrating) -> ErrorModel:
    return ErrorModel(**_picked(settings, *_ERRORS))


def require_sampler() -> None:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import_extra("numpyro", "sampling")
        import_extra("arviz", "sampling")


def calibrate_events(
    emulator: Emulator,
    events: Sequence[Event],
    settings: Calibrating,
    refining: Refining,
    results: Results,
    voice: Voice,
    *,
    simulator: Simulator | None,
    bounds: Mapping[str, Any],
    seed: int,
    title: str,
    stated: Sequence[Sequence[str]],
) -> list[Path]:
    """Returns the files written. `stated` are the settings, as the report lists them."""
    from .._reports import calibration_report

    names, levels = emulator.runs.param_names, emulator.runs.levels
    shared = {"seed": seed, "progress": voice.progress}
    job = simulator and read_job_file(simulator.job, None).job
    uncalibrated = _uncalibrated(
        emulator.runs, job, as_parameters(settings.before, names, "`before`")
    )
    found = calibrate(
        emulator,
        events,
        errors=error_model(settings),
        priors=as_parameters(settings.prior, names, "`prior`"),
        fixed=as_parameters(settings.fix, names, "`fix`"),
        bounds=bounds,
        **_picked(settings, "objective", "starts", "steps") | shared,
    )
    before = _before(found, uncalibrated, simulator)
    refinement = posterior = None
    if simulator and refining.budget:
        spending = _picked(refining, "budget", "batch", "tolerance")
        refinement = refine(found, simulator.campaign, **spending | shared)
        found = refinement.calibration
        _warn_if_worse(before, refinement.events)
        if not refinement.converged:
            warn(
                f"At the best fit the emulator's error is still {refinement.error:.0%} of the "
                "simulator's misfit to the measurements. To lower it, raise `budget`."
            )

    # What is known so far is written before the sampling, which may be interrupted.
    write_params(results.table, ["best"], names, found.params[None], levels)
    if results.refined:
        save(found.emulator, results.refined)
    if results.proposals:
        sets = found.ask(refining.batch, seed=seed)
        labels = [f"next{len(found.emulator.runs) + row + 1}" for row in range(len(sets))]
        write_params(results.proposals, labels, names, sets, levels)
    model = _write_model(simulator.job, job, found, results.model) if simulator else []
    voice.say(found.summary())
    if refinement:
        scores = ", ".join(f"{nse:.4f}" for nse in refinement.nse)
        voice.say(f"After {refinement.spent} more runs, the simulator's own NSE there: {scores}")
        for old, new in zip(before, refinement.events, strict=True) if events[1:] else ():
            voice.say(_change(emulator.runs, old, new))
    if settings.posterior:
        posterior = sample_posterior(found, **_picked(settings, *_SAMPLING) | shared)
        voice.say(posterior.summary())
        if results.draws:
            labels = [f"draw{row + 1}" for row in range(len(posterior.params))]
            write_params(results.draws, labels, names, posterior.params, levels)
    parts = found, refinement, posterior, None, title, voice.warnings()
    page = calibration_report(*parts, before=before, command=voice.command)
    page.heading("Settings")
    page.table(["Option", "Value"], stated, words=2)
    page.write(results.report)
    return [path for path in (*results[:2], *model, *results[3:]) if path]


def _picked(settings: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in names}


def _uncalibrated(runs: Runs, job: Any, given: dict[str, Any]) -> dict[int, float]:
    """By column: what the user states, or else what leaves a SWMM model as it is."""
    values, cells = {}, getattr(job, "cells", {})
    for each, column in zip(cells.values(), match(list(cells), runs.param_names), strict=True):
        own = {1.0} if each.multiplies else {float(cell.text) for cell in each.cells}
        if column is not None and len(own) == 1:
            values[column] = own.pop()
    for name, value in given.items():
        column = runs.param_names.index(name)
        texts = runs.levels[column]
        if isinstance(value, str) and not texts:
            raise ValueError(f"`before` of {name!r} is {value!r}; give a number.")
        if isinstance(value, str):
            [value] = match_all([value], texts, "level", f"For `before`, {name!r}")
        values[column] = float(value)
    return values


def _before(
    found: Calibration, values: dict[int, float], simulator: Simulator | None
) -> Sequence[EventFit]:
    params = np.array([values.get(column, usual) for column, usual in enumerate(found.start)])
    if simulator and simulator.runs_before:
        fits = found.score(params=params, simulator=simulator.campaign)
        if not any(np.isnan(fit.predicted).all() for fit in fits):
            return fits
    return found.score(params=params)


def _warn_if_worse(before: Sequence[EventFit], after: Sequence[EventFit]) -> None:
    pairs = [pair for pair in zip(before, after, strict=True) if pair[0].simulated]
    for held_back, kind, mend in (
        (False, "fitted", "The emulator has misled the search: raise `runs` or `budget`."),
        (True, "held-back", "Fit to more events, or fix parameters that they do not determine."),
    ):
        changes = np.ravel([new.nse - old.nse for old, new in pairs if new.held_back == held_back])
        if np.nansum(changes) < -_NOTICEABLE * np.isfinite(changes).sum():
            warn(f"In the {kind} events the calibrated model has a lower NSE than before. {mend}")
            return


def _write_model(path: Path, job: Any, found: Calibration, target: Path | None) -> list[Path]:
    """A function has no input file. A model that cannot be written must not cost the report."""
    is_swmm = hasattr(job, "cells")
    if target is None or not (is_swmm or getattr(job, "templates", None)):
        return []
    if is_swmm and not target.suffix and not target.is_dir():
        target = target.with_suffix(".inp")
    try:
        return write_model(path, Space.of(found.emulator.runs).named(found.params), target)
    except (OSError, ValueError) as error:
        warn(f"The calibrated model was not written. {error}")
        return []


def _change(runs: Runs, old: EventFit, new: EventFit) -> str:
    scores = zip(runs.output_names, old.nse, new.nse, strict=True)
    words = [f"{name} {a:.4f} before, {b:.4f} after" for name, a, b in scores if np.isfinite(b)]
    return f"  {new.name}{' (held back)' * new.held_back}: {'; '.join(words) or 'no NSE'}"
