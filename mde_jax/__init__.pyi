from . import models as models
from ._analysis import history_match as history_match
from ._analysis import sobol_indices as sobol_indices
from ._analysis import validate as validate
from ._calibration import ErrorModel as ErrorModel
from ._calibration import calibrate as calibrate
from ._calibration import refine as refine
from ._calibration import sample_posterior as sample_posterior
from ._emulator import Emulator as Emulator
from ._emulator import emulate as emulate
from ._files import read_runs as read_runs
from ._fitting import condition as condition
from ._fitting import fit as fit
from ._priors import Constant as Constant
from ._priors import Coupling as Coupling
from ._priors import Exponential as Exponential
from ._priors import LinearPrior as LinearPrior
from ._priors import Matern as Matern
from ._priors import ODEPrior as ODEPrior
from ._priors import Prior as Prior
from ._priors import SquaredExponential as SquaredExponential
from ._runs import Runs as Runs
from ._runs import design as design
from ._simulators import Campaign as Campaign
from ._storage import load as load
from ._storage import save as save

__version__: str
