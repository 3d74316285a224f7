"""Tables on disk, as people save them, to arrays and back.

A source becomes a `Table` or `Arrays` (sources), then parameters or time series (series), which
are matched to runs (gathering) and put on one time axis (axis, grids).
"""

from .axis import Axis, option_stamps
from .ensemble import read_runs
from .forcing import read_forcing
from .measured import read_measured, read_run_output
from .options import SECONDS, Options
from .parameters import Parameters, read_bounds, read_labelled_params, read_params
from .series import read_series
from .sizes import MAX_TABLE_BYTES
from .table import EmptyTable
from .text import decode_text
from .writing import write_outputs, write_params, write_table
