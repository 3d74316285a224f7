"""A file's times, as numbers, durations or dates, and their places on the clock of the runs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..._base import warn
from ..._runs import Clock
from ..doubts import NeedsOption
from ..options import Options
from .dates import Where, clocks_may_change, refuse_clock_change, to_utc

Times = Float[np.ndarray, " _"]
Rows = Int[np.ndarray, " _"]

_SERIAL = Clock("d", "1899-12-30")  # how a spreadsheet saves a date that has lost its format


@dataclass(frozen=True, eq=False)
class Stamps:
    """`is_dated` means written as dates. Numbers may have an origin too, in their heading."""

    raw: Times  # on `written`, in the order of the rows
    where: Where
    options: Options
    written: Clock = field(default_factory=Clock)
    is_dated: bool = False
    lengths: Times | None = None  # of the intervals that end at the times, if the file has them
    _placed: dict[Clock, tuple[Times, Rows]] = field(default_factory=dict, init=False)

    def take(self, rows: Rows) -> "Stamps":
        return replace(self, raw=self.raw[rows], where=lambda row: self.where(rows[row]))

    @cached_property
    def clock(self) -> Clock:
        """That of `in_order`: what the file says, and else what the options do."""
        if self._is_local and self.options.time_zone:
            return replace(Clock.of_dates(has_zone=True), stamp=self.written.stamp)
        return replace(self.written, unit=self.written.unit or self.options.time_unit)

    @property
    def _is_local(self) -> bool:
        return self.is_dated and not self.written.zone and self.written.calendar == "standard"

    @cached_property
    def in_order(self) -> tuple[Times, Rows]:
        """The times, increasing, and the row that each is on."""
        values, zone = self.raw, self.options.time_zone
        if self._is_local and zone:
            values = to_utc(values, zone, self.where)
        rows = np.argsort(values, kind="stable")
        values, may_change = values[rows], self._is_local and not zone
        for index in np.flatnonzero(np.diff(values) == 0)[:1]:
            raise NeedsOption(
                f"{self.where(rows[index + 1])}: this time is already at "
                f"{self.where(rows[index])}. Keep one of the two."
                + " If the clocks went back, set `time_zone`."
                * may_change
            )
        if may_change:
            refuse_clock_change(values, lambda index: self.where(rows[index]))
        return values, rows

    def on(self, clock: Clock) -> tuple[Times, Rows]:
        """As `in_order`, on `clock`. Days that its calendar lacks are left out."""
        if clock not in self._placed:
            values, rows = self.in_order
            self._check_against(clock)
            try:
                times = clock.convert(values, self.clock, self.options.time_zone)
            except ValueError as error:
                guess = {"time_zone": "UTC"} if "`time_zone`" in str(error) else {}
                raise NeedsOption(f"{self.where(0)}: {error}", **guess) from None
            self._placed[clock] = times[~np.isnan(times)], rows[~np.isnan(times)]
        return self._placed[clock]

    def edges_on(self, clock: Clock) -> tuple[Times, Rows]:
        """Of the intervals over which the rows hold, if they are forcing."""
        times, rows = self.on(clock)
        if self.lengths is not None:
            lengths = self.lengths[rows] * (self.clock.seconds or 1) / (clock.seconds or 1)
            for row in np.flatnonzero(~np.isclose(np.diff(times), lengths[1:], rtol=0.01))[:1]:
                if clock.calendar == self.clock.calendar:
                    raise ValueError(
                        f"{self.where(rows[row + 1])}: by the time bounds, this interval does not "
                        "begin where the last one ends. Forcing can have no gap or overlap."
                    )
            return np.append(times[0] - lengths[0], times), rows
        if len(times) == 1:
            raise ValueError(
                f"{self.where(0)}: one row of forcing does not say how long it holds. "
                "Add a row at the end of the runs."
            )
        return replace(clock, stamp=self.interval_stamp).edges(times), rows

    @property
    def interval_stamp(self) -> str:
        stamp = self.written.stamp
        return self.options.forcing_stamp if stamp == "instant" else stamp

    def clock_from_first(self, unit: str | None) -> Clock:
        """For dates: a clock whose zero is the first of them."""
        clock = replace(self.clock, stamp="instant")
        return clock.counted_from(self.in_order[0][0], unit, self.options.time_zone)

    def _check_against(self, clock: Clock) -> None:
        values, rows = self.in_order
        if self.is_dated and not clock.is_dated:
            raise NeedsOption(
                f"{self.where(0)} has a date, but the runs' times are plain numbers. Use one "
                "kind in both, or read the runs with `start` as the date of time 0 and `time_unit`."
            )
        if clock.is_dated and not self.written.unit and clock.calendar == "standard":
            serial = _SERIAL.convert(0, clock, clock.zone)
            if abs(values[0] - serial) < 3660 and np.ptp(values) < values[0] / 2:
                raise ValueError(
                    f"{self.where(rows[0])}: {values[0]:.10g} looks like a spreadsheet's number "
                    "for a date. Format the column as dates or, if it is the time since the "
                    "start, put its unit in the heading: 'time (min)'."
                )


def without_repeats(stamps: Stamps, rows: Rows, data: list[Times], is_solver: bool) -> Rows:
    """A row written twice is read once. At an event a solver writes the value before and after."""
    times = stamps.raw[rows]
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    if not len(repeats):
        return rows
    early, late = rows[order[repeats]], rows[order[repeats + 1]]
    dropped = np.ones(len(repeats), bool)
    for values in data:
        dropped &= np.isclose(values[early], values[late], rtol=0, atol=0, equal_nan=True)
    if stamps.is_dated:
        if not stamps.written.zone:
            dropped &= [not clocks_may_change(x, (3, 4, 9, 10, 11)) for x in stamps.raw[early]]
    elif (steps := np.diff(times)).min() >= 0 and steps.max() > 0:
        # A slip of the pen leaves a hole where the row belongs.
        after = np.append(steps, np.inf)[repeats + 1]
        is_event = ~dropped & (is_solver | (after < 1.5 * np.median(steps[steps > 0])))
        if is_event.any() and not is_solver:
            where = stamps.where(late[is_event][0])
            warn(f"{where}: this time is written twice, so its last row was read.")
        dropped |= is_event
    return rows[~np.isin(rows, early[dropped])]
