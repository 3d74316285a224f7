"""Space-filling designs."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import MAX_VALUES, require_at_most, require_count, warn
from .names import listed
from .space import as_rows, declared, split_scale

_MOST_RUNS_OPTIMISED = 200
_WIDE = 1000 * (1 - 1e-9)  # three decades


def design(
    bounds: Any,
    runs: int,
    *,
    method: Literal["lhs", "sobol"] = "lhs",
    seed: int = 0,
    replicates: int = 1,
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

    Returns:
        A row for each run. The column of a category holds the positions of its levels.

    Example:
        >>> params = mde.design({"rate": (1e-4, 1, "log"), "soil": ("clay", "sand")}, 4)
        >>> sorted(params[:, 1].tolist())
        [0.0, 0.0, 1.0, 1.0]
    """
    space = declared(bounds)
    require_count(runs, "runs")
    require_count(replicates, "replicates")
    size = int(runs) * int(replicates) * len(space.names)
    require_at_most(size, MAX_VALUES, "values in a design", "Ask for fewer runs.")
    unit = unit_design(len(space.names), runs, method, seed)
    if method == "lhs":  # from the middles of the strata, no value gets two runs more than another
        for column in np.flatnonzero(space.discrete).tolist():
            unit[:, column] = (np.floor(unit[:, column] * runs) + 0.5) / runs
    _hint_at_logarithms(bounds, space.names, space.bounds)
    return np.repeat(space.from_unit(unit), replicates, axis=0)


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
