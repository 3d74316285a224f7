"""The emulator's own error, frozen for one region of the parameters.

Frozen, it costs nothing to evaluate, and does not draw the optimum towards the design's runs.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._emulator import Correlation, Emulator, error_correlation, without_support_warning
from ..._observations import Gauges, Placed

_DRAWS = 36
_RANK_STEP = 8  # the rank grows with the runs; in such steps, it seldom changes a shape


class EmulatorError(eqx.Module):
    """At the measurements: `loadings @ z + remainder * u`, as in a `Correlation`.

    All events share z. `inflation` multiplies the error in the likelihood, but not in a band.
    """

    std: Float[np.ndarray, "M p"]
    remainder: Float[np.ndarray, "M p"]
    loadings: Float[np.ndarray, "M p rank"]
    memory: Float[np.ndarray, " p"]
    inflation: Float[np.ndarray, ""]


@without_support_warning()
def predictions(emulator: Emulator, params: Any, forcings: Any, events: int) -> np.ndarray:
    """The mean and the standard deviation in each event, `(2, events, N, p)`."""
    found = np.array([emulator.predict(params, each) for each in _each(forcings)])
    found = np.moveaxis(found.reshape(*found.shape[:3], -1), 1, 0)
    return np.broadcast_to(found, (2, events, *found.shape[2:]))


def _each(forcings: Any) -> Any:
    return [None] if forcings is None else forcings


def error_at_steps(
    emulator: Emulator, queries: Sequence[tuple[Any, Any]], events: Sequence[Placed]
) -> tuple[Float[np.ndarray, "events N p"], list[Correlation]]:
    """The size and each event's correlation, over `queries` of (parameters, forcings)."""
    squares, sound = 0.0, []
    for query in queries:
        try:
            squares += predictions(emulator, *query, len(events))[1] ** 2
            sound.append(query)
        except FloatingPointError:
            continue
    if not sound:
        raise FloatingPointError(
            f"The emulator is not finite at {np.asarray(queries[0][0])}: its prior is unstable or "
            "undefined there. Narrow `bounds`."
        )
    steps = np.diff(max((event.period.edges for event in events), key=len))
    correlations = [
        _correlation(emulator, [(params, _each(forcings)[k]) for params, forcings in sound], steps)
        for k in range(len(_each(sound[0][1])))
    ]
    return np.sqrt(squares / len(sound)), correlations * (len(events) // len(correlations))


@without_support_warning()
def _correlation(emulator: Emulator, queries: list[tuple[Any, Any]], steps: Any) -> Correlation:
    if (correlation := error_correlation(emulator, len(steps))) is not None:
        return correlation
    from ..._fitting import fit_correlation

    predicted, residuals = [np.array(emulator.predict(*query)) for query in queries], []
    for seed, index in enumerate(np.resize(np.arange(len(queries)), _DRAWS)):
        draw, (mean, std) = emulator.sample(jax.random.key(seed), *queries[index]), predicted[index]
        residuals.append((np.asarray(draw) - mean) / np.where(std > 0, std, np.inf))
    return fit_correlation(np.atleast_3d(np.array(residuals)), steps)


def error_at_gauges(
    gauges: Gauges,
    events: Sequence[Placed],
    std: Float[np.ndarray, "events N p"],
    correlations: Sequence[Correlation],
    inflation: float,
) -> EmulatorError:
    rank = -(-max(each.loadings.shape[2] for each in correlations) // _RANK_STEP) * _RANK_STEP
    padded = np.zeros((*std.shape, rank))
    for event, each in enumerate(correlations):
        padded[event, ..., : each.loadings.shape[2]] = each.loadings
    loadings, memory = gauges.read(std[..., None] * padded), np.asarray(correlations[0].memory)
    remainder = gauges.read(std * np.array([each.remainder for each in correlations]))
    step = np.diff(events[0].period.edges).mean()
    counts = np.concatenate([event.lengths for event in events]) / step
    remainder = remainder * np.sqrt(variance_of_mean(np.maximum(counts, 1), np.exp(-step / memory)))
    whole = np.sqrt(remainder**2 + (loadings**2).sum(axis=2))
    return EmulatorError(whole, remainder, loadings, memory, np.array(inflation))


def variance_of_mean(count: Any, kept: Any) -> Any:
    """Over `count` steps of a process of variance 1, whose neighbours correlate by `kept`."""
    kept = np.minimum(kept, 0.9999)
    return (count * (1 - kept**2) - 2 * kept * (1 - kept**count)) / (count * (1 - kept)) ** 2
