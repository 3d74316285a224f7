"""Gaussian processes on transformed outputs, which may also be shifted in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import matmul, weighted_sum
from .grouped import GroupedGP
from .transforms import OutputTransform

MARGIN = 3  # steps added at each end of a shifted series


def resample(series: Float[Array, "M p"], places: Float[Array, " N"]) -> Float[Array, "N p"]:
    """Catmull-Rom interpolation, whose slope is continuous; constant past the ends."""
    places = jnp.clip(places, 1, len(series) - 2)
    index = jnp.clip(places.astype(jnp.int32), 1, len(series) - 3)
    share = (places - index)[:, None]
    layout = jax.lax.GatherDimensionNumbers((1, 2), (), (0,))
    near = jax.lax.gather(
        series, index[:, None] - 1, layout, (4, series.shape[1]), mode="promise_in_bounds"
    )
    a, b, c, d = jnp.moveaxis(near, 1, 0)
    return b + share / 2 * (
        c - a + share * (2 * a - 5 * b + 4 * c - d + share * (3 * (b - c) + d - a))
    )


def shifted_places(shift: Float[Array, " N"]) -> Float[Array, " N"]:
    return jnp.arange(len(shift), dtype=shift.dtype) + MARGIN - shift


class TransformedGP(eqx.Module):
    """A weighted mean of `terms`, which model the outputs or a mechanism's residuals.

    `shifts` gives each step's delay, in steps, for a unit of each parameter.
    """

    transform: OutputTransform
    shifts: Float[Array, "d N"] | None
    centre: Float[Array, "M p"]
    spread: Float[Array, " p"]
    terms: tuple[GroupedGP, ...]
    weights: Float[Array, " terms"]
    on_residuals: bool = eqx.field(static=True)

    def _in_time(self, unit: Array, series: Float[Array, "M p"]) -> Float[Array, "N p"]:
        if self.shifts is None:
            return series
        return resample(series, shifted_places(matmul(unit, self.shifts)))

    def _blend(self, parts: list[Array]) -> Float[Array, "M p"]:
        return weighted_sum(self.weights, parts) * self.spread[None]

    def _transformed(self, unit: Array) -> Float[Array, "N p"]:
        anomaly = self._blend([term.mean(unit) for term in self.terms])
        return self._in_time(unit, self.centre + anomaly)

    def mean(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        return self.transform.backward(self._transformed(unit))

    def term_means(self, unit: Float[Array, " d"]) -> list[Float[Array, "N p"]]:
        """The mean as each term alone would have it."""
        each = (self.centre + term.mean(unit) * self.spread[None] for term in self.terms)
        return [self.transform.backward(self._in_time(unit, series)) for series in each]

    def std(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        tiny = 1e-16
        std = self._blend([jnp.sqrt(term.variance(unit) + tiny) for term in self.terms])
        std, centre = jnp.abs(self._in_time(unit, std)), self._transformed(unit)
        # A slope taken a little above the mean does not vanish where a root passes zero.
        return jnp.abs(jax.jvp(self.transform.backward, (centre + std / 2,), (std,))[1])
