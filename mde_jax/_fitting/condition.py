"""The paper as it stands: condition a prior on the runs, and tune nothing."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import as_numbers, one_blas_thread, warn
from .._conditioning import (
    SHARPNESS,
    Inputs,
    Mechanism,
    Noise,
    Plan,
    Survey,
    check_prior,
    condition_mechanism,
    describe,
    each_forcing,
    survey,
    with_code,
)
from .._emulator import Emulator, Model, cast, in_float64, require_usable
from .._priors import AbstractPrior, Coupling, Matern, ODEPrior, with_substeps
from .._runs import Runs
from .intervals import output_sizes
from .screening import distinct

_QUADRATURE_TOLERANCE = 1e-10
_NOISE_SHARE = 0.1
_NUGGET = 1e-13
_MOST_SUBSTEPS = 256


def condition(
    runs: Runs, prior: AbstractPrior, *, coupling: Coupling | None = None, noise: Any = None
) -> Emulator:
    """Condition `prior` on `runs` as given. `fit` tunes it first, and is far more accurate.

    Args:
        coupling: by default `Matern()`, with each parameter's range as its length scale.
        noise: C, as its diagonal `(m,)` or whole `(m, r)`, in state units per root of time.
            By default a step's noise is a tenth of the initial state.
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
    found = survey(prior, inputs, runs, _QUADRATURE_TOLERANCE)
    start = first_noise(found, inputs, runs, coupling, noise)
    mechanism = condition_firmly(prior, found.plan, start, inputs, np.atleast_3d(runs.outputs))
    return Emulator(runs, Model(inputs, prior, found.plan, mechanism=mechanism))


def first_noise(
    found: Survey,
    inputs: Inputs,
    runs: Runs,
    coupling: Coupling | None,
    matrix: Any = None,
    share: float = _NOISE_SHARE,
) -> Noise:
    coupling = Matern() if coupling is None else coupling
    count, states = len(runs.param_names), len(found.state_scale)
    if coupling.length_scales.shape not in ((), (count,)):
        raise ValueError(
            f"`length_scales` has {coupling.length_scales.size} values; give one, or {count}."
        )
    if matrix is None:
        matrix = share * found.state_scale / np.sqrt(np.mean(inputs.steps))
    matrix = as_numbers(matrix, "noise")
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if (
        matrix.ndim != 2
        or len(matrix) != states
        or not np.isfinite(matrix).all()
        or not matrix.any()
    ):
        raise ValueError(f"`noise` must be finite, not all zero, and ({states},) or ({states}, r).")
    sizes = output_sizes(np.atleast_3d(runs.outputs))
    rest = (0 * sizes, np.float64(SHARPNESS), np.float64(_NUGGET), 1e-20 * sizes**2)
    return Noise(coupling, *jax.device_put((np.zeros(count), np.eye(count), matrix, None, *rest)))


def condition_firmly(
    prior: AbstractPrior, plan: Plan, noise: Noise, inputs: Inputs, outputs: np.ndarray
) -> Mechanism:
    """Raise the nugget until the covariance is positive definite in floating point."""
    while noise.nugget < 1:
        mechanism = condition_mechanism(prior, plan, noise, inputs, jnp.asarray(outputs))
        if np.isfinite(mechanism.log_likelihood) and np.isfinite(mechanism.covectors.values).all():
            return mechanism
        noise = eqx.tree_at(lambda noise: noise.nugget, noise, 100 * noise.nugget)
    raise ValueError(
        "The runs' covariance is not positive definite. Check that `coupling` is a valid "
        "correlation, finite also between equal points."
    )


def prepared(
    prior: AbstractPrior, coupling: Coupling | None, inputs: Inputs, runs: Runs
) -> tuple[AbstractPrior, Inputs]:
    """The prior, checked against the runs, and with its substeps chosen."""
    check_prior(prior, inputs, runs)
    if not isinstance(coupling, Coupling | None):
        raise TypeError(f"`coupling` is {coupling!r}; give an instance, such as Matern().")
    inputs = with_code(inputs, prior, coupling)
    if not isinstance(prior, ODEPrior) or prior.substeps is not None:
        return prior, inputs
    outputs = np.atleast_3d(runs.outputs)
    sizes, substeps = output_sizes(outputs), 1

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.where(np.isnan(outputs), 0, (a - b) / sizes) ** 2)))

    coarse = np.asarray(_first_passes(prior, inputs, jnp.asarray(substeps)))
    while substeps < _MOST_SUBSTEPS:
        fine = np.asarray(_first_passes(prior, inputs, jnp.asarray(2 * substeps)))
        with np.errstate(over="ignore", invalid="ignore"):
            # There is no use in resolving the equations much past their own misfit.
            if distance(coarse, fine) < max(5e-3, min(0.05 * distance(fine, outputs), 0.05)):
                break
        coarse, substeps = fine, 2 * substeps
    return with_substeps(prior, substeps), inputs


@eqx.filter_jit
def _first_passes(prior: ODEPrior, inputs: Inputs, substeps: Any) -> Float[jax.Array, "n N p"]:
    def one(params: jax.Array, forcing: jax.Array) -> jax.Array:
        states = prior._first_pass(params, prior._initial(params), forcing, inputs.steps, substeps)
        read = jax.vmap(lambda state, row: prior._tangent(prior.observe, state, params, row)[1])
        return read(states, forcing)

    return jax.vmap(one)(inputs.params, each_forcing(inputs))
