"""The conditioned object.

A `Model` holds the arrays and the pure functions: a mechanism, corrections at the output and
error bars. The `Emulator` checks a query, and runs the model compiled, alone or in batches.
"""

from .correction import MARGIN, Correction, Transform, resample, shifted_places
from .emulator import Emulator, checked_forcing, emulate, traits
from .error_bars import Correlation, ErrorBars
from .model import HeldOut, Model
from .output_term import Modes, OutputTerm, Windows
from .precision import cast, own_error, probe, require_small_rounding
