"""One period of measurements, as the user gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from .._base import as_names

KINDS = ("instant", "mean", "total")
MeasuredAs = str | Sequence[str] | Mapping[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class Event:
    """A period of measurements, such as a storm or a year, with its own forcing.

    Like a run, an event begins from the simulator's initial state. If `forcing`, `measured_as` or
    `warmup` is None, it is taken from the call that receives the event.

    Args:
        observed: The measurements, shaped like one run's outputs or with a row for each of
            `times`; or a table or a dict with some of the outputs by name. NaN is a gap.
        times: Numbers or dates. By default a table's own, or else the ends of the steps. For
            gauges with different times, give a dict by name.
        forcing: `(N, k)` at the design's step, of any length, or a table with its own times.
        measured_as: "instant", or the "mean" or "total" over the interval that ends at each
            time. Give one for all outputs, one for each, or a dict by name. A total is the sum of
            the output times the step.
        warmup: Measurements up to this long after the event's start are ignored.
        held_back: Whether the event is only scored, and not fitted.
        name: The name in results and messages. By default "event1", "event2" and so on.

    Example:
        >>> late = mde.Event(observed[20:], runs.times[20:], name="late", held_back=True)
        >>> fitted = mde.calibrate(emulator, [mde.Event(observed), late])
        >>> [event.name for event in fitted.events]
        ['event1', 'late']
    """

    observed: Any
    times: Any = None
    _: KW_ONLY
    forcing: Any = None
    measured_as: MeasuredAs | None = None
    warmup: float | None = None
    held_back: bool = False
    name: str | None = None

    def __repr__(self) -> str:
        return f"Event({self.name or 'unnamed'}{', held back' * self.held_back})"


def as_events(
    observed: Any, times: Any, *, forcing: Any, measured_as: MeasuredAs, warmup: float
) -> list[Event]:
    """One measured series or several events, as named events with nothing left open."""
    events = list(observed) if isinstance(observed, list | tuple) else [observed]
    if not events:
        raise ValueError("`observed` is empty. Give measurements, or at least one Event.")
    if not any(isinstance(event, Event) for event in events):
        events = [Event(observed, times)]
    elif not all(isinstance(event, Event) for event in events):
        raise TypeError("`observed` mixes events with other things. Make each an mde.Event.")
    elif times is not None:
        raise ValueError("Each Event has its own `times`; leave them out of this call.")
    names = [event.name or f"event{number}" for number, event in enumerate(events, 1)]
    shared = {"forcing": forcing, "measured_as": measured_as, "warmup": warmup}
    return [
        replace(event, name=name, **{k: v for k, v in shared.items() if getattr(event, k) is None})
        for event, name in zip(events, as_names(names, len(names), "observed", ""), strict=True)
    ]
