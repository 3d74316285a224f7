"""The exact posterior of the paper's emulator, which `condition` reports as its uncertainty."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._interface import DesignInputs, Predictor, Query, Uncertainty
from .beyond import lengthened
from .mechanistic import Mechanistic
from .variance import VarianceTable, query_covariance, whole_tables


@final
class ExactPosterior(Uncertainty):
    """It holds if the prior and its noise are right. No held-out run has checked that."""

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        mean = predictor.mean(query.params, query.forcing)
        return mean, predictor.method.posterior_std(predictor.inputs, *query)

    def sample(self, predictor: Predictor, query: Query, key: PRNGKeyArray) -> Array:
        """By Matheron's rule: the mean, plus the error that it makes on a draw of the prior."""
        method = _mechanistic(predictor)
        system = method.system.prior, method.system.plan, predictor.inputs
        drawn, conditioning = method.conditioning.drawn(*system, key, query.params, query.forcing)
        twin = dataclasses.replace(method, conditioning=conditioning)
        error = drawn - twin.mean(predictor.inputs, query.params, query.forcing)
        return predictor.mean(query.params, query.forcing) + error

    def covariance(self, predictor: Predictor, query: Query) -> Float[Array, "Tp Tp"]:
        method, forcing = _mechanistic(predictor), query.forcing
        _, length, outputs = method.conditioning.present.shape
        asked = length if forcing is None else len(forcing)
        # The design, with nothing observed at the query's further steps.
        longer = max(length, asked)
        inputs = lengthened(predictor.inputs, longer)
        present = jnp.pad(method.conditioning.present, [(0, 0), (0, longer - length), (0, 0)])
        stack = eqx.tree_at(lambda each: each.conditioning.present, method, present).stack(inputs)
        rows = None if forcing is None else inputs.at(forcing, jnp.arange(longer))
        side = asked * outputs
        return query_covariance(stack, query.params, rows)[:side, :side]

    def correlation_over(self, length: int) -> None:
        return None


def _mechanistic(predictor: Predictor) -> Mechanistic:
    assert isinstance(predictor.method, Mechanistic)
    return predictor.method


@eqx.filter_jit
def variance_tables(method: Mechanistic, inputs: DesignInputs) -> VarianceTable | None:
    """None for a record too long to hold them all."""
    stack = method.stack(inputs)
    return whole_tables(stack) if stack.segments == 1 else None
