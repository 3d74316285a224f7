"""An order of runs and columns that follows from their values, so that the user's is no matter."""

import numpy as np
from jaxtyping import Float, Int

from .._runs import Runs
from .series import FEWEST_FORCINGS


def column_order(values: Float[np.ndarray, "... columns"]) -> Int[np.ndarray, " columns"]:
    """By the shape of each column's distribution, which no unit or order of rows changes."""
    keys = []
    for column in values.reshape(-1, values.shape[-1]).T:
        ranked = np.sort(column[~np.isnan(column)])
        ranked = (ranked - ranked[0]) / (np.ptp(ranked) + 1e-300)
        keys.append(np.round([ranked.mean(), ranked.std(), np.median(ranked)], 9))
    return np.lexsort(np.transpose(keys)[::-1])


def _signatures(runs: Runs) -> Float[np.ndarray, "n p"]:
    """For each run and output, a number that tells it from the others."""
    outputs = np.nan_to_num(np.atleast_3d(runs.outputs))
    sums = np.einsum("ntp,t->np", outputs, 2 + np.cos(np.arange(outputs.shape[1])))
    return np.round((sums - sums.min(axis=0)) / (np.ptp(sums, axis=0) + 1e-300), 9)


def parameter_order(runs: Runs) -> Int[np.ndarray, " d"]:
    """On a grid the parameters' values are alike, so their link to the outputs decides."""
    unit = (runs.params - runs.params.min(axis=0)) / (np.ptp(runs.params, axis=0) + 1e-300)
    return np.argsort(np.round(_signatures(runs).sum(axis=1) @ unit / len(runs), 9), kind="stable")


def run_order(runs: Runs) -> Int[np.ndarray, " n"]:
    keys = _signatures(runs).sum(axis=1), *runs.params.T[parameter_order(runs)]
    return np.lexsort(keys)


def folds_of(forcing: np.ndarray, count: int) -> Int[np.ndarray, " n"]:
    """Each run's fold. Runs under the same forcing share one, if there are enough forcings."""
    groups = np.arange(count)
    if forcing.ndim == 3:
        seen: dict[bytes, int] = {}
        weathers = np.array([seen.setdefault(each.tobytes(), len(seen)) for each in forcing])
        # One forcing that most runs share, as after a refinement, cannot be held out whole.
        is_usable = len(seen) >= FEWEST_FORCINGS and np.bincount(weathers).max() <= count / 2
        groups = weathers if is_usable else groups
    distinct = groups.max() + 1
    folds = min(distinct, 8 if count <= 24 else 5)
    return (np.argsort(np.random.default_rng(0).permutation(distinct)) % folds)[groups]
