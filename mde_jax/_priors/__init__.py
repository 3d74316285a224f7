"""The mechanisms that a user can give, linear or as equations, and the couplings."""

from .couplings import Coupling, Exponential, Matern, SquaredExponential, correlations
from .linear import (
    AbstractPrior,
    Constant,
    Fixed,
    Function,
    LinearPrior,
    Prior,
    Step,
    constants_of,
    with_constants,
)
from .ode import ODEPrior, check_reference, with_substeps
