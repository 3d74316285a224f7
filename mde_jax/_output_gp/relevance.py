"""Relevance screening: among many parameters, forward selection of the few that matter."""

import numpy as np
from jaxtyping import Float

from .._algebra import rational_quadratic
from .._statistics import interpolated, leave_one_out, mean_run, output_sizes

_MOST_RUNS = 128
_WORTHWHILE = 0.9
_DECISIVE = 0.5


def _left_out(unit: Float[np.ndarray, "n d"], coefficients: Float[np.ndarray, "n c"]) -> float:
    """The least error of a plain Gaussian process, on each run without it."""
    errors = []
    for rate, nugget in ((0.1, 1e-6), (0.1, 1e-3), (0.5, 1e-4), (0.5, 1e-1), (2.0, 1e-2)):
        places = unit * np.sqrt(rate / max(unit.shape[1], 1))
        gram = 1 + rational_quadratic(places, places) + nugget * np.eye(len(unit))
        errors.append(np.linalg.norm(leave_one_out(gram) @ coefficients))
    return float(min(errors))


def relevant(unit: Float[np.ndarray, "n d"], outputs: Float[np.ndarray, "n N p"]) -> list[int]:
    """The coordinates to use: all, unless there are too many to learn and a few do far better."""
    everything = list(range(unit.shape[1]))
    if len(everything) < max(10, len(unit) / 3) or len(unit) < 8:
        return everything
    rows = np.random.default_rng(0).permutation(len(unit))[:_MOST_RUNS]
    anomalies = interpolated((outputs - mean_run(outputs)) / output_sizes(outputs))[rows]
    left, sizes, _ = np.linalg.svd(anomalies.reshape(len(rows), -1), full_matrices=False)
    unit, coefficients = unit[rows], (left * sizes)[:, :8]
    chosen: list[int] = []
    least = _left_out(unit[:, :0], coefficients)
    while len(chosen) < min(len(rows) // 3, len(everything)):
        error, best = min(
            (_left_out(unit[:, [*chosen, j]], coefficients), j)
            for j in everything
            if j not in chosen
        )
        if chosen and error > _WORTHWHILE * least:
            break
        chosen, least = [*chosen, best], error
    return sorted(chosen) if least < _DECISIVE * _left_out(unit, coefficients) else everything
