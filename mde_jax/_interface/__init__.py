"""What every kind of emulator shares.

A `Method` turns the `DesignInputs` and a query into outputs, a chunk of steps at a time. A
`Predictor` joins one with its `Uncertainty` and its `Limits`.
"""

from .correlation import Correlation
from .inputs import (
    SHARPNESS,
    DesignInputs,
    compressed,
    describe,
    forcing_kernel,
    logarithmic_warping,
    unit_params,
)
from .limits import Limits, limited
from .method import Chunk, Method, Trace, part_of, run_method, with_part
from .predictor import Predictor, Query, State, Uncertainty
