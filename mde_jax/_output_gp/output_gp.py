"""Gaussian processes on the outputs. They are time-indexed, so they hold under one forcing."""

import abc
from typing import Any, NamedTuple, final

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra import safe_sqrt, weighted_sum
from .._interface import Chunk, DesignInputs, Method, Trace, forcing_kernel, run_method
from .._surrogates import CorrectedSurrogate, RadialSurrogate, Surrogate
from .transformed import TransformedGP

_CHUNK_LENGTH = 4096


class Fading(NamedTuple):
    """A series under the design's forcing, and that forcing's history if the query has another."""

    series: Float[Array, "N p"]
    histories: Array | None


def fading(
    inputs: DesignInputs, histories: Array, history: Float[Array, "T 1 means"], index: Array | None
) -> Float[Array, "T 1"]:
    """The forcing kernel between a query and the design. Past the design's end it dies away."""
    places = jnp.arange(len(history)) if index is None else index
    past = jnp.maximum(places + 1 - len(inputs.steps), 0).astype(history.dtype)
    alike = forcing_kernel(history, inputs.at(histories, index))
    return alike * inputs.decay[-1, 1] ** past[:, None]


class TimeIndexed(Method):
    """A series for each parameter set, which fades as a query's forcing leaves the design's."""

    @abc.abstractmethod
    def series(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]: ...

    @abc.abstractmethod
    def share(self, on_residuals: bool) -> Any:
        """The weight of what models a mechanism's residuals, or the outputs. None if none does."""

    @property
    def chunk_length(self) -> int:
        return _CHUNK_LENGTH

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> Fading:
        histories = None if as_designed else inputs.histories()
        return Fading(self.series(inputs.unit(params)), histories)

    def advance(self, inputs: DesignInputs, state: Fading, chunk: Chunk) -> tuple[Fading, Trace]:
        series = inputs.at(state.series, chunk.index)
        if state.histories is not None:
            series *= fading(inputs, state.histories, chunk.history, chunk.index)
        return state, Trace(series)

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        if forcing is None:
            return self.series(inputs.unit(params))
        return run_method(self, inputs, params, forcing).mean


@final
class OutputGP(TimeIndexed):
    """A weighted sum of processes.

    Attributes:
        mean_function: of the members that model residuals. It is the recurrent networks' response
            to the design's forcing, distilled. A given prior is added by the blend instead.
    """

    members: tuple[TransformedGP, ...]
    weights: Float[Array, " members"]
    mean_function: RadialSurrogate | None = None

    def share(self, on_residuals: bool) -> Any:
        pairs = zip(self.weights, self.members, strict=True)
        weights = [weight for weight, each in pairs if each.on_residuals == on_residuals]
        return sum(weights) if weights else None

    def series(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        total = weighted_sum(self.weights, [each.mean(unit) for each in self.members])
        if self.mean_function is None or (share := self.share(on_residuals=True)) is None:
            return total
        return total + share * self.mean_function(unit)

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Float[Array, "N p"]:
        unit = inputs.unit(params)
        return weighted_sum(self.weights, [each.std(unit) for each in self.members])

    def member_spread(self, inputs: DesignInputs, params: Array) -> Float[Array, "N p"]:
        unit = inputs.unit(params)
        weights, means = [], []
        for weight, each in zip(self.weights, self.members, strict=True):
            base = 0.0
            if each.on_residuals and self.mean_function is not None:
                base = self.mean_function(unit)
            weights.extend(weight * each.weights)
            means += [base + mean for mean in each.term_means(unit)]
        centre = weighted_sum(weights, means)
        return safe_sqrt(weighted_sum(weights, [(mean - centre) ** 2 for mean in means]))


@final
class DistilledGP(TimeIndexed):
    """An `OutputGP` whose mean comes from a fast `surrogate`."""

    exact: OutputGP
    surrogate: Surrogate

    @property
    def corrected_runs(self) -> int:
        """How many added runs the surrogate was made to pass through."""
        surrogate = self.surrogate
        return len(surrogate.correction.weights) if isinstance(surrogate, CorrectedSurrogate) else 0

    def share(self, on_residuals: bool) -> Any:
        return self.exact.share(on_residuals)

    def series(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        return self.surrogate(unit)

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Float[Array, "N p"]:
        return self.exact.posterior_std(inputs, params, forcing, tables)

    def member_spread(self, inputs: DesignInputs, params: Array) -> Float[Array, "N p"]:
        return self.exact.member_spread(inputs, params)
