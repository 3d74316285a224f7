"""Runs that are too large or too small by one factor throughout, as in another unit."""

import numpy as np
from jaxtyping import Float

from .._runs import Runs, Space

_LEAST_FACTOR = 5.0
_DEVIATIONS = 8.0
_SIMPLE_LAW = 0.15  # the scatter of the logarithms of the sizes about their regression
_FEWEST_RUNS, _MOST_FOUND = 8, 3
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 1.0)


def in_other_units(runs: Runs) -> dict[int, float]:
    """By run, the factor by which it is off.

    Its parameters and its forcing do not explain its size, and no other run is near it. A flood or
    a second regime begins as the other runs do, or has the forcing to go with it.
    """
    found: dict[int, float] = {}
    causes, extremes = _causes(runs)
    for series in np.moveaxis(abs(np.atleast_3d(runs.outputs)), 2, 0):
        usable = [run for run in range(len(runs)) if (series[run] > 0).sum() >= 3]
        if len(usable) < _FEWEST_RUNS:
            continue
        sizes = np.array([_sizes(series[run]) for run in usable])
        for row, offset in _outliers(sizes, causes[usable]).items():
            if usable[row] not in extremes[bool(offset > 0)]:
                found[usable[row]] = float(np.exp(offset))
    return found


def _sizes(series: Float[np.ndarray, " N"]) -> Float[np.ndarray, " _"]:
    """The logarithms of its first value that is not 0, and of its quantiles."""
    values = series[series > 0]
    return np.log([values[0], *np.quantile(values, _QUANTILES)])


def _causes(runs: Runs) -> tuple[np.ndarray, list[set[int]]]:
    """What may explain a size, and the runs with the weakest and with the strongest forcing."""
    unit = Space.of(runs).to_unit(runs.params)
    if runs.forcing is None or runs.forcing.ndim < 3:
        return unit, [set(), set()]
    forcing = np.hstack([abs(runs.forcing).mean(axis=1), abs(runs.forcing).max(axis=1)])
    forcing = np.log(forcing + 1e-3 * forcing.mean(axis=0) + 1e-300)
    usual, slack = np.median(forcing, axis=0), np.log(2)
    weakest = (forcing == forcing.min(axis=0)) & (forcing < usual - slack)
    strongest = (forcing == forcing.max(axis=0)) & (forcing > usual + slack)
    extremes = [set(np.flatnonzero(x.any(axis=1)).tolist()) for x in (weakest, strongest)]
    return np.hstack([unit, forcing]), extremes


def _outliers(sizes: np.ndarray, causes: np.ndarray) -> dict[int, float]:
    peaks, least = sizes[:, -1], np.log(_LEAST_FACTOR)
    most = min(_MOST_FOUND, len(peaks) // _FEWEST_RUNS)
    for sign in (1, -1):
        order = np.argsort(-sign * peaks)
        gaps = np.flatnonzero(-sign * np.diff(peaks[order[: most + 1]]) > least / 2)
        if not len(gaps):
            continue
        suspects, others = order[: gaps[-1] + 1], order[gaps[-1] + 1 :]
        # A ridge keeps the regression sound where there are few runs for the parameters.
        basis = np.column_stack([np.full(len(sizes), 100.0), causes - causes[others].mean(axis=0)])
        inverse = np.linalg.inv(basis[others].T @ basis[others] + 0.03 * np.eye(basis.shape[1]))
        residuals = sizes - basis @ inverse @ basis[others].T @ sizes[others]
        leverage = np.einsum("na,ab,nb->n", basis[others], inverse, basis[others])
        scatter = np.sqrt(np.mean((residuals[others] / (1 - leverage[:, None])) ** 2, axis=0))
        # Where sizes follow no simple law, the end of a steep parameter's range may be anything.
        ranks = np.argsort(np.argsort(-sign * (peaks - residuals[:, -1])))
        if ranks[suspects].min() <= len(suspects) and scatter[-1] > _SIMPLE_LAW:
            continue
        found = {}
        for row in suspects.tolist():
            offset = residuals[row, -1]
            is_throughout = (abs(residuals[row] - offset) < abs(offset) / 3 + 3 * scatter).all()
            if sign * offset > max(least, _DEVIATIONS * scatter[-1]) and is_throughout:
                found[row] = float(offset)
        if found:
            return found
    return {}
