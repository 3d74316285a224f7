"""Tables on disk, as people, agencies and simulators save them, to arrays and back.

One of the `sources` is read into `tables`, which give `parameters`, `bounds` or `time_series`.
Those become an `ensemble` of runs, `records` of forcing, or what was `measured`. The way back is
`writing`, and `array_files` for NetCDF and Parquet.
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
from .tables.toml import read_toml, toml_line, toml_value
from .weather import forcing_columns, read_weather
from .writing import (
    forcing_beside,
    require_writer,
    warn_of_failed_sets,
    write_ensemble,
    write_forcing,
    write_outputs,
    write_params,
    write_records,
    write_table,
)
