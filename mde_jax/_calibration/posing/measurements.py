"""The fitted events' measurements, one event after the other, as a loss needs them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._observations import Gauges, Placed
from ..._runs import Runs
from .error_model import BoxCox, ErrorModel, per_output
from .programs import library

_MOST_TIMES_THE_RUNS = 20
_FOR_EVER = 1e20  # finite, so that a gradient through exp(-gap / memory) is


class Measurements(eqx.Module):
    """Where not `known`, `values` holds a harmless filler.

    Attributes:
        gaps: the time since the row before, which for an event's first row is very long.
        transform: with a power of 1 where that is to be inferred.
    """

    gauges: Gauges
    gaps: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]
    known: Bool[np.ndarray, "M p"]
    transform: BoxCox

    def residuals(self, transform: BoxCox, picked: Any) -> Any:
        difference = transform.forward(self.values) - transform.forward(picked)
        return library(difference).where(self.known, difference, 0)

    def size(self, transform: BoxCox) -> Float[np.ndarray, " p"]:
        """Each output's spread, transformed."""
        transformed = np.ma.array(transform.forward(self.values), mask=~self.known)
        spread, level = transformed.std(axis=0).filled(0), abs(transformed).mean(axis=0).filled(0)
        return np.where(spread > 1e-9 * level, spread, np.where(level > 0, level, 1.0))


def measurements(
    events: Sequence[Placed], transform: BoxCox, length: int | None = None
) -> Measurements:
    values = np.concatenate([event.values for event in events])
    gaps = np.concatenate([np.append(_FOR_EVER, np.diff(event.times)) for event in events])
    known = ~np.isnan(values)
    values = np.where(known, values, 2 * transform.knee - transform.offset)
    return Measurements(Gauges.of(events, length), gaps, values, known, transform)


def _first(events: Sequence[Placed], marks: Sequence[np.ndarray], runs: Runs) -> Any:
    """The first marked value in words, and its column; or None."""
    for event, marked in zip(events, marks, strict=True):
        for row, column in np.argwhere(marked)[:1]:
            within = f" of {event.name!r}" if len(events) > 1 else ""
            return (
                f"The measured {runs.output_names[column]!r} is {event.values[row, column]:g} at "
                f"time {event.period.clock.show(float(event.times[row]))}{within}"
            ), column
    return None


def check_sizes(runs: Runs, events: Sequence[Placed]) -> None:
    largest = np.fmax.reduce(abs(np.atleast_3d(runs.outputs)), axis=(0, 1))
    limit = np.where(largest > 0, _MOST_TIMES_THE_RUNS * largest, np.inf)
    if found := _first(events, [abs(x.values) > limit * x.divisors for x in events], runs):
        raise ValueError(
            f"{found[0]}, but no run goes beyond {largest[found[1]]:g}. Check the units and "
            "`measured_as`, and mark gaps with NaN; if the value is right, the design needs wider "
            "bounds."
        )


def box_cox(runs: Runs, events: Sequence[Placed], errors: ErrorModel) -> BoxCox:
    power, offset = (per_output(errors, name, runs.output_names) for name in ("power", "offset"))
    lifted = [np.where(power == 1, np.nan, event.values + offset) for event in events]
    least = np.fmin.reduce(np.concatenate(lifted), axis=0)
    if found := _first(events, [each <= 0 for each in lifted], runs):
        words, column = found
        which = "below 1" if np.isnan(power[column]) else f"of {power[column]:g}"
        raise ValueError(
            f"{words}, where a Box-Cox `power` {which} is undefined. Give the ErrorModel an "
            f"`offset` above {offset[column] - least[column]:g}, or make it NaN."
        )
    knee, curved = np.nan_to_num(least, nan=2.0) / 2, bool((power != 1).any())
    return BoxCox(np.nan_to_num(power, nan=1.0)[None], offset[None], knee[None], curved)
