"""Among many parameters and few runs, find the few that matter."""

import numpy as np
from jaxtyping import Float

from .groups import bridged, mean_run
from .intervals import output_sizes

_MOST_RUNS = 128
_WORTHWHILE = 0.9
_DECISIVE = 0.5


def _left_out(unit: Float[np.ndarray, "n d"], scores: Float[np.ndarray, "n c"]) -> float:
    """The least error of a plain Gaussian process, on each run without it."""
    sizes, count = np.sum(unit**2, axis=1), max(unit.shape[1], 1)
    apart, errors = (sizes[:, None] + sizes - 2 * unit @ unit.T) / count, []
    for rate, nugget in ((0.1, 1e-6), (0.1, 1e-3), (0.5, 1e-4), (0.5, 1e-1), (2.0, 1e-2)):
        inverse = np.linalg.inv(1 + 1 / (1 + rate * apart) + nugget * np.eye(len(unit)))
        errors.append(np.linalg.norm(inverse @ scores / np.diag(inverse)[:, None]))
    return float(min(errors))


def relevant(unit: Float[np.ndarray, "n d"], outputs: Float[np.ndarray, "n N p"]) -> list[int]:
    """The coordinates to use: all, unless there are too many to learn and a few do far better."""
    everything = list(range(unit.shape[1]))
    if len(everything) < max(10, len(unit) / 3) or len(unit) < 8:
        return everything
    rows = np.random.default_rng(0).permutation(len(unit))[:_MOST_RUNS]
    anomalies = bridged((outputs - mean_run(outputs)) / output_sizes(outputs))[rows]
    left, sizes, _ = np.linalg.svd(anomalies.reshape(len(rows), -1), full_matrices=False)
    unit, scores = unit[rows], (left * sizes)[:, :8]
    chosen: list[int] = []
    least = _left_out(unit[:, :0], scores)
    while len(chosen) < min(len(rows) // 3, len(everything)):
        error, best = min(
            (_left_out(unit[:, [*chosen, j]], scores), j) for j in everything if j not in chosen
        )
        if chosen and error > _WORTHWHILE * least:
            break
        chosen, least = [*chosen, best], error
    return sorted(chosen) if least < _DECISIVE * _left_out(unit, scores) else everything
