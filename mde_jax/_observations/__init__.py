"""Measured events, for calibration and history matching.

A user's `Event` is checked and `Placed` on the emulator's steps. `Gauges` then read from any
series what was measured of it: instants, means or totals.
"""

from .event import Event, MeasuredAs, as_events
from .gauges import Gauges, common_forcing
from .measured import at_gauges, gauged_columns
from .placing import Placed, measured_kinds, place_event, place_events
