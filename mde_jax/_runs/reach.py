"""The ranges to explore with an emulator, and what lies outside its design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import as_bounds, as_numbers, warn
from .levels import as_levels, level_positions
from .names import match
from .runs import Runs
from .space import Space, as_rows, as_scale, is_category, split_scale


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


def narrowed(own: Runs, bounds: Any) -> Space:
    """The design's space with other `bounds`: a row for each parameter, or for some by name.

    A row may also be one value. That of a category lists levels, or is a range of positions.
    """
    space, (found, rows) = Space.of(own), as_rows(bounds)
    if rows is None:
        return space
    names = space.names
    places = range(len(names)) if found is None else match(found, names)
    is_listed = isinstance(rows, list | tuple) and len(rows) == len(names)
    if found is None and not (is_listed and all(map(np.iterable, rows))):
        rows = as_bounds(rows, names)
    pairs, scales, left_out = space.bounds.copy(), list(space.scales), set()
    for index, (column, row) in enumerate(zip(places, rows, strict=True)):
        if column is None:
            name = (found or names)[index]
            raise ValueError(f"`bounds` names {name!r}, which is not among {list(names)}.")
        name, texts, (row, scale) = names[column], space.levels[column], split_scale(row)
        if texts:
            kept = _kept_levels(row, texts, name, found is not None)
            left_out |= {(column, place) for place in range(len(texts)) if place not in kept}
            row = min(kept), max(kept)
        elif is_category(row):
            raise ValueError(
                f"`bounds` of {name!r} are {row!r}, but the runs did not have it as a category. "
                "Give numbers."
            )
        elif scale is not None:
            scales[column] = as_scale(scale, name)
        if (pair := as_numbers(row, "bounds")).shape not in ((), (2,)):
            raise ValueError(f"`bounds` of {name!r} is {row}; give a pair or a number.")
        pairs[column] = pair
    changes = {"scales": tuple(scales), "left_out": frozenset(left_out)}
    return replace(space, bounds=as_bounds(pairs, names), **changes)


def _kept_levels(row: Any, texts: Sequence[str], name: str, is_named: bool) -> Sequence[int]:
    cells = as_levels(row, name) if isinstance(row, str) else row
    places = np.ravel(level_positions(cells, texts, name, is_named)).astype(int).tolist()
    is_range = len(places) == 2 and not is_category(row) and places == list(row)
    if not places:
        raise ValueError(f"`bounds` leaves {name!r} no level. Give at least one.")
    return range(min(places), max(places) + 1) if is_range else places


def ranges(own: Runs, bounds: Any) -> Space:
    """`narrowed`, for a study that varies the parameters."""
    space = narrowed(own, bounds)
    if not np.ptp(space.bounds, axis=1).any():
        raise ValueError("`bounds` fixes every parameter. Give at least one a range.")
    excess, lower, upper = _excess(own, space.bounds.T)
    for column in np.flatnonzero((excess > 0).any(axis=0)):
        warn(
            f"`bounds` of {space.names[column]!r} reach outside the design ({lower[column]:g} to "
            f"{upper[column]:g}). The emulator extrapolates there."
        )
    return space


def _excess(own: Runs, params: np.ndarray) -> tuple[Any, Any, Any]:
    """How far each value is outside the design, and the design's lower and upper ends."""
    lower = np.minimum(own.bounds[:, 0], own.params.min(axis=0))
    upper = np.maximum(own.bounds[:, 1], own.params.max(axis=0))
    rounding = 1e-9 * abs(own.bounds).max(axis=1)
    return np.maximum(lower - params, params - upper) - rounding, lower, upper
