"""The conditioned object.

A `Model` holds the arrays and the pure functions: a mechanism, corrections at the output and
error bars. The `Emulator` checks a query, and runs the model compiled, alone or in batches.
"""

from .batch import run_batch
from .correction import MARGIN, Correction, Transform, resample, shifted_places
from .emulator import Emulator, checked_forcing, emulate, error_correlation, traits
from .error_bars import Correlation, DesignBars, ForcedBars, Scatter, lingering, prominence
from .export import export
from .learnt import Family, Learnt, Residuals
from .limits import Limits
from .model import HeldOut, Model
from .output_term import Modes, OutputTerm, Windows
from .precision import cast, own_error, probe, require_small_rounding, tolerated_rounding
from .programs import for_program, has_float64, in_float64, in_full, require_usable
from .summary import FEWEST_WEATHERS
from .table import Tabulated
