"""Which further runs would teach an emulator most."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import require_count
from .._emulator import Emulator, checked_forcing, emulate, in_float64
from .._runs import Space, candidate_events, design_step, unit_design

_CANDIDATES = 1024


class ProposedRuns(NamedTuple):
    """Run `i` has `params[i]` and `forcing[i]`, which is the record from row `first[i]` on."""

    params: Float[np.ndarray, "count d"]
    forcing: Float[np.ndarray, "count N k"]
    first: Int[np.ndarray, " count"]


@in_float64
def propose_runs(
    emulator: Emulator, record: Any, count: int, *, seed: int = 0, progress: bool = False
) -> ProposedRuns:
    """Pairs of parameters and an event from `record`, where the emulator is least sure.

    Among a thousand pairs, each next one has the largest expected error times its distance from
    those already chosen. The events are as long as the runs.

    Args:
        record: a long forcing, `(T, k)` at the design's step, or a table.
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
    unit = unit_design(len(runs.bounds), max(_CANDIDATES, 8 * count), "sobol", seed + len(runs))
    params = Space.of(runs).from_unit(unit)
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
