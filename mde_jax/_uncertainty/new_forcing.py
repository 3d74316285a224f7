"""The predictive standard deviation under a forcing that the runs did not have."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import safe_sqrt, solve_diagonal, weighted_sum
from .._interface import Correlation, Predictor, Query, Trace, limited, run_method
from .._output_gp import fading
from .cross_validated import CrossValidated
from .design_forcing import DesignUncertainty

ENSEMBLE_SHARE = 0.4  # of the variance, that follows the networks' spread
_LEFT_IN_THE_MEAN = 0.25  # of the variance between five independent networks
_SATURATING = 0.15  # of an output's distance beyond the runs, since all networks level off alike
_WIDEST, _MOST_DRIFTS = 100.0, 8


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
        growth: past the `checked` steps, the error grows as this power of the time.
        output_range: the least and the most of each output in the runs.
    """

    level: Float[Array, " p"]
    size: Float[Array, " p"]
    base: Float[Array, " p"]
    relative: Float[Array, " p"]
    abrupt: Float[Array, " p"]
    ensemble: Float[Array, " p"]
    extrapolating: Float[Array, " p"]
    correlation_time: Float[Array, " p"]
    growth: Float[Array, " p"] | None = None
    checked: int | None = eqx.field(default=None, static=True)
    output_range: Float[Array, "2 p"] | None = None

    def _ages(self, length: int) -> Float[Array, "T 1"]:
        """The time over that which was checked, and at least 1."""
        steps = jnp.arange(1, length + 1, dtype=self.level.dtype)
        return jnp.maximum(steps / (self.checked or length), 1)[:, None]

    def widening(self, length: int) -> Float[Array, "T p"]:
        """The factor on the variance at each step."""
        if self.growth is None or self.checked is None or length <= self.checked:
            return jnp.ones((length, len(self.level)), self.level.dtype)
        return jnp.minimum(self._ages(length) ** self.growth[None], _WIDEST) ** 2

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
        within = weighted_sum(factors[:, None] ** 2, terms)
        if self.checked is not None and len(forcing) > self.checked:
            steady = weighted_sum(factors[:3, None] ** 2, terms[:3]) / (1 - ENSEMBLE_SHARE)
            # Networks that drift apart do so independently, and their mean errs far less.
            averaged = (1 - _LEFT_IN_THE_MEAN) * (1 - self._ages(len(forcing)) ** -2)
            within -= averaged * jnp.maximum(within - steady, 0)
            # What is left of their spread tells of the same drift, so the larger one counts.
            widening = self.widening(len(forcing))
            grown = jnp.maximum(widening * steady, within) - within
            beyond += jnp.minimum(grown, (widening - 1) * steady)
            # A drift also moves the level of calm periods, whose own errors are small.
            beyond += (widening - 1) * (self.relative * self.size)[None] ** 2
        return trace, within, jnp.maximum(beyond, self._strayed(trace) - within)

    def _strayed(self, trace: Trace) -> Array | float:
        """The least variance once an output has left the runs' range.

        From then on the networks share their bias, so the truth is as far off as one from another.
        """
        if self.output_range is None:
            return 0.0
        least, most = self.output_range[:, None]
        excess = jnp.maximum(jnp.maximum(least - trace.mean, trace.mean - most), 0)
        since = jax.lax.cummax(jnp.minimum((excess / self.size[None]).max(axis=1), 1))[:, None]
        return 2 * (since * trace.spread) ** 2 + (_SATURATING * excess) ** 2

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        trace, within, beyond = self.variances(predictor, query)
        return trace.mean, safe_sqrt(trace.unexplained * (within + beyond))

    def correlation_over(self, length: int) -> Correlation:
        """What grows with the time is a drift, which keeps its sign."""
        own, outputs = 1 / self.widening(length), len(self.level)
        drifts = min(outputs, _MOST_DRIFTS) if length > (self.checked or length) else 0
        picked = jnp.arange(outputs)[:, None] % _MOST_DRIFTS == jnp.arange(drifts)[None]
        loadings = safe_sqrt(1 - own)[..., None] * picked[None]
        return Correlation(loadings, jnp.sqrt(own), self.correlation_time)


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
