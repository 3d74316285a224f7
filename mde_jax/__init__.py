"""A differentiable emulator of slow dynamic simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import models as models
    from ._batch import emulate as emulate
    from ._calibration._calibrate import calibrate as calibrate
    from ._calibration._error_model import ErrorModel as ErrorModel
    from ._calibration._refine import refine as refine
    from ._calibration._sampling import sample_posterior as sample_posterior
    from ._condition import condition as condition
    from ._coupling import Coupling as Coupling
    from ._coupling import Exponential as Exponential
    from ._coupling import Matern as Matern
    from ._coupling import SquaredExponential as SquaredExponential
    from ._design import design as design
    from ._emulator import Emulator as Emulator
    from ._files import read_runs as read_runs
    from ._fit import fit as fit
    from ._history import history_match as history_match
    from ._ode_prior import ODEPrior as ODEPrior
    from ._prior import Constant as Constant
    from ._prior import LinearPrior as LinearPrior
    from ._prior import Prior as Prior
    from ._runs import Runs as Runs
    from ._sensitivity import sobol_indices as sobol_indices
    from ._simulators._campaign import Campaign as Campaign
    from ._storage import load as load
    from ._storage import save as save
    from ._validation import validate as validate

# Names load on first use: a prediction should not wait for pandas, Optax or SciPy.
_HOMES = {
    "Campaign": "_simulators._campaign",
    "Constant": "_prior",
    "Coupling": "_coupling",
    "Emulator": "_emulator",
    "ErrorModel": "_calibration._error_model",
    "Exponential": "_coupling",
    "LinearPrior": "_prior",
    "Matern": "_coupling",
    "ODEPrior": "_ode_prior",
    "Prior": "_prior",
    "Runs": "_runs",
    "SquaredExponential": "_coupling",
    "calibrate": "_calibration._calibrate",
    "condition": "_condition",
    "emulate": "_batch",
    "fit": "_fit",
    "load": "_storage",
    "refine": "_calibration._refine",
    "sample_posterior": "_calibration._sampling",
    "save": "_storage",
    "design": "_design",
    "read_runs": "_files",
    "validate": "_validation",
    "sobol_indices": "_sensitivity",
    "history_match": "_history",
}

__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module(".models", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "models"]
