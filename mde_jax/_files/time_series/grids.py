"""One time grid for series that each have their own."""

import numpy as np

from ..._base import MAX_STEPS, require_at_most, warn
from ..tables.stamps import Times

_SAME = 1e-6  # of a step: closer times differ only by rounding


def usual_step(times: Times) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def union(grids: list[Times]) -> Times:
    times = np.unique(np.concatenate(grids))
    step = min((usual_step(grid) for grid in grids if len(grid) > 1), default=0.0)
    return times[np.diff(times, prepend=-np.inf) > _SAME * step]


def common_grid(grids: list[Times]) -> tuple[Times, bool]:
    """A grid for runs with these times, and whether their values must be interpolated."""
    grids = list({grid.tobytes(): grid for grid in grids}.values())
    every = union(grids)
    steps = [usual_step(grid) for grid in grids if len(grid) > 1]
    if np.allclose(steps, usual_step(every), rtol=1e-3, atol=0):
        return every, False  # one grid, with rows left out
    present = [np.isfinite(put_on(every, grid, grid, False)) for grid in grids]
    if all(mask[np.argmax(mask) :][: mask.sum()].all() for mask in present):
        return every, False  # one uneven grid, with runs that stopped early
    shared = every[np.all(present, axis=0)]
    if len(shared) > max(2, min(map(len, grids)) / 2) and shared[-1] == every[-1]:
        return shared, False  # reporting times, with the solver's own steps between
    step = float(np.median([np.ptp(grid) / (len(grid) - 1) for grid in grids if len(grid) > 1]))
    count = max(2, round(np.ptp(every) / step) + 1)
    require_at_most(count, MAX_STEPS, "steps", "Set `times` to a coarser grid.")
    warn(
        f"The runs have different times, so they were interpolated onto {count} even steps. "
        "Set `times` to choose the grid."
    )
    return np.linspace(every[0], every[-1], count), True


def put_on(grid: Times, times: Times, values: Times, interpolate: bool) -> Times:
    """`values` at `grid`. NaN outside their span, beside a gap, or wherever not interpolated."""
    if np.array_equal(grid, times):
        return values
    result = np.full(len(grid), np.nan)
    if interpolate:
        result = np.interp(grid, times, values, left=np.nan, right=np.nan)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, grid)
    same = np.abs(times[nearest] - grid) <= _SAME * usual_step(times)
    result[same] = values[nearest[same]]
    return result
