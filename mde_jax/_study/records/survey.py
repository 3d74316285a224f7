"""One continuous run of the simulator, and the measurements that it is compared with."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import warn
from ..._files import ForcingRecord, ForcingRecords, Gauge
from ..._runs import ROUNDING, Clock, average_onto
from ..._simulators import Job
from ..plan import Listed
from .weather import Weather

Spans = Float[np.ndarray, "count 2"]

_DAY = 86_400.0
_SPIN_UP = 30 * _DAY
_COARSEST_STEP, _FINEST_STEP = 900, 60  # seconds
_STEPS_IN_A_MEAN = 5


class Survey(NamedTuple):
    """A period of measurements, which one run of the simulator covers.

    Attributes:
        weather: over the run, without gaps. None if nothing is known of the simulator's own.
        is_own: the simulator runs its own period, and is given no forcing.
        is_listed: the user chose the `events`, and nothing outside them is fitted.
        blind: the times on the weather's clock that a gap in the forcing spoils.
    """

    name: str
    weather: Weather | None
    is_own: bool
    measured: list[str]
    events: list[Listed]
    is_listed: bool
    blind: Spans = np.zeros((0, 2))

    def forcing(self, first: int = 0, last: int | None = None) -> ForcingRecords | None:
        """These rows of the weather, as a campaign takes them."""
        if self.weather is None or (self.is_own and last is None):
            return None
        cut = self.weather.cut(first, last or len(self.weather.values))
        return self.weather.source._replace(is_by_run=False, records=[cut])


def continuous_period(weather: Weather, job: Job, first: float, last: float) -> Weather:
    """The part of `weather` to simulate, for measurements from `first` to `last` on its clock.

    A model whose own period holds the measurements begins where it always does. One that has
    other dates gets some weeks to forget its initial state.
    """
    clock, begin = weather.clock, weather.edges[0]
    if (length := job.own_length()) is not None and clock.seconds:
        own = own_start(job, clock)
        if own <= first < own + length / clock.seconds:
            weather = _with_own_forcing(weather, job, own)
            begin = own
        else:
            begin = first - _SPIN_UP / clock.seconds
    slack = ROUNDING * np.diff(weather.edges).min()
    start = max(int(weather.edges.searchsorted(begin + slack)) - 1, 0)
    end = min(max(int(weather.edges.searchsorted(last - slack)), start + 1), len(weather.values))
    return weather.part(start, end)


def own_start(job: Job, clock: Clock) -> float:
    """The model's start on `clock`. The model knows no time zone, so it has the record's."""
    return float(clock.convert(0.0, Clock("s", job.labels.time_origin), clock.zone))


def _with_own_forcing(weather: Weather, job: Job, begin: float) -> Weather:
    """Until the record begins, the model keeps the rain that it has."""
    clock, first = weather.clock, weather.edges[0]
    if begin > first - ROUNDING * np.diff(weather.edges).min() or not (own := job.own_forcing()):
        return weather
    edges = begin + Clock(clock.unit).convert(own.edges, Clock(job.labels.time_unit))
    early = np.append(edges[edges < first], first)
    values = np.vstack([average_onto(own.values, edges, early), weather.values])
    record = ForcingRecord(np.append(early[:-1], weather.edges), values, clock)
    return Weather.of(weather.source._replace(records=[record]))


def without_gaps(weather: Weather) -> tuple[Weather, Spans]:
    """Rain is taken to be none in a gap, and anything else to hold. Also returns the gaps."""
    values, is_gap = weather.values.copy(), np.isnan(weather.values).any(axis=1)
    if is_gap.all():
        first, last = map(weather.clock.show, weather.edges[[0, -1]])
        raise ValueError(f"The forcing has no value from {first} to {last}. Fill it in.")
    for column in values.T:
        known = np.flatnonzero(~np.isnan(column))
        is_rain = column[known].min() == 0 and np.median(column[known]) == 0
        held = column[known[(known.searchsorted(np.arange(len(column)), "right") - 1).clip(0)]]
        column[:] = np.nan_to_num(column) if is_rain else held
    turns = np.flatnonzero(np.diff(is_gap, prepend=False, append=False))
    return weather._replace(values=values), weather.edges[turns].reshape(-1, 2)


def spoilt_by(gaps: Spans, weather: Weather) -> Spans:
    """The gaps and a day after each, with a warning."""
    if len(gaps):
        first, last = map(weather.clock.show, gaps[0])
        warn(
            f"The forcing has no value from {first} to {last}"
            + f", and {len(gaps) - 1} more gaps" * (len(gaps) > 1)
            + ". The model runs on as if it had not rained, and what was measured in a gap or the "
            "day after it is left out."
        )
    step = np.diff(weather.edges).max()
    return gaps + np.array([0, max(_DAY / (weather.clock.seconds or np.inf), step)])


def report_step(
    weather: Weather, times: Sequence[np.ndarray], own: float, *, has_means: bool
) -> int:
    """In seconds, so that results fall on the gauges' `times` where those are regular.

    `own` is the model's step, which serves where they are not.
    """
    seconds = weather.clock.seconds or 1.0
    offsets = [np.round((each - weather.edges[0]) * seconds).astype(np.int64) for each in times]
    usual = int(min((np.median(np.diff(x)) for x in offsets if len(x) > 1), default=own)) or 1
    step = int(np.gcd.reduce(np.concatenate(offsets)))
    if step < min(usual, _FINEST_STEP):
        step = math.gcd(round(own), max(usual // 3 // _FINEST_STEP, 1) * _FINEST_STEP)
    if step > max(own, _COARSEST_STEP):  # a hydrograph needs more than a daily reading
        step = max(math.gcd(step, round(own)), math.gcd(step, _COARSEST_STEP))
    while has_means and step * _STEPS_IN_A_MEAN > usual and step > _FINEST_STEP:
        step //= next(factor for factor in range(2, step + 1) if step % factor == 0)
    return step


def gauge_times(gauge: Gauge, source: str, clock: Clock, job: Job, zone: str | None) -> np.ndarray:
    """On the record's `clock`. Plain numbers count on the job's."""
    if gauge.is_dated and not clock.is_dated:
        raise ValueError(f"{source} has dates, but the forcing has none. Give both dates.")
    if gauge.clock.is_dated or not clock.is_dated:
        return clock.convert(gauge.times, gauge.clock, zone)
    if clock.origin != job.labels.time_origin:
        raise ValueError(f"The forcing has dates, but {source} has none. Give both dates.")
    return clock.convert(gauge.times, Clock(gauge.clock.unit or job.labels.time_unit))
