"""The predictive standard deviation under a forcing that the runs did not have."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import safe_sqrt, solve_diagonal, weighted_sum
from .._interface import Correlation, Predictor, Query, Trace, limited, run_method
from .._output_gp import fading
from .cross_validated import CrossValidated
from .design_forcing import DesignUncertainty


def lingering(series: Float[Array, "T p"], decay: Float[Array, "T 1"]) -> Float[Array, "T p"]:
    """The square, and its running mean: an error of timing shows after the peak."""
    decay = jnp.broadcast_to(decay, series.shape)
    return series**2 + solve_diagonal(decay, (1 - decay) * series**2, 0 * series[0])


@final
class ForcedUncertainty(CrossValidated):
    """The error under any forcing. Its variance is a sum of terms, with these factors.

    Attributes:
        base: of a constant.
        relative: of the output's distance from its usual `level`.
        abrupt: of its change in a step.
        ensemble: of the spread between the networks.
        extrapolating: of the extrapolation distance, times `size` and the distance from `level`.
        correlation_time: no factor, but that of the error in time.
    """

    level: Float[Array, " p"]
    size: Float[Array, " p"]
    base: Float[Array, " p"]
    relative: Float[Array, " p"]
    abrupt: Float[Array, " p"]
    ensemble: Float[Array, " p"]
    extrapolating: Float[Array, " p"]
    correlation_time: Float[Array, " p"]

    def terms(self, mean: Array, spread: Array, decay: Float[Array, "T memories"]) -> list[Array]:
        """What `base`, `relative`, `abrupt` and `ensemble` multiply, squared."""
        change = jnp.diff(mean, axis=0, prepend=mean[:1])
        quick = decay[:, :1]
        away = lingering(mean - self.level[None], decay[:, 1:2])
        return [jnp.ones_like(mean), away, lingering(change, quick), lingering(spread, quick)]

    def variances(self, predictor: Predictor, query: Query) -> tuple[Trace, Array, Array]:
        """The run, its variance within the training range, and what extrapolation adds."""
        inputs, forcing = predictor.inputs, query.forcing
        assert forcing is not None
        trace = run_method(predictor.method, inputs, query.params, forcing)
        trace = trace._replace(mean=limited(predictor.limits, trace.mean, forcing))
        decay = inputs.at(inputs.decay, jnp.arange(len(forcing)))
        terms = self.terms(trace.mean, trace.spread, decay)
        factors = jnp.stack([self.base, self.relative, self.abrupt, self.ensemble])
        distance = inputs.extrapolation(forcing).max(axis=1, keepdims=True)
        beyond = self.extrapolating[None] ** 2 * lingering(distance, decay[:, 1:2])
        beyond *= self.size[None] ** 2 + terms[1]
        return trace, weighted_sum(factors[:, None] ** 2, terms), beyond

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        trace, within, beyond = self.variances(predictor, query)
        return trace.mean, safe_sqrt(trace.unexplained * (within + beyond))

    def correlation_over(self, length: int) -> Correlation:
        ones = jnp.ones((length, len(self.level)), self.level.dtype)
        return Correlation(ones[..., None][..., :0], ones, self.correlation_time)


@final
class SharedForcingUncertainty(CrossValidated):
    """After runs under one forcing: `design` near it, and `forced` as a query's leaves it.

    Attributes:
        response: the relative error of the change that a small change of the forcing makes.
    """

    design: DesignUncertainty
    forced: ForcedUncertainty
    response: Float[Array, " p"]

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        usual, usual_std = self.design.predict(predictor, query._replace(forcing=None))
        if query.forcing is None:
            return usual, usual_std
        inputs = predictor.inputs
        index = jnp.arange(len(query.forcing))
        trace, within, beyond = self.forced.variances(predictor, query)
        at_design = inputs.at(usual_std, index) ** 2
        change = trace.mean - inputs.at(usual, index)
        moved = lingering(change, inputs.at(inputs.decay, index)[:, 1:2])
        near = at_design + self.response[None] ** 2 * moved
        far = jnp.maximum(within + jnp.mean(usual_std**2, axis=0)[None], at_design)
        history = inputs.history(query.forcing)[:, None]
        kept = fading(inputs, inputs.histories(), history, index) ** 2
        return trace.mean, safe_sqrt(kept * near + (1 - kept) * far + beyond)

    def correlation_over(self, length: int) -> Correlation:
        own = self.design if length == len(self.design.scale) else self.forced
        return own.correlation_over(length)
