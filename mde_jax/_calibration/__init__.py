"""From an emulator and a measured series to parameters.

Arguments become a `Problem` (measurements, unknowns, storms), whose loss (likelihood, objectives)
is minimised (search, calibrate), sampled (sampling), or used to choose more simulator runs
(proposals, new_runs, refine).
"""

from .calibrate import calibrate
from .draws import Posterior
from .error_model import ErrorModel
from .refine import Refinement, refine
from .result import Calibration
from .sampling import sample_posterior
