"""The emulator's own error, frozen for one region of the parameters.

Frozen, it costs nothing to evaluate, and does not draw the optimum towards the design's runs.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._emulator import Correlation, Emulator, traits
from .._fitting import fit_correlation

_DRAWS = 36


class EmulatorError(eqx.Module):
    """`widening` multiplies `std` in the likelihood, but not in a band."""

    std: Float[np.ndarray, "N p"]
    correlation: Correlation
    widening: Float[np.ndarray, ""]


def emulator_error(
    emulator: Emulator, queries: list[tuple[Any, Any]], widening: float
) -> EmulatorError:
    """The mean over `queries`, each (parameters, forcing)."""
    steps = np.diff(emulator.runs.times, prepend=emulator.runs.start)
    predicted = np.array([emulator.predict(*query) for query in queries])
    predicted = predicted.reshape(len(queries), 2, len(steps), -1)
    sound = np.flatnonzero(np.isfinite(predicted).all(axis=(1, 2, 3)))
    if not len(sound):
        raise FloatingPointError(
            f"The emulator is not finite at {np.asarray(queries[0][0])}: its prior is unstable or "
            "undefined there. Narrow `bounds`."
        )
    std = np.sqrt(np.mean(predicted[sound, 1] ** 2, axis=0))
    if (correlation := traits(emulator).correlation) is not None:
        return EmulatorError(std, correlation, np.array(widening))
    scores = []
    for seed, index in enumerate(np.resize(sound, _DRAWS)):
        draw = np.asarray(emulator.sample(jax.random.key(seed), *queries[index]))
        mean, own = predicted[index]
        scores.append((draw.reshape(mean.shape) - mean) / np.where(own > 0, own, np.inf))
    return EmulatorError(std, fit_correlation(np.array(scores), steps), np.array(widening))
