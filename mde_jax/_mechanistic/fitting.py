"""From a prior and runs to the paper's emulator, as given or tuned."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import as_numbers
from .._interface import SHARPNESS, DesignInputs
from .._priors import AbstractPrior, Coupling, Matern, ODEPrior, with_substeps
from .._runs import Runs
from .._statistics import RunSeries, output_sizes
from .conditioning import condition_on
from .filter import Noise
from .mechanistic import Mechanistic, PriorMean
from .planning import StepChoice, check_prior, each_forcing, survey, with_code
from .tuning import tune

# Of the noise integral. Any quadrature gives a valid model, and tuning absorbs the larger error.
_EXACT_TOLERANCE, _TUNED_TOLERANCE = 1e-10, 5e-3
_NOISE_SHARE = 0.1
_NUGGET = 1e-13
_MOST_SUBSTEPS = 256


def prior_as_given(
    prior: AbstractPrior, coupling: Coupling | None, matrix: Any, inputs: DesignInputs, runs: Runs
) -> tuple[PriorMean, Noise]:
    found = survey(prior, inputs, runs, _EXACT_TOLERANCE)
    return PriorMean(prior, found.plan), _first_noise(found, inputs, runs, coupling, matrix)


def tuned_prior(
    prior: AbstractPrior,
    coupling: Coupling | None,
    inputs: DesignInputs,
    runs: Runs,
    steps: int,
    tick: Callable[[], object],
) -> tuple[PriorMean, Noise, RunSeries]:
    """The prior, its noise, and its own outputs in the runs."""
    outputs = np.atleast_3d(runs.outputs)
    found = survey(prior, inputs, runs, _TUNED_TOLERANCE)
    misfit = np.sqrt(np.nanmean((outputs - found.response) ** 2, axis=(0, 1)))
    sizes = np.maximum(misfit, 1e-9 * output_sizes(outputs))
    noise = _first_noise(found, inputs, runs, coupling, share=found.share_for(sizes))
    prior, noise = tune(prior, noise, found.plan, inputs, outputs, sizes, steps, tick)
    found = survey(prior, inputs, runs, _TUNED_TOLERANCE)
    return PriorMean(prior, found.plan), noise, found.response


def _first_noise(
    found: StepChoice,
    inputs: DesignInputs,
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


def condition_mechanistic(
    system: PriorMean, noise: Noise, inputs: DesignInputs, outputs: RunSeries, weight: float = 1.0
) -> Mechanistic:
    """Raise the nugget until the covariance is positive definite in floating point."""
    while noise.nugget < 1:
        found = condition_on(system.prior, system.plan, noise, inputs, jnp.asarray(outputs))
        if np.isfinite(found.log_likelihood) and np.isfinite(found.covectors.values).all():
            return Mechanistic(system, found, jax.device_put(np.array(weight, float)))
        noise = eqx.tree_at(lambda noise: noise.nugget, noise, 100 * noise.nugget)
    raise ValueError(
        "The runs' covariance is not positive definite. Check that `coupling` is a valid "
        "correlation, finite also between equal points."
    )


def prepared(
    prior: AbstractPrior, coupling: Coupling | None, inputs: DesignInputs, runs: Runs
) -> tuple[AbstractPrior, DesignInputs]:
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
def _first_passes(
    prior: ODEPrior, inputs: DesignInputs, substeps: Any
) -> Float[jax.Array, "n N p"]:
    def one(params: jax.Array, forcing: jax.Array) -> jax.Array:
        states = prior._first_pass(params, prior._initial(params), forcing, inputs.steps, substeps)
        read = jax.vmap(lambda state, row: prior._tangent(prior.observe, state, params, row)[1])
        return read(states, forcing)

    return jax.vmap(one)(inputs.params, each_forcing(inputs))
