"""From an emulator and measured events to parameters.

Arguments become a `Problem` (measurements, unknowns, storms), whose loss (likelihood, objectives)
is minimised (search, solve), scored (scores, result), sampled (sampling, draws), or used to choose
more simulator runs (proposals, new_runs, refine). The likelihood includes the emulator's own error
(emulator_error, inflation). On long records a distilled `surrogate` stands in for the emulator.
"""

from .calibrate import calibrate
from .draws import Posterior
from .error_model import ErrorModel
from .refine import Refinement, refine
from .result import Calibration, searched
from .sampling import sample_posterior
from .scores import EventFit
