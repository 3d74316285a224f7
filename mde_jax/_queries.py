"""Questions put to an emulator: at which times, over which ranges, and how sure."""

import warnings
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from ._checks import as_bounds, as_numbers
from ._runs import Runs

_SAME_TIME = 1e-6  # of the shortest step


def half_width(level: float) -> float:
    """Of a central normal interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is {level}; give a share between 0 and 1, such as 0.9.")
    return NormalDist().inv_cdf((1 + level) / 2)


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
    excess, lower, upper = _excess(own, params)
    return [
        f"{own.param_names[column]!r} is outside the design ({lower[column]:g} to "
        f"{upper[column]:g}) in {(excess[:, column] > 0).sum()} of {len(params)} sets, furthest "
        f"in {names[row]!r} ({params[row, column]:g}). The emulator extrapolates there."
        for column, row in enumerate(excess.argmax(axis=0))
        if excess[row, column] > 0
    ]


def ranges(own: Runs, bounds: Any) -> Float[np.ndarray, "d 2"]:
    """The bounds to explore: the design's, an array, or changes to the design's by name."""
    names = own.param_names
    if isinstance(bounds, Mapping):
        changes, bounds = bounds, own.bounds.copy()
        for name, value in changes.items():
            if name not in names:
                raise ValueError(f"`bounds` names {name!r}, but the emulator takes {list(names)}.")
            if (pair := as_numbers(value, "bounds")).shape not in ((), (2,)):
                raise ValueError(f"`bounds` of {name!r} is {value}; give a pair or a number.")
            bounds[names.index(name)] = pair
    bounds = as_bounds(own.bounds if bounds is None else bounds, names)
    if not (bounds[:, 1] > bounds[:, 0]).any():
        raise ValueError("`bounds` fixes every parameter. Give at least one a range.")
    excess, lower, upper = _excess(own, bounds.T)
    for column in np.flatnonzero((excess > 0).any(axis=0)):
        warnings.warn(
            f"`bounds` of {names[column]!r} reach outside the design ({lower[column]:g} to "
            f"{upper[column]:g}). The emulator extrapolates there.",
            stacklevel=3,
        )
    return bounds


def _excess(own: Runs, params: np.ndarray) -> tuple[Any, Any, Any]:
    """How far each value is outside the design, and the design's lower and upper ends."""
    lower = np.minimum(own.bounds[:, 0], own.params.min(axis=0))
    upper = np.maximum(own.bounds[:, 1], own.params.max(axis=0))
    rounding = 1e-9 * abs(own.bounds).max(axis=1)
    return np.maximum(lower - params, params - upper) - rounding, lower, upper
