"""Tables on disk, as people save them, to arrays and back.

A source becomes a `Table` or `Arrays` (_sources), then parameters (_parameters) or time series
(_series), which are matched to runs (_gathering) and put on one time axis (_axis, _grids).
"""

from ._ensemble import read_runs as read_runs
from ._forcing import read_forcing as read_forcing
from ._measured import read_measured as read_measured
from ._measured import read_run_output as read_run_output
from ._options import Options as Options
from ._parameters import read_bounds as read_bounds
from ._parameters import read_params as read_params
from ._table import EmptyTable as EmptyTable
from ._writing import write_outputs as write_outputs
from ._writing import write_params as write_params
from ._writing import write_table as write_table
