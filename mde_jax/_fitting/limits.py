"""The limits that a user states for the outputs, and the directions that the runs keep to."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import as_numbers
from .._interface import Limits
from .._recurrent import ebbs
from .._runs import Runs, match_all
from .._statistics import output_sizes, strict_directions


def _pair(given: Any) -> np.ndarray:
    try:
        lower, upper = given
        pair = as_numbers(
            [-np.inf if lower is None else lower, np.inf if upper is None else upper], "limits"
        )
    except (TypeError, ValueError):
        pair = np.full(2, np.nan)
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(
            f"`limits` has {given!r}; give (lower, upper) with None for an open end, "
            "or a dict of those by name."
        )
    return pair


def checked_limits(runs: Runs, limits: Any, positive: bool) -> Float[np.ndarray, "p 2"]:
    names, outputs = runs.output_names, np.atleast_3d(runs.outputs)
    ends = np.tile([-np.inf, np.inf], (len(names), 1))
    if isinstance(limits, Mapping):
        for place, pair in zip(
            match_all(list(limits), names, "output", "`limits`: the design"),
            limits.values(),
            strict=True,
        ):
            ends[place] = ends[place] if pair is None else _pair(pair)
    elif limits is not None:
        ends[:] = _pair(limits)
    slack = 1e-3 * output_sizes(outputs)
    checks = {
        "`positive` is set": (outputs < -slack) & positive,
        "`limits` are set": (outputs < ends[:, 0] - slack) | (outputs > ends[:, 1] + slack),
    }
    for (words, is_outside), mend in zip(
        checks.items(), ("Leave `positive` off", "Widen them"), strict=True
    ):
        for run, step, column in np.argwhere(is_outside)[:1]:
            raise ValueError(
                f"{words}, but {names[column]!r} is {outputs[run, step, column]:g} in run "
                f"{runs.run_names[run]!r} at time {runs.times[step]:g}. {mend}."
            )
    ends[:, 0] = np.maximum(ends[:, 0], 0 if positive else -np.inf)
    return ends


def fit_limits(runs: Runs, ends: Float[np.ndarray, "p 2"]) -> Limits | None:
    outputs = np.atleast_3d(runs.outputs)
    signs = strict_directions(outputs)
    if np.isinf(ends).all() and not signs.any():
        return None
    # Under a forcing that only ever grows, a steady rise says nothing of other forcing.
    forcing = runs.forcing
    lasting = signs * (forcing is None or ebbs(forcing.reshape(-1, *forcing.shape[-2:])))
    lower, upper, softness = jax.device_put((*ends.T, 1e-6 * output_sizes(outputs)))
    return Limits(lower, upper, softness, tuple(signs.tolist()), tuple(lasting.tolist()))
