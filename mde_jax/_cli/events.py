"""From a long record of forcing to an event for each run of a design."""

import re
from typing import Any

import numpy as np

from .._base import MAX_VALUES, require_at_most, warn
from .._files import ForcingRecord, ForcingRecords
from .._runs import (
    Clock,
    average_onto,
    candidate_events,
    even_step,
    pair_events,
    spread_events,
    steps_within,
    unit_for,
    unit_named,
)


def events_for(
    found: ForcingRecords, params: Any, length: str | None, seed: int
) -> tuple[ForcingRecords, str]:
    """Each event counts from its own start. Also a sentence on what was chosen."""
    edges, values, clock = found.records[0]
    if (step := even_step(edges)) is None:
        step = float(np.diff(edges).min())
        size = int(np.ptp(edges) / step) * values.shape[1]
        require_at_most(size, MAX_VALUES, "values at the record's shortest step", "Even it out.")
        values = average_onto(values, edges, steps_within(edges[0], edges[-1], step))
    own = Clock(unit_for(step) if clock.is_dated and clock.unit == "s" else clock.unit)
    step = float(f"{own.convert(step, Clock(clock.unit)):.10g}")
    hour = float(own.convert(1.0, Clock("h"))) / step if own.seconds else None
    steps = None if length is None else round(_duration(length, own) / step)
    events = candidate_events(values, length=steps, hour=hour)
    chosen = pair_events(events, spread_events(events, len(params), seed), params, seed)
    cuts = [values[events.first[index] : events.last[index]] for index in chosen]
    records = [ForcingRecord(step * np.arange(len(cut) + 1), cut, own) for cut in cuts]
    kind, distinct = "storms" if events.are_storms else "periods", len(set(chosen.tolist()))
    if 4 * distinct < len(params):
        warn(
            f"The record holds only {distinct} {kind}. A longer one would teach the emulator more."
        )
    lengths = [own.duration(step * pick(map(len, cuts))) for pick in (min, max)]
    said = (
        f"Chose {distinct} of the record's {len(events.first)} {kind}, "
        f"lasting {' to '.join(dict.fromkeys(lengths))}"
    )
    return found._replace(is_by_run=True, records=records), said


def _duration(text: str, clock: Clock) -> float:
    parts = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-zA-Z]*)\s*", text)
    if not parts or (parts[2] and not unit_named(parts[2])):
        raise ValueError(f"`length` is {text!r}; give a number, or one with a unit such as 48h.")
    if parts[2] and not clock.unit:
        raise ValueError("`length` has a unit, but the record's times have none. Set `time_unit`.")
    return float(clock.convert(float(parts[1]), Clock(unit_named(parts[2]))))
