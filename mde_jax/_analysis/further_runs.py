"""Which further runs would teach an emulator most."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import require_count, warn
from .._emulator import (
    Emulator,
    checked_forcing,
    emulate,
    in_float64,
    traits,
    without_length_warning,
)
from .._runs import Space, candidate_events, design_step, long_periods, run_lengths

_CANDIDATES, _PERIODS = 1024, 4
_LONG = 3  # a run, over the usual one
_SLOW_DOUBT, _NEGLIGIBLE = 2.0, 0.01  # of the doubt in short pieces, and of an output's spread


class ProposedRuns(NamedTuple):
    """The simulator runs that `propose_runs` asks for.

    Attributes:
        params: The parameter set of each run.
        forcing: The forcing of each run, cut from the record. It is a list if one run is long.
        first: The row of the record at which each run's forcing begins.

    Example:
        >>> record = np.vstack([rain, 2 * rain, 0.5 * rain])
        >>> params, forcing, first = mde.propose_runs(emulator, record, 4)
        >>> np.array_equal(forcing[0], record[first[0] : first[0] + 30])
        True
    """

    params: Float[np.ndarray, "count d"]
    forcing: Float[np.ndarray, "count N k"] | list[Float[np.ndarray, "_ k"]]
    first: Int[np.ndarray, " count"]


@in_float64
def propose_runs(
    emulator: Emulator,
    record: Any,
    count: int,
    *,
    long: bool = False,
    seed: int = 0,
    progress: bool = False,
) -> ProposedRuns:
    """Choose further runs, as parameter sets and events, where the emulator is least certain.

    About a thousand candidates are emulated. Each next run is the candidate with the largest
    predictive standard deviation times its distance from the runs already chosen.

    If the emulator is much less certain over a long period of the record than over its events, the
    doubt is in slow states, which only a long run can show. A warning then asks for `long`.

    Args:
        emulator: The emulator to improve. It must take a forcing.
        record: A long forcing, `(T, k)` at the design's step, or a table. Events as long as the
            emulator's usual runs are cut from it.
        count: The number of runs to propose.
        long: Make the first run a long one if the doubt is in slow states. The forcings are then
            a list, since their lengths differ.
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
    if _LONG * (usual := int(np.median(run_lengths(runs)))) < length:
        length = usual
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

    with _seeking():
        errors, outcomes = emulate(
            emulator, params, forcing, reduce=expected, std=True, progress=progress
        )
    places = np.hstack([_even(part) for part in (params, events.descriptors[chosen], outcomes)])
    picks = [int(np.argmax(errors))]
    apart = np.full(len(params), np.inf)
    while len(picks) < count:
        apart = np.minimum(apart, np.linalg.norm(places - places[picks[-1]], axis=1))
        picks.append(int(np.argmax(errors * apart)))
    found = ProposedRuns(params[picks], forcing[picks], events.first[chosen[picks]])
    periods = long_periods(record, events, _PERIODS, hour, seed)
    slow = _slow_doubt(emulator, found.params[0], record, periods, length, size)
    if slow is None:
        return found
    if not long:
        warn(
            f"The emulator is unsure of slow states, which events of {length} steps cannot show. "
            f"Pass `long=True` to get a run over rows {slow[0]} to {slow[1]} of the record."
        )
        return found
    forcings = [record[slice(*slow)], *found.forcing[1:]]
    return ProposedRuns(found.params, forcings, np.append(slow[0], found.first[1:]))


@contextmanager
def _seeking() -> Iterator[None]:
    """Without the warnings of what the runs have not seen, since that is what is sought."""
    with warnings.catch_warnings(), without_length_warning():
        warnings.filterwarnings("ignore", "The forcing, or what builds up")
        yield


def _slow_doubt(
    emulator: Emulator,
    params: np.ndarray,
    record: np.ndarray,
    periods: list[tuple[int, int]],
    length: int,
    size: Float[np.ndarray, " p"],
) -> tuple[int, int] | None:
    """The period that is most in doubt, if it is far more so than its pieces are on their own."""
    if not periods:
        return None
    steps = (periods[0][1] - periods[0][0]) // length * length
    whole = np.array([record[first : first + steps] for first, _ in periods])

    def doubt(forcings: np.ndarray) -> Float[np.ndarray, "periods p"]:
        with _seeking():
            std = emulate(emulator, np.tile(params, (len(forcings), 1)), forcings, std=True)[1]
        return np.sqrt(np.mean(std.reshape(len(periods), steps, -1) ** 2, axis=1)) / size

    together, apart = doubt(whole), doubt(whole.reshape(-1, length, whole.shape[2]))
    is_slow = (together > _SLOW_DOUBT * apart) & (together > _NEGLIGIBLE)
    return periods[int((together * is_slow).max(axis=1).argmax())] if is_slow.any() else None


def _even(columns: np.ndarray) -> np.ndarray:
    """Ranks, scaled so that parameters, weather and outcomes each count as much."""
    ranks = [np.searchsorted(np.sort(column), column) for column in columns.T]
    return np.transpose(ranks) / np.sqrt(columns.shape[1])
