"""One calibration as pure functions of a point in the unit box.

It is cut in two, so that each half is compiled only when it has changed: `Response` with the
emulator's runs, and `Misfit` with the measurements' shape, the objective or the priors.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._algebra import quick_jit
from ..._emulator import Emulator, Mean, traits
from ..._priors import ODEPrior
from ..._surrogates import RadialSurrogate
from .emulator_error import EmulatorError
from .error_model import BoxCox
from .likelihood import Covariance, Process
from .measurements import Measurements
from .objectives import Objective, misfit
from .programs import bound, library
from .unknowns import Inferred, Unknowns

_MOST_DIFFERENCED = 12  # parameters
_NUDGE = 1e-7  # of the box


class Distilled(eqx.Module):
    """All events' outputs, one after another, from a surrogate distilled from the emulator."""

    table: RadialSurrogate
    places: Int[np.ndarray, " free"]
    logged: Bool[np.ndarray, " free"]
    centre: Float[np.ndarray, " free"]
    radius: Float[np.ndarray, " free"]

    def __call__(self, params: Float[Array, " d"]) -> Float[Array, "steps p"]:
        free = params[self.places]
        warped = jnp.where(self.logged, jnp.log(jnp.where(self.logged, free, 1)), free)
        return self.table((warped - self.centre) / self.radius)


class Response(eqx.Module):
    """The emulator under each event's forcing. `forcing` is None if all have the design's."""

    emulator: Emulator
    forcing: Float[np.ndarray, "events N k"] | None
    storms: Int[np.ndarray, "events N k"] | None
    events: int = eqx.field(static=True)
    surrogate: Distilled | None = None

    def lean(self) -> "Response":
        """With only what a call needs, so that its program serves after more runs are added."""
        return replace(self, emulator=None if self.surrogate else Mean.of(self.emulator))

    def forcings(self, multipliers: Any) -> Any:
        if self.storms is None:
            return self.forcing
        xp = library(multipliers)
        return self.forcing * xp.concatenate([xp.ones(1), multipliers])[self.storms]

    def __call__(self, params: Array, multipliers: Array) -> Float[Array, "events N p"]:
        if self.surrogate is not None:
            outputs = self.surrogate(params)
            return outputs.reshape(self.events, -1, outputs.shape[1])
        forcing = self.forcings(multipliers)
        if forcing is None or self.events == 1:
            one = self.emulator(params, None if forcing is None else forcing[0])
            outputs = jnp.broadcast_to(one[None], (self.events, *one.shape))
        else:
            outputs = jax.vmap(partial(self.emulator, params))(forcing)
        return outputs.reshape(*outputs.shape[:2], -1)


class Misfit(eqx.Module):
    """The loss, given the emulator's outputs."""

    measured: Measurements
    unknowns: Unknowns
    objective: Objective
    has_discrepancy: bool = eqx.field(static=True)
    emulator_error: EmulatorError | None = None

    @property
    def is_likelihood(self) -> bool:
        return self.objective == "likelihood"

    def transform(self, values: Inferred) -> BoxCox:
        return self.measured.transform.with_power(values.power)

    def covariance(self, values: Inferred, level: Float[Array, "M p"]) -> Covariance:
        """The emulator's error is transformed at `level`, which is that of the measurements.

        At the emulator's own level, a higher output would have a smaller error, and be preferred.
        """
        measured, error, processes, loadings = self.measured, self.emulator_error, [], None
        if self.has_discrepancy:
            processes.append(Process(values.bias[None] * jnp.ones_like(level), values.memory))
        if error is not None:
            factor = error.inflation * values.scale[None] * self.transform(values).slope(level)
            processes.append(Process(factor * error.remainder, jnp.asarray(error.memory)))
            if error.loadings.shape[2]:
                loadings = factor[..., None] * error.loadings
        gaps, known = jnp.asarray(measured.gaps), jnp.asarray(measured.known)
        return Covariance(gaps, known, values.noise, processes, loadings)

    def __call__(self, unit: Float[Array, " free"], outputs: Array) -> Float[Array, ""]:
        measured, picked = self.measured, self.measured.gauges.read(outputs)
        if not self.is_likelihood:
            return misfit(self.objective, measured, picked)
        values = self.unknowns.values(unit)
        transform = self.transform(values)
        covariance = self.covariance(values, jnp.asarray(measured.values))
        density = covariance.log_density(measured.residuals(transform, picked))
        log_slopes = jnp.log(transform.slope(measured.values))
        return -density - jnp.sum(log_slopes * measured.known) - self.unknowns.log_prior(unit)


