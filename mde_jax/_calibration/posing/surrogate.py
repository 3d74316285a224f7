"""A distilled surrogate of the emulator, where the record is so long that each call is slow."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..._emulator import emulate, traits
from .problem import Distilled, Problem

POINTS = 512
_FEWEST_STEPS = 2000  # in all events together
_MOST_PARAMETERS, _MOST_VALUES = 12, 60_000


def is_slow(problem: Problem) -> bool:
    """And whether a surrogate can serve: it does not take storm multipliers."""
    response, count = problem.response, len(problem.misfit.unknowns.free_params)
    if response.forcing is None or response.storms is not None:
        return False
    steps = response.forcing.shape[0] * response.forcing.shape[1]
    return (
        traits(response.emulator).held_out is not None
        and 0 < count <= _MOST_PARAMETERS
        and _FEWEST_STEPS <= steps <= _MOST_VALUES / len(response.emulator.runs.output_names)
    )


def with_surrogate(
    problem: Problem, points: Float[np.ndarray, "count free"], tolerance: float
) -> Problem:
    """`problem` by a surrogate over `points`, aiming at this share of the emulator's error."""
    from ..._surrogates import best_surrogate

    response, unknowns = problem.response, problem.misfit.unknowns
    held_out, places = traits(response.emulator).held_out, unknowns.free_params
    assert held_out is not None and response.forcing is not None
    params = np.array([unknowns.values(point).params for point in points])
    try:
        values = np.hstack([emulate(response.emulator, params, rows) for rows in response.forcing])
    except FloatingPointError:  # the searches know how to back away from such places
        return problem
    logged = np.array(unknowns.logged[: len(places)])
    warped = np.log(params[:, places], out=params[:, places], where=logged)
    centre, radius = warped.mean(axis=0), 2 * warped.std(axis=0) + 1e-300
    errors = np.sqrt(np.nanmean(held_out.std**2, axis=(0, 1)))
    table = best_surrogate((warped - centre) / radius, np.atleast_3d(values), errors, tolerance)
    surrogate = Distilled(table, np.array(places), logged, centre, radius)
    return Problem(replace(response, surrogate=surrogate), problem.misfit)
