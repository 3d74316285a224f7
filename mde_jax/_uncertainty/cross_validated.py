"""Draws and covariances from a standard deviation and a correlation, both cross-validated."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._interface import Correlation, Predictor, Query, Uncertainty, limited


class CrossValidated(Uncertainty):
    @abc.abstractmethod
    def correlation_over(self, length: int) -> Correlation: ...

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        return correlated_draw(predictor, query, key)

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        return correlated_covariance(predictor, query)


def _in_time(predictor: Predictor, length: int) -> tuple[Correlation, Float[Array, " T"]]:
    correlation = predictor.uncertainty.correlation_over(length)
    assert correlation is not None
    return correlation, predictor.inputs.at(predictor.inputs.steps, jnp.arange(length))


def correlated_draw(predictor: Predictor, query: Query, key: PRNGKeyArray) -> Float[Array, "T p"]:
    mean, std = predictor.predict(*query)
    correlation, steps = _in_time(predictor, len(mean))
    return limited(predictor.limits, mean + std * correlation.sample(key, steps), query.forcing)


def correlated_covariance(predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
    std = predictor.predict(*query)[1]
    correlation, steps = _in_time(predictor, len(std))
    return correlation.matrix(steps) * jnp.outer(std, std)
