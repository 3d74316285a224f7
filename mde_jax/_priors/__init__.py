"""Mechanisms and couplings: linear, from equations, or learnt."""

from .couplings import Coupling, Exponential, Matern, SquaredExponential, bend, correlations
from .learnt.conserving import ConservingStores, conserving_stores
from .learnt.feedback import FeedbackStores, feedback_stores
from .learnt.leaky import LeakyStores, leaky_stores
from .learnt.network import Habits, Network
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
