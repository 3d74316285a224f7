"""Mechanisms and couplings: linear, from equations, or learnt."""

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
from .ode import ODEPrior, with_substeps
from .stores import LEVELS, Stores, respond
