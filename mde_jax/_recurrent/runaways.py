"""Find networks that run away over a long record.

A state-space network may have a second stable state, which no run is long enough to reach. So all
networks go through two runs' forcings and a long calm, after which they should agree.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float

from .network import Network
from .scaled_runs import ScaledRuns
from .training_data import TrainingData, respond

_MOST_RUNS, _CALM_RUNS = 64, 3
_FAR, _UNUSUAL = 0.25, 3.0  # of the outputs' spread, and of the median network's distance
_FEWEST_KEPT = 2


def after_a_calm(runs: ScaledRuns, networks: list[Network]) -> Float[np.ndarray, "members n N p"]:
    """Over the last part of that record, in units of the outputs' spread."""
    steps, forcing = int(np.median(runs.settings.lengths)), runs.settings.forcing
    swings = forcing[:, :steps].std(axis=1) / (forcing.std(axis=(0, 1)) + 1e-300)
    calm = np.tile(runs.data.drive[swings.sum(axis=1).argmin(), :steps], (_CALM_RUNS, 1))
    some = runs.data.part(np.arange(min(len(forcing), _MOST_RUNS)), steps)
    parts = some.drive, np.roll(some.drive, 1, axis=0), np.tile(calm, (len(some.unit), 1, 1))
    record = TrainingData(some.unit, np.concatenate(parts, axis=1), *some[2:])
    with jax.enable_x64(False):
        found = np.array([respond(each, record) for each in networks])[:, :, -steps:]
    level, size = runs.scales[-2:]
    return (level + size * found) / runs.spread


def are_steady(own: np.ndarray, others: list[np.ndarray]) -> Bool[np.ndarray, " members"]:
    """Which of a family's networks end up near the median of all. Both are from `after_a_calm`."""
    every = np.concatenate([own, *others])
    squares = (every - np.median(every, axis=0)) ** 2
    distances = np.sqrt(squares.mean(axis=(1, 2))).max(axis=1)
    ranked = np.sort(distances[: len(own)])[:_FEWEST_KEPT]
    return distances[: len(own)] <= max(_FAR, _UNUSUAL * np.median(distances), ranked[-1])
