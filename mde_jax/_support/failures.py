"""Where the simulator fails: Gaussian process classification, by Laplace's approximation."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

_VARIANCE = 100.0  # of the log-odds: a simulator that fails somewhere mostly does so for sure
_LENGTHS = (2.0, 0.7, 0.3)  # of a range; the first gives an almost straight boundary
_CONVINCING, _WORTH_A_COLUMN = 3.0, 1.0  # in the logarithm of the evidence
_MOST_RUNS, _MOST_COLUMNS = 400, 4
_NEWTON_STEPS = 25


class FailureRegion(eqx.Module):
    """The log-odds that a run succeeds, from the `columns` of a set in the unit cube."""

    columns: Int[np.ndarray, " c"]
    points: Float[np.ndarray, "n c"]
    weights: Float[np.ndarray, " n"]
    length: Float[np.ndarray, ""]

    def log_odds(self, unit: Any, xp: Any = np) -> Any:
        lead = (1,) * (unit.ndim - 1)
        gaps = unit[..., None, self.columns] - self.points.reshape(lead + self.points.shape)
        kernel = _kernel((gaps**2).sum(axis=-1), self.length, xp)
        return (kernel * self.weights.reshape(*lead, -1)).sum(axis=-1)


def _kernel(squares: Any, length: Any, xp: Any = np) -> Any:
    return _VARIANCE * (0.1 + xp.maximum(length, 1) ** 2 * xp.exp(-squares / (2 * length**2)))


def failure_region(
    unit: Float[np.ndarray, "n d"], succeeded: Bool[np.ndarray, " n"]
) -> FailureRegion | None:
    """None if the failures might as well be random, as when a machine went down."""
    kept = np.random.default_rng(0).permutation(len(unit))
    kept = np.concatenate([kept[succeeded[kept] == x][: _MOST_RUNS // 2] for x in (True, False)])
    unit, succeeded = unit[kept], succeeded[kept]
    if succeeded.all():
        return None

    def fitted(columns: list[int]) -> tuple[float, FailureRegion]:
        points = unit[:, columns]
        squares = ((points[:, None] - points[None]) ** 2).sum(axis=2)
        fits = [(*_laplace(_kernel(squares, x), succeeded), x) for x in _LENGTHS]
        evidence, weights, length = max(fits, key=lambda fit: fit[0])
        return evidence, FailureRegion(np.array(columns), points, weights, np.array(length))

    random = _laplace(np.full((len(unit), len(unit)), 4.0), succeeded)[0]
    size, chosen = unit.shape[1], []
    best, region = fitted(list(range(size)))
    reached = -np.inf
    # Most failures hang on few parameters, which are added one by one.
    while len(chosen) < min(_MOST_COLUMNS, size - 1):
        trials = [fitted([*chosen, k]) for k in range(size) if k not in chosen]
        evidence, found = max(trials, key=lambda trial: trial[0])
        if evidence < reached + _WORTH_A_COLUMN:
            break
        reached, chosen = evidence, found.columns.tolist()
        if (penalised := evidence - np.log(size)) > best:
            best, region = penalised, found
    return region if best > random + _CONVINCING else None


def _laplace(kernel: np.ndarray, succeeded: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-evidence, and the weights of the kernels at the posterior's mode."""
    signs, identity = 2.0 * succeeded - 1, np.eye(len(kernel))
    latent = weights = np.zeros(len(kernel))
    system = identity
    for _ in range(_NEWTON_STEPS):
        chance = (1 + np.tanh(latent / 2)) / 2
        root = np.sqrt(chance * (1 - chance))
        system = identity + root[:, None] * kernel * root
        pull = root**2 * latent + succeeded - chance
        weights = pull - root * np.linalg.solve(system, root * (kernel @ pull))
        latent, before = kernel @ weights, latent
        if abs(latent - before).max() < 1e-3:
            break
    fit = np.logaddexp(0, -signs * latent).sum() + weights @ latent / 2
    return float(-fit - np.linalg.slogdet(system)[1] / 2), weights
