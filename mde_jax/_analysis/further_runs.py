"""Which further runs would teach an emulator most."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import require_count
from .._emulator import Emulator, checked_forcing, emulate, in_float64, traits
from .._runs import Space, candidate_events, design_step

_CANDIDATES = 1024


class ProposedRuns(NamedTuple):
    """The simulator runs that `propose_runs` asks for.

    Attributes:
        params: The parameter set of each run.
        forcing: The forcing of each run, cut from the record.
        first: The row of the record at which each run's forcing begins.

    Example:
        >>> record = np.vstack([rain, 2 * rain, 0.5 * rain])
        >>> params, forcing, first = mde.propose_runs(emulator, record, 4)
        >>> np.array_equal(forcing[0], record[first[0] : first[0] + 30])
        True
    """

    params: Float[np.ndarray, "count d"]
    forcing: Float[np.ndarray, "count N k"]
    first: Int[np.ndarray, " count"]


@in_float64
def propose_runs(
    emulator: Emulator, record: Any, count: int, *, seed: int = 0, progress: bool = False
) -> ProposedRuns:
    """Choose further runs, as parameter sets and events, where the emulator is least certain.

    About a thousand candidates are emulated. Each next run is the candidate with the largest
    predictive standard deviation times its distance from the runs already chosen.

    Args:
        emulator: The emulator to improve. It must take a forcing.
        record: A long forcing, `(T, k)` at the design's step, or a table. Events as long as the
            emulator's runs are cut from it.
        count: The number of runs to propose.
        seed: The seed of the candidates.
        progress: Whether to show progress.

    Returns:
        The parameters and the forcing of each proposed run.

    Example:
        >>> record = np.vstack([rain, 2 * rain, 0.5 * rain])
        >>> proposed = mde.propose_runs(emulator, record, 4)
        >>> proposed.params.shape, proposed.forcing.shape
        ((4, 2), (4, 30, 1))
    """
    if not isinstance(emulator, Emulator) or record is None:
        raise TypeError("Call propose_runs(emulator, record, count).")
    require_count(count, "count")
    runs, record = emulator.runs, np.asarray(checked_forcing(emulator, record))
    length, seconds = len(runs.times), runs.clock.seconds
    if len(record) < length:
        raise ValueError(f"`record` has {len(record)} steps; give at least the runs' {length}.")
    hour = 3600 / (seconds * design_step(runs)) if seconds else None
    events = candidate_events(record, length=length, hour=hour)
    candidates, support = max(_CANDIDATES, 8 * count), traits(emulator).support
    params = support.sample(Space.of(runs), candidates, seed + len(runs))
    chosen = np.random.default_rng(seed).permutation(np.arange(len(params)) % len(events.first))
    forcing = record[events.first[chosen, None] + np.arange(length)]
    size = np.nanstd(np.atleast_3d(runs.outputs), axis=(0, 1)) + 1e-300

    def expected(mean: Array, std: Array) -> tuple[Array, Array]:
        mean, std = (part.reshape(length, -1) / size[None] for part in (mean, std))
        return jnp.sqrt(jnp.mean(std**2)), jnp.concatenate([mean.mean(axis=0), mean.max(axis=0)])

    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The forcing, or what builds up"
        )  # that is what is sought
        errors, outcomes = emulate(
            emulator, params, forcing, reduce=expected, std=True, progress=progress
        )
    places = np.hstack([_even(part) for part in (params, events.descriptors[chosen], outcomes)])
    picks = [int(np.argmax(errors))]
    apart = np.full(len(params), np.inf)
    while len(picks) < count:
        apart = np.minimum(apart, np.linalg.norm(places - places[picks[-1]], axis=1))
        picks.append(int(np.argmax(errors * apart)))
    return ProposedRuns(params[picks], forcing[picks], events.first[chosen[picks]])


def _even(columns: np.ndarray) -> np.ndarray:
    """Ranks, scaled so that parameters, weather and outcomes each count as much."""
    ranks = [np.searchsorted(np.sort(column), column) for column in columns.T]
    return np.transpose(ranks) / np.sqrt(columns.shape[1])
