"""The predictive standard deviation under the forcing that all runs share, or under none."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import safe_sqrt
from .._interface import Correlation, Predictor, Query, part_of
from .._output_gp import DistilledGP
from .cross_validated import CrossValidated

_BLUR = (1, 3, 6, 9, 10, 9, 6, 3, 1)


class Scatter(eqx.Module):
    """How the runs of a stochastic simulator differ at the same inputs, by time and by size."""

    size: Float[Array, "N p"]
    pedestal: Float[Array, " p"]
    power: Float[Array, " p"]

    def __call__(self, mean: Float[Array, "N p"]) -> Float[Array, "N p"]:
        return self.size * jnp.hypot(mean, self.pedestal[None]) ** self.power[None]


@final
class DesignUncertainty(CrossValidated):
    """The error is `scale` times the posterior's own standard deviation, plus `floor`.

    Attributes:
        ensemble: the factor on the spread between the blend's members, which adds in squares.
        pedestals, powers: the error grows with the output's size and slope nearby, since a peak or
            a front errs most wherever the parameters have moved it to.
        peak_inflation: a further share, where a run is near its own highest value.
        scatter: of a stochastic simulator.
        surrogate_error: what a distilled surrogate adds. That is little beside the error at a
            sharp front, but may be most of it where the output is flat.
    """

    scale: Float[Array, "N p"]
    floor: Float[Array, " p"]
    ensemble: Float[Array, " p"]
    pedestals: Float[Array, "2 p"]
    powers: Float[Array, "2 p"]
    peak_inflation: Float[Array, " p"]
    scatter: Scatter | None
    correlation: Correlation
    surrogate_error: Float[Array, "N p"]

    def __call__(self, mean: Array, std: Array, spread: Any) -> Float[Array, "N p"]:
        between = nearby(jnp, jnp.broadcast_to(spread, mean.shape) ** 2)
        std = safe_sqrt(std**2 + self.ensemble[None] ** 2 * between) + self.floor[None]
        std *= jnp.prod(prominence(jnp, mean, self.pedestals) ** self.powers[:, None], axis=0)
        std *= 1 + self.peak_inflation[None] * height(jnp, mean)
        if self.scatter is not None:
            std = jnp.hypot(std, self.scatter(mean))
        return jnp.hypot(self.scale * std, self.surrogate_error)

    def predict(self, predictor: Predictor, query: Query) -> tuple[Array, Array]:
        method, inputs = predictor.method, predictor.inputs
        mean = predictor.mean(query.params, None)
        std = method.posterior_std(inputs, *query)
        std = self(mean, std, method.member_spread(inputs, query.params))
        distilled = part_of(method, DistilledGP)
        if distilled is not None and distilled.corrected_runs:
            # Its error is none at the added runs and grows away from them, so it is looked up.
            unit = inputs.unit(query.params)
            std = jnp.hypot(std, distilled.series(unit) - distilled.exact.series(unit))
        return mean, std

    def correlation_over(self, length: int) -> Correlation:
        return self.correlation


def nearby(xp: Any, series: Any) -> Any:
    """The mean of `series`, `(N, p)`, over a few steps each way. `xp` is NumPy or JAX's."""
    reach = len(_BLUR) // 2
    held = xp.concatenate(
        [xp.repeat(series[:1], reach, 0), series, xp.repeat(series[-1:], reach, 0)]
    )
    return sum(x / sum(_BLUR) * held[k : k + len(series)] for k, x in enumerate(_BLUR))


def prominence(xp: Any, mean: Any, pedestals: Any) -> Any:
    """The size and the slope of `mean`, `(N, p)`, each at least 1."""
    held = xp.concatenate([mean[:1], mean, mean[-1:]])
    slope = (held[2:] - held[:-2]) ** 2
    squares = xp.stack([mean**2, nearby(xp, slope)])
    return xp.sqrt(1 + squares / pedestals[:, None] ** 2)


def height(xp: Any, mean: Any) -> Any:
    """Near 1 around a run's highest value, and near 0 in the lower half of its range."""
    above = mean - mean.min(axis=0, keepdims=True)
    span = above.max(axis=0, keepdims=True)
    return xp.sqrt(nearby(xp, (above / xp.where(span > 0, span, 1)) ** 8) + 1e-12)
