"""The parameter space: the ranges to explore, and what lies outside a design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import as_bounds, as_numbers, warn
from .runs import Runs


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
        warn(
            f"`bounds` of {names[column]!r} reach outside the design ({lower[column]:g} to "
            f"{upper[column]:g}). The emulator extrapolates there."
        )
    return bounds


def _excess(own: Runs, params: np.ndarray) -> tuple[Any, Any, Any]:
    """How far each value is outside the design, and the design's lower and upper ends."""
    lower = np.minimum(own.bounds[:, 0], own.params.min(axis=0))
    upper = np.maximum(own.bounds[:, 1], own.params.max(axis=0))
    rounding = 1e-9 * abs(own.bounds).max(axis=1)
    return np.maximum(lower - params, params - upper) - rounding, lower, upper
