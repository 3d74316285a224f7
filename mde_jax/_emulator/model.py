"""The conditioned model as pure functions of (parameters, forcing), with outputs (N, p)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import safe_sqrt, weighted_sum
from .._conditioning import (
    Inputs,
    Mechanism,
    Plan,
    Table,
    mean_outputs,
    query_covariance,
    query_variance,
)
from .._priors import AbstractPrior, Stores, respond
from .correction import Correction
from .error_bars import ErrorBars


class HeldOut(eqx.Module):
    """Each run as predicted without it."""

    mean: Float[np.ndarray, "n N p"]
    std: Float[np.ndarray, "n N p"]


class Model(eqx.Module):
    """A prior, corrected through its states, at its output, or by a weighted mean of both.

    A `forcing` of None is the design's own. `weights` has the mechanism's first, if there is
    one. With no `error_bars`, the uncertainty is the mechanism's exact posterior.
    `softness` is the width of the bend that keeps outputs positive.
    """

    inputs: Inputs
    prior: AbstractPrior | None = None
    plan: Plan | None = None
    stores: tuple[Stores, ...] = ()
    mechanism: Mechanism | None = None
    corrections: tuple[Correction, ...] = ()
    weights: Float[Array, " members"] | None = None
    error_bars: ErrorBars | None = None
    softness: Float[Array, " p"] | None = None

    @property
    def system(self) -> tuple[AbstractPrior, Plan, Inputs]:
        assert self.prior is not None and self.plan is not None
        return self.prior, self.plan, self.inputs

    def response(self, params: Array, forcing: Array | None) -> Float[Array, "N p"]:
        """The prior alone."""
        forcing = self.inputs.forcing if forcing is None else forcing
        if self.stores:
            return respond(self.stores, self.inputs.unit(params), forcing, self.inputs.steps)
        return mean_outputs(*self.system[:2], params, forcing, self.inputs.steps)

    def _blend(self, parts: list[Array]) -> Float[Array, "N p"]:
        return parts[0] if self.weights is None else weighted_sum(self.weights, parts)

    def _history(self, forcing: Array | None) -> Array | None:
        return self.inputs.history(forcing) if self.inputs.by_run and forcing is not None else None

    def _corrected(self, correction: Correction, params: Array, forcing: Array | None) -> Array:
        value = correction.mean(self.inputs.unit(params), self._history(forcing))
        if forcing is None or self.inputs.by_run:
            return value + self.response(params, forcing) if correction.on_prior else value
        # The correction belongs to the design's forcing, and fades as the query's departs.
        if not correction.on_prior:
            value -= self.response(params, None)
        return self.response(params, forcing) + self.inputs.familiarity(forcing)[:, None] * value

    def _kept_positive(self, outputs: Float[Array, "N p"]) -> Float[Array, "N p"]:
        if self.softness is None:
            return outputs
        width, size = self.softness[None], jnp.abs(outputs)
        # (y + sqrt(y^2 + w^2)) / 2, without its cancellation below zero.
        return (outputs + size) / 2 + width**2 / (jnp.hypot(size, width) + size) / 2

    def mean(self, params: Array, forcing: Array | None) -> Float[Array, "N p"]:
        parts = [self._corrected(each, params, forcing) for each in self.corrections]
        if self.mechanism is not None:
            parts.insert(0, self.mechanism.mean(*self.system, params, forcing))
        return self._kept_positive(self._blend(parts))

    def _own_std(self, params: Array, forcing: Array | None, tables: Table | None) -> Array:
        unit, history = self.inputs.unit(params), self._history(forcing)
        parts = [correction.std(unit, history) for correction in self.corrections]
        if self.mechanism is not None:
            stack = self.mechanism.stack(*self.system)
            parts.insert(0, safe_sqrt(query_variance(stack, tables, params, forcing)))
        return self._blend(parts)

    def predict(
        self, params: Array, forcing: Array | None, tables: Table | None = None
    ) -> tuple[Float[Array, "N p"], Float[Array, "N p"]]:
        mean, bars = self.mean(params, forcing), self.error_bars
        if bars is None:
            return mean, self._own_std(params, forcing, tables)
        if forcing is None or self.inputs.by_run:
            return mean, bars.calibrated(self._own_std(params, forcing, tables))
        std = bars.calibrated(self._own_std(params, None, tables))
        return mean, bars.widened(std, self.inputs, forcing, mean, mean - self.mean(params, None))

    def sample(
        self, params: Array, forcing: Array | None, tables: Table | None, key: PRNGKeyArray
    ) -> Float[Array, "N p"]:
        if self.error_bars is None:
            assert self.mechanism is not None
            deviation = self.mechanism.deviation(*self.system, key, params, forcing)
            return self.mean(params, forcing) + deviation
        mean, std = self.predict(params, forcing, tables)
        draw = mean + std * self.error_bars.correlation.sample(key, self.inputs.steps)
        return self._kept_positive(draw)

    def covariance(self, params: Array, forcing: Array | None) -> Float[Array, "Np Np"]:
        if self.error_bars is None:
            assert self.mechanism is not None
            return query_covariance(self.mechanism.stack(*self.system), params, forcing)
        std = self.predict(params, forcing)[1]
        return self.error_bars.correlation.matrix(self.inputs.steps) * jnp.outer(std, std)
