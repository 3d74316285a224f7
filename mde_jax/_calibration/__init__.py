"""From an emulator and measured events to parameters.

Arguments become a `Problem` (measurements, unknowns, storms), whose loss (likelihood, objectives)
is minimised (search, solve), scored (scores, result), sampled (sampling, draws), or used to choose
more simulator runs (proposals, new_runs, refine). The likelihood includes the emulator's own error
(emulator_error, inflation). On long records a distilled `surrogate` stands in for the emulator.
"""

from .calibrate import calibrate
from .draws import Posterior
from .error_model import BoxCox, ErrorModel
from .estimate import Estimate
from .measurements import box_cox
from .outcome import Outcome, outcome_of
from .refine import Refinement, refine
from .result import Calibration, searched
from .sampling import sample_posterior
from .scores import EventFit, event_fit
from .sequential.prior import NormalPrior
from .sequential.search import Search, first_points
from .sequential.weighting import Target
from .verdict import Compared, Criteria, Verdict, has_volume, judge, pooled
