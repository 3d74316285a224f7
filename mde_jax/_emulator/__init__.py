"""The conditioned object.

A `Model` holds the arrays and the pure functions: `dynamics`, corrections `tied` to time, and
error bars. The `Emulator` checks a query, and runs the model compiled, alone or in batches.
"""

from .added import NUGGET, AddedRuns
from .batch import run_batch
from .correction import MARGIN, Correction, Transform, resample, shifted_places
from .dynamics import Dynamics
from .emulator import Emulator, Mean, checked_forcing, emulate, error_correlation, traits
from .error_bars import (
    Correlation,
    DesignBars,
    ForcedBars,
    Scatter,
    height,
    lingering,
    nearby,
    prominence,
)
from .export import export
from .learnt import Family, Learnt, Residuals
from .limits import Limits
from .model import HeldOut, Model
from .output_term import Clusters, Modes, OutputTerm, Windows, amplitude
from .precision import cast, own_error, probe, require_small_rounding, tolerated_rounding
from .programs import for_program, has_float64, in_float64, in_full, require_usable
from .summary import FEWEST_WEATHERS
from .table import Layered, Tabulated, hidden
