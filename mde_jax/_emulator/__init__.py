"""The object that users hold.

The `Emulator` checks a `query`, and runs its predictor `compiled`, alone or in a `batch`.
"""

from .._interface import Correlation
from .batch import run_batch
from .emulator import Emulator, HeldOut, emulate
from .export import export
from .precision import cast, own_error, probe, require_small_rounding
from .programs import for_program, has_float64, in_float64, in_full, require_usable
from .query import without_length_warning, without_support_warning
from .traits import Mean, checked_forcing, error_correlation, traits
