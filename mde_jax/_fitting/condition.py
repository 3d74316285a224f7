"""The paper as it stands: condition a prior on the runs, and tune nothing."""

from typing import Any

import numpy as np

from .._base import one_blas_thread, warn
from .._emulator import Emulator, cast, in_float64, require_usable
from .._interface import Predictor, describe
from .._mechanistic import ExactPosterior, condition_mechanistic, prepared, prior_as_given
from .._priors import AbstractPrior, Coupling
from .._runs import Runs
from .screening import distinct


def condition(
    runs: Runs, prior: AbstractPrior, *, coupling: Coupling | None = None, noise: Any = None
) -> Emulator:
    """Condition `prior` on `runs` as given. `fit` tunes it first, and is far more accurate.

    Args:
        runs: the simulator's runs.
        prior: a mechanism that resembles the simulator.
        coupling: by default `Matern()`, with each parameter's range as its length scale.
        noise: C, as its diagonal `(m,)` or whole `(m, r)`, in state units per root of time.
            By default a step's noise is a tenth of the initial state.

    Returns:
        An emulator that passes through the runs. Its standard deviation is the exact posterior's,
        which no held-out run has checked.

    Example:
        >>> store = mde.LinearPrior(drift=-0.3, source=0.0, readout=0.3, initial=1.0)
        >>> untuned = mde.condition(runs, store)
        >>> bool(np.allclose(untuned(runs.params[0]), runs.outputs[0], atol=1e-4))
        True
    """
    emulator = _condition(runs, prior, coupling, noise)
    try:
        require_usable(emulator)
    except ValueError as error:
        warn(str(error))
    return emulator


@in_float64
@one_blas_thread()
def _condition(runs: Runs, prior: AbstractPrior, coupling: Coupling | None, noise: Any) -> Emulator:
    runs = distinct(runs)
    inputs = describe(runs, logarithms=False)
    prior, coupling = cast((prior, coupling), np.float64)
    prior, inputs = prepared(prior, coupling, inputs, runs)
    system, start = prior_as_given(prior, coupling, noise, inputs, runs)
    method = condition_mechanistic(system, start, inputs, np.atleast_3d(runs.outputs))
    return Emulator(runs, Predictor(inputs, method, ExactPosterior()))