class Problem(eqx.Module):
    """Both halves as one function, for samplers."""

    response: Response
    misfit: Misfit

    def log_density(self, position: Float[Array, " free"]) -> Float[Array, ""]:
        """Of the logits of a point."""
        unit = jax.nn.sigmoid(position)
        values = self.misfit.unknowns.values(unit)
        outputs = self.response(values.params, values.multipliers)
        return log_jacobian(position) - self.misfit(unit, outputs) + self.log_support(values.params)

    def log_support(self, params: Array) -> Float[Array, ""]:
        """A prior that keeps a sampler to where the emulator has runs."""
        return traits(self.response.emulator).support.log_within(params, jnp)


def log_jacobian(position: Float[Array, " free"]) -> Float[Array, ""]:
    """The log-determinant of the map from logits to the box."""
    return jnp.sum(jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position))


def _respond(response: Response, params: Array, multipliers: Array) -> tuple[Array, Any]:
    return jax.vjp(response.__call__, params, multipliers)


def _score(misfit: Misfit, unit: Array, outputs: Array) -> tuple[Array, tuple[Array, Array]]:
    return jax.value_and_grad(misfit.__call__, (0, 1))(unit, outputs)


@partial(quick_jit, level=None)
def _pull_back(pullback: Any, by_outputs: Array) -> tuple[Array, Array]:
    return pullback(by_outputs)


def _respond_to_each(response: Response, params: Array, multipliers: Array) -> Array:
    return jax.vmap(response.__call__, (0, None))(params, multipliers)


def _is_differenced(problem: Problem) -> bool:
    """The gradient through equations takes longer to compile than a search by differences takes."""
    response = problem.response
    return (
        isinstance(response.emulator.prior, ODEPrior)
        and response.surrogate is None
        and response.storms is None
        and len(problem.misfit.unknowns.free_params) <= _MOST_DIFFERENCED
    )


class Evaluator:
    """The compiled halves of a problem, joined on the host. `loss` needs `slopes`."""

    def __init__(self, problem: Problem, slopes: bool = True) -> None:
        self.response, self.misfit = problem.response, problem.misfit
        self.unknowns, self.measured = problem.misfit.unknowns, problem.misfit.measured
        self._differenced = _is_differenced(problem)
        self._nudged = len(self.unknowns.free_params) if slopes else 0
        if self._differenced:
            self._respond = bound(_respond_to_each, self.response.lean(), level=1)
        else:
            self._respond = bound(_respond, self.response.lean())
        self._score = bound(_score, self.misfit)

    def outputs(self, values: Inferred) -> Float[np.ndarray, "events N p"]:
        if not self._differenced:
            return np.asarray(self._respond(values.params, values.multipliers)[0])
        copies = np.tile(values.params, (1 + self._nudged, 1))  # so that one program does all
        return np.asarray(self._respond(copies, values.multipliers))[0]

    def picked(self, values: Inferred) -> Float[np.ndarray, "M p"]:
        return self.measured.gauges.read(self.outputs(values))

    def loss(self, unit: Float[np.ndarray, " free"]) -> tuple[float, Float[np.ndarray, " free"]]:
        """With its gradient. The loss is infinite where either is not finite."""
        loss, slope = (self._by_differences if self._differenced else self._by_pullback)(unit)
        return (loss, slope) if np.isfinite(loss + slope.sum()) else (np.inf, np.zeros_like(unit))

    def _by_pullback(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        values = self.unknowns.values(unit)
        outputs, pullback = self._respond(values.params, values.multipliers)
        loss, (slope, by_outputs) = self._score(unit, outputs)
        through = map(np.asarray, _pull_back(pullback, by_outputs))
        return float(loss), np.asarray(slope) + self.unknowns.pulled_back(unit, *through)

    def _by_differences(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the outputs, not of the loss, so that their error hardly moves the optimum."""
        inward = np.where(unit < 0.5, _NUDGE, -_NUDGE)
        points = [unit, *(unit + np.diag(inward))[: self._nudged]]
        values = [self.unknowns.values(point) for point in points]
        params = np.array([each.params for each in values])
        outputs = np.asarray(self._respond(params, values[0].multipliers))
        loss, (slope, by_outputs) = self._score(unit, outputs[0])
        changes = np.zeros_like(unit)
        with np.errstate(invalid="ignore", over="ignore"):
            changes[: self._nudged] = np.tensordot(
                outputs[1:] - outputs[0], np.asarray(by_outputs), 3
            )
            return float(loss), np.asarray(slope) + changes / inward
