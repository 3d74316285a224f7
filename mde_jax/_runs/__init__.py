"""What a user has: runs with their clock and names, the parameter space, and designs."""

from .calendar import calendar_columns, calendar_names, with_calendar, without_calendar
from .clock import EPOCH, SECONDS, Clock, as_times, unit_for, unit_named
from .design import design, spread_out, unit_design
from .efficiency import efficiency, inefficiency
from .events import Events, candidate_events, long_periods, pair_events, spread_events
from .grid import (
    ROUNDING,
    at_positions,
    average_onto,
    even_step,
    onto_steps,
    positions,
    row_lengths,
    steps_within,
)
from .levels import as_levels, level_of, level_positions, require_levels, without_text
from .names import (
    are_defaults,
    bare,
    conversions,
    converted,
    key,
    labelled,
    listed,
    match,
    match_all,
    places_by_name,
    some_of,
    unit_in,
    without_unit,
)
from .periods import (
    Measured,
    Period,
    as_forcing,
    design_step,
    note_other_step,
    own_clock,
    period_of,
    place_measured,
    step_times,
    weather_of,
)
from .reach import narrowed, outside_design, ranges
from .runs import REFINED, Runs, clock_arguments, replace_runs, run_lengths
from .space import BoundsRow, Space, as_rows, as_scale, declared, is_category, split_scale
from .tables import as_params, by_name
from .units import conversion, factor, is_depth, is_fall, is_like
