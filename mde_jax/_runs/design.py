"""Space-filling designs."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import MAX_VALUES, as_bounds, require_at_most

_MOST_RUNS_OPTIMISED = 200


def design(
    bounds: Any, runs: int, *, method: Literal["lhs", "sobol"] = "lhs", seed: int = 0
) -> Float[np.ndarray, "runs d"]:
    """Parameter sets that fill `bounds`, a (lower, upper) row per parameter.

    "lhs" is a Latin hypercube. "sobol" is a scrambled Sobol sequence, which a larger design
    with the same seed extends.
    """
    from scipy.stats import qmc

    lower, upper = as_bounds(bounds).T
    if not isinstance(runs, int | np.integer) or runs < 1:
        raise ValueError(f"`runs` is {runs!r}; give a whole number, 1 or more.")
    require_at_most(int(runs) * len(lower), MAX_VALUES, "values in a design", "Ask for fewer runs.")
    if method == "lhs":
        polish = "random-cd" if 2 < runs <= _MOST_RUNS_OPTIMISED else None
        unit = qmc.LatinHypercube(len(lower), optimization=polish, rng=seed).random(runs)
    elif method == "sobol":
        unit = qmc.Sobol(len(lower), rng=seed).random_base2((int(runs) - 1).bit_length())[:runs]
    else:
        raise ValueError(f"`method` is {method!r}; use 'lhs' or 'sobol'.")
    return lower + unit * (upper - lower)
