"""Tables on disk, as people, agencies and simulators save them, to arrays and back.

A source becomes a `RawTable` or `Arrays` (sources), then parameters or time series (series), which
are matched to runs (gathering) and put on one clock (reconciling, timeline, forcing).
"""

from .bounds import bounds_table, levels_in, read_bounds
from .doubts import reading_with
from .ensemble import read_runs
from .groups import read_groups
from .measured import Gauge, read_gauges, read_measured, read_run_output
from .options import Options
from .parameters import Parameters, load_table, read_labelled_params, read_params, texts_in
from .pest import Control, observation_table, read_control
from .records import Forced, ForcingRecord, ForcingRecords, read_forcing, read_forcing_records
from .toml import read_toml, toml_line, unknown_setting
from .weather import forcing_columns, read_weather
from .writing import (
    forcing_beside,
    write_forcing,
    write_outputs,
    write_params,
    write_records,
    write_table,
)
