"""From an emulator and measured events to parameters.

`calibrate` poses a problem (`posing`) and minimises its loss (`solving`). Its `result` is scored,
sampled (`sampling`, `draws`), or improved by more runs (`refine`). The `sequential` search works on
the simulator instead. Either ends in an `outcome`, on which a `verdict` is passed.
"""

from .calibrate import calibrate
from .draws import Posterior
from .estimate import Estimate
from .outcome import Outcome, outcome_of
from .posing.error_model import BoxCox, ErrorModel
from .posing.measurements import box_cox
from .refine import Refinement, refine
from .result import Calibration, searched
from .sampling import sample_posterior
from .scores import EventFit, event_fit, pooled_efficiency
from .sequential.prior import NormalPrior
from .sequential.search import Search, first_points
from .sequential.weighting import FitTarget
from .verdict import Compared, Criteria, Verdict, has_volume, judge
