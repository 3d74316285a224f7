"""A study's settings, checked before any run is spent on them."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from .._files import Options, read_bounds
from .._runs import Space, declared, match_all
from .._simulators import Job
from .plan import Plan, as_list, as_parameters
from .steps.calibrating import error_model, require_sampler, uncalibrated


def study_bounds(plan: Plan, job: Job, options: Options) -> dict[str, Any]:
    if plan.bounds:
        bounds = dict(zip(*read_bounds(plan.bounds, options=options), strict=True))
    else:
        bounds = dict(job.labels.ranges)
        if not bounds or len(bounds) < len(job.needs or ()):
            raise ValueError(
                "The study needs `bounds`, a table with the columns name, lower and upper. Or "
                "give every parameter of a SWMM or FMU job a `range`."
            )
    for key in ("fix", "prior", "before"):
        given = list(getattr(plan.calibrate, key))
        match_all(given, list(bounds), "parameter", f"[calibrate] {key}: the study")
    space = declared(bounds)
    for name, value in as_parameters(plan.calibrate.fix, space.names, "`fix`").items():
        column = space.names.index(name)
        lower, upper = space.bounds[column]
        if not space.levels[column] and (isinstance(value, str) or not lower <= value <= upper):
            raise ValueError(f"`fix` sets {name!r} to {value}; give {lower:g} to {upper:g}.")
    return bounds


def check_calibration(plan: Plan) -> None:
    settings = plan.calibrate
    error_model(settings)
    is_likelihood = settings.objective in (None, "likelihood")
    if not is_likelihood and replace(settings, storms=None).needs_likelihood:
        raise ValueError(
            "Each of posterior, prior, noise, bias, memory and an inferred power needs "
            'objective = "likelihood".'
        )
    if any(std <= 0 for _, std in settings.prior.values()):
        raise ValueError("Each `prior` is a mean and a standard deviation above 0.")
    if settings.posterior:
        require_sampler()
    if plan.event and all(event.held_back for event in plan.event):
        raise ValueError("Every [[event]] is held back, so there is none to fit. Free one.")
    for source in {file for each in (plan, *plan.event) for file in as_list(each.measured)}:
        if not Path(source).exists():
            raise FileNotFoundError(
                f"`measured` names {source}, which does not exist. Until there are measurements, "
                "leave `measured` out: the study then stops after the emulator."
            )


def searches_locally(plan: Plan, job: Job, space: Space) -> bool:
    """From the user's values where they are known, unless a setting needs the whole emulator."""
    settings = plan.calibrate
    fixed = as_parameters(settings.fix, space.names, "`fix`")
    free = {x for x, (a, b) in zip(space.names, space.bounds, strict=True) if a < b} - fixed.keys()
    if plan.is_measured and not free:
        raise ValueError("Every parameter is fixed, so nothing is left to calibrate. Free one.")
    obstacles = {
        "whole numbers or categories": space.discrete.any(),
        "a stochastic simulator": job.takes_seed or plan.design.replicates > 1,
        "a `budget` of 0": plan.refine.budget == 0,
        "the KGE": settings.objective == "kge",
        "a posterior, storms or an error model": replace(settings, prior={}).needs_likelihood,
    }
    if found := [what for what, holds in obstacles.items() if holds]:
        if settings.search == "local":
            raise ValueError(f'search = "local" cannot be used with {found[0]}. Leave it out.')
        return False
    is_known = free <= uncalibrated(space, job, settings.before).keys()
    return plan.is_measured and (settings.search == "local" if settings.search else is_known)
