"""Where a question put to an emulator lies: among its times, and in or outside its design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ._runs import Runs

_SAME_TIME = 1e-6  # of the shortest step


def at_positions(values: Any, position: Float[np.ndarray, " M"]) -> Any:
    """`values`, `(..., N, p)`, interpolated linearly at fractional steps."""
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = (position - before).reshape((1,) * (values.ndim - 2) + (-1, 1))
    return (1 - share) * values[..., before, :] + share * values[..., after, :]


def positions(own: Float[np.ndarray, " N"], times: Float[np.ndarray, " M"]) -> Any:
    """Each of `times` as a fractional index into `own`; NaN outside."""
    slack = _SAME_TIME * (np.diff(own).min() if len(own) > 1 else abs(own[0]))
    position = np.interp(times, own, np.arange(len(own)))
    nearest = np.round(position).astype(int)
    position = np.where(abs(own[nearest] - times) <= slack, nearest, position)
    return np.where((own[0] - slack <= times) & (times <= own[-1] + slack), position, np.nan)


def outside_design(own: Runs, names: Sequence[str], params: np.ndarray) -> list[str]:
    """A sentence for each parameter that leaves the design's bounds."""
    lower = np.minimum(own.bounds[:, 0], own.params.min(axis=0))
    upper = np.maximum(own.bounds[:, 1], own.params.max(axis=0))
    excess = np.maximum(lower - params, params - upper) - 1e-9 * abs(own.bounds).max(axis=1)
    return [
        f"{own.param_names[column]!r} is outside the design ({lower[column]:g} to "
        f"{upper[column]:g}) in {(excess[:, column] > 0).sum()} of {len(params)} sets, furthest "
        f"in {names[row]!r} ({params[row, column]:g}). The emulator extrapolates there."
        for column, row in enumerate(excess.argmax(axis=0))
        if excess[row, column] > 0
    ]
