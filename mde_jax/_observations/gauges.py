"""Reading emulated or simulated series as the measurements were taken."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._runs import Runs, positions
from .placing import Placed


class Gauges(eqx.Module):
    """A linear map from the events' series, padded to one length, to all their rows in turn.

    An instant lies between two steps. A total is the difference of the running sum between two
    times, each between two edges. So a value is a weighted sum of at most four entries.

    Attributes:
        index: into the flattened series, followed in each event by its running sum if there are
            `steps`. None if every step is measured as it is.
    """

    index: Int[np.ndarray, "M p terms"] | None
    weight: Float[np.ndarray, "M p terms"] | None
    steps: Float[np.ndarray, "events N"] | None

    @classmethod
    def of(cls, events: Sequence[Placed], length: int | None = None) -> "Gauges":
        length = length or max(len(event.period.times) for event in events)
        summed = any(event.lengths.any() for event in events)
        height, outputs = 2 * length + 1 if summed else length, len(events[0].measured_as)
        entries = [_entries(event, length, summed) for event in events]
        index = np.concatenate([rows + height * k for k, (rows, _) in enumerate(entries)])
        if not summed and np.array_equal(index[:, 0].T, [np.arange(height * len(events))] * 2):
            return cls(None, None, None)
        weight, steps = np.concatenate([weight for _, weight in entries]), None
        if summed:
            steps = [np.diff(event.period.edges) for event in events]
            steps = np.stack([np.pad(each, (0, length - len(each))) for each in steps])
        return cls(index * outputs + np.arange(outputs)[:, None], weight, steps)

    def read(self, series: Any) -> Any:
        """From `(events, N, p, ...)` to `(M, p, ...)`, in NumPy or in JAX."""
        xp, rest = series.__array_namespace__(), series.shape[3:]
        if self.index is None or self.weight is None:
            return series.reshape(series.shape[0] * series.shape[1], *series.shape[2:])
        ones = (1,) * len(rest)
        if self.steps is not None:
            sums = xp.cumsum(series * self.steps.reshape(*self.steps.shape, 1, *ones), axis=1)
            series = xp.concatenate([series, xp.zeros_like(series[:, :1]), sums], axis=1)
        entries = series.reshape(int(np.prod(series.shape[:3])), *rest)[self.index]
        return xp.sum(entries * self.weight.reshape(*self.weight.shape, *ones), axis=2)

    def read_with_gaps(self, series: Float[np.ndarray, "events N p"]) -> Float[np.ndarray, "M p"]:
        """A gap in a simulator's run spoils only the values that touch it."""
        gaps = np.isnan(series)
        touched = self.read(gaps * 1.0) > 1e-9 * self.read(np.ones(series.shape))
        return np.where(touched, np.nan, self.read(np.where(gaps, 0.0, series)))


def _entries(event: Placed, length: int, summed: bool) -> tuple[np.ndarray, np.ndarray]:
    def between(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = position - np.floor(position)
        sides = np.stack([np.floor(position), np.ceil(position)], -1).astype(int)
        return sides, np.stack([1 - share, share], -1)

    times, edges = np.broadcast_to(event.times[:, None], event.values.shape), event.period.edges
    rows, weight = between(positions(event.period.times, times))
    if not summed:
        return rows, weight
    lengths = event.lengths
    ends = np.clip(np.stack([times, times - lengths], -1), edges[0], edges[-1])
    sides, shares = between(positions(edges, ends))
    shares *= (event.divisors / np.where(lengths > 0, lengths, 1))[..., None, None]
    shares[:, :, 1] *= -1
    is_interval, shape = lengths[..., None] > 0, (*lengths.shape, 4)
    rows = np.where(is_interval, length + sides.reshape(shape), np.tile(rows, 2))
    return rows, np.where(is_interval, shares.reshape(shape), np.tile(weight / 2, 2))


def common_forcing(runs: Runs, events: Sequence[Placed]) -> Float[np.ndarray, "events N k"] | None:
    """Padded to one length, so that one program serves all; None if all have the design's."""
    forcings: list[Any] = [event.period.forcing for event in events]
    if all(forcing is None for forcing in forcings):
        return None
    forcings = [runs.forcing if forcing is None else forcing for forcing in forcings]
    length = max(map(len, forcings))
    # Repeating an event keeps the emulator among values that it can take.
    return np.stack([np.resize(forcing, (length, forcing.shape[1])) for forcing in forcings])
