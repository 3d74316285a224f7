"""History matching: ruling out the parameter sets that cannot have given a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from .._base import as_numbers, gathered_warnings, progress_bar, require_count, warn
from .._emulator import Emulator, emulate, in_float64, traits
from .._observations import (
    Event,
    Gauges,
    MeasuredAs,
    Placed,
    as_events,
    at_gauges,
    common_forcing,
    gauged_columns,
    place_events,
)
from .._runs import Runs, Space, by_name, match, ranges, spread_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VALUES_A_CHUNK = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class HistoryMatch:
    """The parameter sets that `history_match` tried, the most plausible first.

    Attributes:
        params: The parameter sets.
        implausibility: Each set's distance from the measurements, in standard deviations.
        plausible: Whether that distance is at most `cutoff`.
        cutoff: The largest implausibility that is accepted.
        param_names: The names of the columns of `params`.

    Example:
        >>> match = mde.history_match(emulator, observed, error=0.1, samples=4096)
        >>> next_wave = match.design(8)
        >>> next_wave.shape
        (8, 2)
    """

    params: Float[np.ndarray, "samples d"]
    implausibility: Float[np.ndarray, " samples"]
    plausible: Bool[np.ndarray, " samples"]
    cutoff: float
    param_names: tuple[str, ...]
    _space: Space

    @property
    def bounds(self) -> Float[np.ndarray, "d 2"]:
        """The box around the plausible sets. Raises `ValueError` if there are none."""
        if not self.plausible.any():
            raise ValueError(repr(self))
        kept = self.params[self.plausible]
        return np.stack([kept.min(axis=0), kept.max(axis=0)], axis=1)

    def design(self, runs: int) -> Float[np.ndarray, "runs d"]:
        """Choose the next wave of runs, spread over the plausible sets.

        Args:
            runs: The number of parameter sets.

        Returns:
            Plausible sets that lie far apart. The first is the most plausible.

        Example:
            >>> match = mde.history_match(emulator, observed, error=0.3, samples=1024)
            >>> match.design(8).shape
            (8, 2)
        """
        require_count(runs, "runs")
        if not self.plausible.any():
            raise ValueError(repr(self))
        if len(sets := self.params[self.plausible]) < runs:
            raise ValueError(
                f"Only {len(sets)} sets are plausible, too few for {runs} runs. Match again with "
                "more `samples`, or with these `bounds`."
            )
        return sets[spread_out(self._space.to_unit(sets), runs)]

    def plot(self) -> "Figure":
        """Plot the implausibility against each parameter.

        Returns:
            A Matplotlib figure.

        Example:
            >>> match = mde.history_match(emulator, observed, error=0.1, samples=1024)
            >>> match.plot().savefig("match.png")
        """
        from .._plots import plot_history

        return plot_history(self._space, self.params, self.implausibility, self.cutoff)

    def __repr__(self) -> str:
        if not self.plausible.any():
            names, show = enumerate(self.param_names), self._space.show
            best = ", ".join(f"{name} {show(k, self.params[0, k])}" for k, name in names)
            return (
                f"None of {len(self.params):,} parameter sets is plausible: the least "
                f"implausibility is {self.implausibility[0]:.3g}, above the cutoff of "
                f"{self.cutoff:g}, at {best}. "
                "Check the measurements' units and times, let `error` include the simulator's own "
                "misfit, widen `bounds`, or try more `samples`."
            )
        lines = [f"{self.plausible.sum():,} of {len(self.params):,} parameter sets are plausible"]
        for column, (name, ends) in enumerate(zip(self.param_names, self.bounds, strict=True)):
            is_category = self._space.categorical[column]
            values = np.unique(self.params[self.plausible, column]) if is_category else ends
            shown = [self._space.show(column, value) for value in values]
            lines.append(f"{name}: {(', ' if is_category else ' to ').join(shown)}")
        return "\n".join(lines)


@in_float64
@gathered_warnings()
def history_match(
    emulator: Emulator,
    observed: Any,
    times: Any = None,
    *,
    error: Any,
    bounds: Any = None,
    forcing: Any = None,
    measured_as: MeasuredAs = "instant",
    warmup: float = 0.0,
    cutoff: float = 3.0,
    quantile: float = 0.95,
    samples: int = 16384,
    seed: int = 0,
    progress: bool = False,
) -> HistoryMatch:
    """Rule out the parameter sets that cannot have produced the measurements.

    The implausibility of a measured value is `|observed - mean| / sqrt(error**2 + std**2)`, with
    the emulator's mean and standard deviation. A plausible set matches every event that is not
    held back. If no set is plausible, there is a warning.

    Args:
        emulator: The emulator of the simulator.
        observed: The measurements, or a list of `Event`s, as for `calibrate`.
        times: The times of the measurements, as for `calibrate`.
        error: The standard deviation of measurement error and model discrepancy together. Give
            a number, one for each output, a dict by name or an array shaped like `observed`; or a
            list with one of these for each event.
        bounds: The ranges to explore, by default the design's. Give `(d, 2)`, or a dict that
            gives some parameters `(lower, upper)`, a fixed value or some levels of a category.
        forcing: The forcing during the measurements, by default the design's.
        measured_as: "instant", "mean" or "total", as for `calibrate`.
        warmup: Measurements up to this long after the start are ignored.
        cutoff: The largest implausibility that is accepted.
        quantile: The share of an event's values that must be within `cutoff`. With 1, a long
            noisy series rules out even the true parameters.
        samples: The number of parameter sets to try, from a Sobol sequence. All are sets that
            the emulator `supports`.
        seed: The seed of that sequence.
        progress: Whether to show progress.

    Returns:
        All the parameter sets that were tried, with their implausibility.

    Example:
        >>> match = mde.history_match(emulator, observed, error=0.1, samples=1024)
        >>> np.allclose(match.params[0], theta, rtol=0.1)
        True
    """
    runs = emulator.runs
    space = ranges(runs, bounds)
    if not cutoff > 0:
        raise ValueError(f"`cutoff` is {cutoff}; give a positive number, such as 3.")
    if not 0 < quantile <= 1:
        raise ValueError(f"`quantile` is {quantile}; give a share above 0 and at most 1.")
    require_count(samples, "samples")
    events = as_events(observed, times, forcing=forcing, measured_as=measured_as, warmup=warmup)
    each = _for_each_event(error, observed, len(runs.output_names))
    pairs = zip(place_events(emulator, events), each, strict=True)
    used = [(event, _errors(runs, event, own)) for event, own in pairs if not event.held_back]
    if not used:
        raise ValueError("Every event is held back, so there is none to match. Free one.")
    placed = [event for event, _ in used]
    if (columns := gauged_columns(emulator, placed)) is not None:
        emulator, placed = at_gauges(emulator, placed, columns)
    forcings = common_forcing(runs, placed)
    length = len(runs.times) if forcings is None else forcings.shape[1]
    params = traits(emulator).support.sample(space, samples, seed)
    samples = len(params)
    found = np.zeros(samples)
    # Chunks of one size and events of one length share one compilation.
    chunks = -(-samples * length * len(emulator.runs.output_names) // _VALUES_A_CHUNK)
    size = -(-samples // chunks)
    with progress_bar("History matching", samples * len(used), progress, " runs") as bar:
        for k, (event, (_, errors)) in enumerate(zip(placed, used, strict=True)):
            gauges, own = Gauges.of([event], length), None if forcings is None else forcings[k]
            for first in range(0, samples, size):
                rows = np.minimum(np.arange(first, first + size), samples - 1)
                mean, std = (
                    gauges.read(np.moveaxis(np.atleast_3d(part), 0, -1)[None])[event.known].T
                    for part in emulate(emulator, params[rows], own, std=True)
                )
                distances = abs(mean - event.values[event.known]) / np.hypot(std, errors)
                rank = int(np.ceil(quantile * len(errors) * (1 - 1e-12))) - 1
                found[rows] = np.maximum(found[rows], np.partition(distances, rank)[:, rank])
                bar.update(min(size, samples - first))
    order = np.argsort(found, kind="stable")
    result = HistoryMatch(
        params[order], found[order], found[order] <= cutoff, cutoff, runs.param_names, space
    )
    if not result.plausible.any():
        warn(repr(result))
    return result


def _for_each_event(error: Any, observed: Any, outputs: int) -> list[Any]:
    if not (isinstance(observed, list | tuple) and isinstance(observed[0], Event)):
        return [error]
    if isinstance(error, list | tuple) and len(error) == len(observed):
        is_by_output = len(error) == outputs and all(map(np.isscalar, error))
        return [error] * len(observed) if is_by_output else list(error)
    return [error] * len(observed)


def _errors(runs: Runs, event: Placed, error: Any) -> Float[np.ndarray, " known"]:
    """One for each measured value."""
    names, found = runs.output_names, np.full(event.values.shape, np.nan)
    if isinstance(error, Mapping):  # its gauges may differ in length
        given = [*error.values()]
        columns = [np.nan if k is None else given[k] for k in match(names, [*map(str, error)])]
    else:
        error = as_numbers(by_name(names, error, "output", "error", partial=True), "error")
        is_whole = error.ndim == 0 or (error.ndim == len(names) == 1)
        columns = [error.squeeze()] * len(names) if is_whole else list(error.T)
    for column in np.flatnonzero(event.table_rows):
        rows = event.table_rows[column]
        own = as_numbers(columns[column], "error") if len(columns) == len(names) else None
        if own is None or own.shape not in ((), (rows,)):
            shape = np.shape(columns)[::-1] if own is None else own.shape
            raise ValueError(
                f"`error` has shape {shape}; give a number, one for each output, or "
                f"{(int(rows), *runs.outputs.shape[2:])}."
            )
        found[:, column] = np.broadcast_to(own, rows)[event.rows[:, column]]
    for row, column in np.argwhere(event.known & ~(np.isfinite(found) & (found > 0)))[:1]:
        time = event.period.clock.show(float(event.times[row]))
        raise ValueError(
            f"`error` is {found[row, column]:g} at time {time} for {names[column]!r}. "
            "Give a positive number."
        )
    return found[event.known]
