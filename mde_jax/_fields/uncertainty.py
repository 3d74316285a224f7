"""A field's predictive uncertainty, with errors that are correlated in time and between places."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import matmul, safe_sqrt, weighted_sum
from .._interface import Correlation, Predictor, Query, Uncertainty, limited, part_of, run_method
from .._output_gp import fading
from .._uncertainty import correlated_covariance, correlated_draw
from .read_out import ReadOut, sliced

# Under one forcing nothing measures how well the read-out follows a change of it.
_GUESSED_RESPONSE = 0.15


def selected_correlation(correlation: Correlation, columns: np.ndarray) -> Correlation:
    loadings = jax.device_put(np.asarray(correlation.loadings)[:, columns])
    return replace(sliced(correlation, columns, "remainder", "memory"), loadings=loadings)


@final
class MixtureUncertainty(Uncertainty):
    """Under the design's forcing, or none: `scale` times a power of the relative deviation."""

    scale: Float[Array, "N p"]
    correlation: Correlation
    power: float = eqx.field(static=True)

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        relative = predictor.method.posterior_std(predictor.inputs, *query)
        return predictor.mean(query.params, None), self.scale * relative**self.power

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        return correlated_draw(predictor, query, key)

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        return correlated_covariance(predictor, query)

    def correlation_over(self, length: int) -> Correlation:
        return self.correlation

    def selected(self, columns: np.ndarray) -> "MixtureUncertainty":
        correlation = selected_correlation(self.correlation, columns)
        return replace(sliced(self, columns, "scale"), correlation=correlation)


def own_terms(xp: Any, mean: Any, level: Any) -> list[Any]:
    """What a read-out's own variance grows with; time is the last axis but one. `xp` is a NumPy."""
    held = xp.concatenate([mean[..., :1, :], mean, mean[..., -1:, :]], axis=-2)
    changes = xp.diff(held, axis=-2) ** 2
    return [xp.ones_like(mean), (mean - level) ** 2, changes[..., 1:, :] + changes[..., :-1, :]]


def _independent(length: int, memory: Float[Array, " p"]) -> Correlation:
    ones = jnp.ones((length, len(memory)), memory.dtype)
    return Correlation(ones[..., None][..., :0], ones, memory)


@final
class ReadOutUncertainty(Uncertainty):
    """Under any forcing: what the read-out leaves out, and what it passes on from its pilots.

    Attributes:
        level, factors: the first is a sum of `own_terms`.
        passed_on: the factors on the pilots' variances.
        patterns: in space, of errors over their deviations. Each wanders with its `pattern_memory`.
        memory: the correlation time of each output's error.
    """

    pilots: Uncertainty
    level: Float[Array, " p"]
    factors: Float[Array, "3 p"]
    passed_on: Float[Array, "m p"]
    patterns: Float[Array, "rank p"]
    pattern_memory: Float[Array, " rank"]
    memory: Float[Array, " p"]

    def left_out(self, mean: Float[Array, "T p"]) -> Float[Array, "T p"]:
        return weighted_sum(self.factors[:, None] ** 2, own_terms(jnp, mean, self.level[None]))

    def from_pilots(self, predictor: Predictor, query: Query) -> Float[Array, "T p"]:
        read_out = part_of(predictor.method, ReadOut)
        assert read_out is not None
        std = Predictor(predictor.inputs, read_out.pilots, self.pilots).predict(*query)[1]
        return matmul(std**2, self.passed_on**2)

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        trace = run_method(predictor.method, predictor.inputs, query.params, query.forcing)
        mean = limited(predictor.limits, trace.mean, query.forcing)
        variance = self.left_out(mean) + self.from_pilots(predictor, query)
        return mean, safe_sqrt(trace.unexplained * variance)

    def _remainder(self) -> Float[Array, "1 p"]:
        return safe_sqrt(1 - jnp.sum(self.patterns**2, axis=0, keepdims=True))

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        (mean, std), inputs = predictor.predict(*query), predictor.inputs
        steps, (first, second) = (
            inputs.at(inputs.steps, jnp.arange(len(mean))),
            jax.random.split(key),
        )
        shared = _independent(len(mean), self.pattern_memory).sample(first, steps)
        own = _independent(len(mean), self.memory).sample(second, steps)
        scores = matmul(shared, self.patterns) + self._remainder() * own
        return limited(predictor.limits, mean + std * scores, query.forcing)

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        std, inputs = predictor.predict(*query)[1], predictor.inputs
        steps = inputs.at(inputs.steps, jnp.arange(len(std)))
        own = replace(_independent(len(std), self.memory), remainder=self._remainder() + 0 * std)
        gaps = jnp.abs(jnp.cumsum(steps)[:, None] - jnp.cumsum(steps)[None])
        pairs = zip(self.pattern_memory, self.patterns, strict=True)
        shared = sum(jnp.kron(jnp.exp(-gaps / time), jnp.outer(x, x)) for time, x in pairs)
        return (own.matrix(steps) + shared) * jnp.outer(std, std)

    def correlation_over(self, length: int) -> Correlation:
        return _independent(length, self.memory)

    def selected(self, columns: np.ndarray) -> "ReadOutUncertainty":
        return sliced(self, columns, "level", "factors", "passed_on", "patterns", "memory")


@final
class FieldBlendUncertainty(Uncertainty):
    """After runs under one forcing: `design` near it, and `forced` as a query's leaves it."""

    design: MixtureUncertainty
    forced: ReadOutUncertainty

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        as_designed = query._replace(forcing=None)
        usual, usual_std = self.design.predict(predictor, as_designed)
        if query.forcing is None:
            return usual, usual_std
        inputs, index = predictor.inputs, jnp.arange(len(query.forcing))
        mean, history = predictor.mean(*query[:2]), inputs.history(query.forcing)[:, None]
        kept = fading(inputs, inputs.histories(), history, index) ** 2
        passed_on = self.forced.from_pilots(predictor, query)
        passed_on -= kept * inputs.at(self.forced.from_pilots(predictor, as_designed), index)
        variance = inputs.at(usual_std, index) ** 2 + jnp.maximum(passed_on, 0)
        variance += (_GUESSED_RESPONSE * (mean - inputs.at(usual, index))) ** 2
        return mean, safe_sqrt(variance + (1 - kept) * self.forced.left_out(mean))

    def _for(self, length: int) -> MixtureUncertainty | ReadOutUncertainty:
        return self.design if length == len(self.design.scale) else self.forced

    def _of(self, query: Query) -> MixtureUncertainty | ReadOutUncertainty:
        return self.design if query.forcing is None else self._for(len(query.forcing))

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        return self._of(query).sample(predictor, query, key)

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        return self._of(query).covariance(predictor, query)

    def correlation_over(self, length: int) -> Correlation:
        return self._for(length).correlation_over(length)

    def selected(self, columns: np.ndarray) -> "FieldBlendUncertainty":
        return FieldBlendUncertainty(self.design.selected(columns), self.forced.selected(columns))
