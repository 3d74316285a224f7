"""Space-filling designs."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import MAX_VALUES, require_at_most, require_count, warn
from .names import listed
from .space import Space, as_rows, declared, split_scale

_MOST_RUNS_OPTIMISED = 200
_POOL = 8  # allowed sets for each run; from many more, the runs would crowd at the edges
_MOST_TRIED = 2**18
_WIDE = 1000 * (1 - 1e-9)  # three decades


def design(
    bounds: Any,
    runs: int,
    *,
    method: Literal["lhs", "sobol"] = "lhs",
    seed: int = 0,
    replicates: int = 1,
    allowed: Callable[[Any], Any] | None = None,
) -> Float[np.ndarray, "rows d"]:
    """Choose parameter sets that fill the bounds.

    Args:
        bounds: A row for each parameter, in a list or in a dict by name. A row is
            `(lower, upper)`, `(lower, upper, "log")`, `(lower, upper, "integer")`, or the levels
            of a category, such as `("clay", "sand")`.
        runs: The number of distinct parameter sets.
        method: "lhs" is a Latin hypercube. "sobol" is a scrambled Sobol sequence, which a larger
            design with the same seed extends.
        seed: The seed of the random numbers.
        replicates: How often each set is repeated, for a stochastic simulator.
        allowed: A rule that says whether one set may be run. It gets a dict if the bounds have
            names, and otherwise an array. The design is then spread over the allowed sets.

    Returns:
        A row for each run. The column of a category holds the positions of its levels.

    Example:
        >>> params = mde.design({"rate": (1e-4, 1, "log"), "soil": ("clay", "sand")}, 4)
        >>> sorted(params[:, 1].tolist())
        [0.0, 0.0, 1.0, 1.0]
        >>> levels = {"low": (0, 1), "high": (0, 1)}
        >>> params = mde.design(levels, 8, allowed=lambda p: p["low"] < p["high"])
        >>> bool((params[:, 0] < params[:, 1]).all())
        True
    """
    space = declared(bounds)
    require_count(runs, "runs")
    require_count(replicates, "replicates")
    size = int(runs) * int(replicates) * len(space.names)
    require_at_most(size, MAX_VALUES, "values in a design", "Ask for fewer runs.")
    _hint_at_logarithms(bounds, space.names, space.bounds)
    if allowed is not None:
        has_names = as_rows(bounds)[0] is not None
        sets = _allowed_design(space, runs, method, seed, allowed, has_names)
        return np.repeat(sets, replicates, axis=0)
    unit = unit_design(len(space.names), runs, method, seed)
    if method == "lhs":  # from the middles of the strata, no value gets two runs more than another
        for column in np.flatnonzero(space.discrete).tolist():
            unit[:, column] = (np.floor(unit[:, column] * runs) + 0.5) / runs
    return np.repeat(space.from_unit(unit), replicates, axis=0)


def _allowed_design(
    space: Space, runs: int, method: str, seed: int, allowed: Callable[[Any], Any], by_name: bool
) -> Float[np.ndarray, "runs d"]:
    """The allowed part of a Sobol sequence as it comes, or for "lhs" a spread from more of it."""
    if method not in ("lhs", "sobol"):
        raise ValueError(f"`method` is {method!r}; use 'lhs' or 'sobol'.")
    if not callable(allowed):
        raise TypeError(f"`allowed` is {allowed!r}; give a function of one parameter set.")
    wanted, size = runs * (_POOL if method == "lhs" else 1), len(space.names)
    most, kept, tried = max(min(_MOST_TRIED, MAX_VALUES // size), runs), [], 0
    while len(kept) < wanted and tried < most:
        count = min(max(4 * tried, 2 * wanted), most)
        for row in space.from_unit(unit_design(size, count, "sobol", seed)[tried:]):
            verdict = np.asarray(allowed(space.named(row) if by_name else row.copy()))
            if verdict.shape or verdict.dtype != bool:
                raise ValueError(f"`allowed` gave {verdict!r}; let it return True or False.")
            kept += [row] * bool(verdict)
        tried = count
    if len(kept) < runs:
        raise ValueError(
            f"`allowed` accepts {len(kept)} of {tried:,} sets within the bounds, too few for "
            f"{runs} runs. Narrow the bounds. For an equality, such as shares that sum to 1, "
            "leave one parameter out and work it out from the others."
        )
    sets = np.array(kept[:wanted])
    return sets[spread_out(space.to_unit(sets), runs)] if method == "lhs" else sets


def spread_out(points: Float[np.ndarray, "n d"], count: int) -> list[int]:
    """The rows of `count` points, each as far as can be from those before it (greedy maximin)."""
    points = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    chosen, apart = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        apart = np.minimum(apart, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        apart[chosen[-1]] = -1
        chosen.append(int(np.argmax(apart)))
    return chosen


def unit_design(columns: int, count: int, method: str, seed: int) -> Float[np.ndarray, "count d"]:
    from scipy.stats import qmc

    require_at_most(int(count) * columns, MAX_VALUES, "values in a design", "Ask for fewer.")
    if method == "lhs":
        polish = "random-cd" if 2 < count <= _MOST_RUNS_OPTIMISED else None
        return qmc.LatinHypercube(columns, optimization=polish, rng=seed).random(count)
    if method == "sobol":
        return qmc.Sobol(columns, rng=seed).random_base2((int(count) - 1).bit_length())[:count]
    raise ValueError(f"`method` is {method!r}; use 'lhs' or 'sobol'.")


def _hint_at_logarithms(given: Any, names: tuple[str, ...], bounds: np.ndarray) -> None:
    rows = as_rows(given)[1]
    stated = [split_scale(row)[1] for row in rows] if isinstance(rows, list | tuple) else ()
    wide = [
        name
        for column, (name, (lower, upper)) in enumerate(zip(names, bounds, strict=True))
        if 0 < _WIDE * lower <= upper and not (stated and stated[column])
    ]
    if wide:
        warn(
            f"The bounds of {listed(wide)} span three decades or more, and a linear design leaves "
            "the lower ones all but empty. Give the scale log: in the column `scale` of a table "
            "of bounds, or as (lower, upper, 'log'). To keep this design, give the scale linear."
        )
