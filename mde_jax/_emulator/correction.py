"""Output terms in the frame where they work best: outputs transformed, and time shifted."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._algebra import matmul, weighted_sum
from .output_term import OutputTerm

MARGIN = 3  # steps added at each end of a shifted series
PEDESTAL = 0.05  # of the typical output, so that a root or logarithm of zero is harmless
_LARGEST_LOGARITHM = 30.0


class Transform(eqx.Module):
    """Outputs over their `size`; those marked `curved` are then raised to `power` (0: log)."""

    size: Float[Array, " p"]
    curved: Bool[Array, " p"]
    power: float = eqx.field(static=True)

    def forward(self, outputs: Float[Array, "N p"]) -> Float[Array, "N p"]:
        plain = outputs / self.size[None]
        if self.power == 1:
            return plain
        lifted = jnp.where(self.curved[None], plain + PEDESTAL, 1)
        return jnp.where(
            self.curved[None], jnp.sqrt(lifted) if self.power else jnp.log(lifted), plain
        )

    def backward(self, values: Float[Array, "N p"]) -> Float[Array, "N p"]:
        if self.power != 1:
            lifted = values**2 if self.power else jnp.exp(jnp.minimum(values, _LARGEST_LOGARITHM))
            values = jnp.where(self.curved[None], lifted - PEDESTAL, values)
        return values * self.size[None]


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


class Correction(eqx.Module):
    """What the runs add to the prior, or, if not `on_prior`, the runs themselves.

    `shifts` gives each step's delay, in steps, for a unit of each parameter.
    """

    transform: Transform
    shifts: Float[Array, "d N"] | None
    centre: Float[Array, "M p"]
    spread: Float[Array, " p"]
    terms: tuple[OutputTerm, ...]
    weights: Float[Array, " terms"]
    on_prior: bool = eqx.field(static=True)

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

    def members(self, unit: Float[Array, " d"]) -> list[Float[Array, "N p"]]:
        """The mean as each term alone would have it."""
        each = (self.centre + term.mean(unit) * self.spread[None] for term in self.terms)
        return [self.transform.backward(self._in_time(unit, series)) for series in each]

    def std(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        tiny = 1e-16
        std = self._blend([jnp.sqrt(term.variance(unit) + tiny) for term in self.terms])
        std, centre = jnp.abs(self._in_time(unit, std)), self._transformed(unit)
        # A slope taken a little above the mean does not vanish where a root passes zero.
        return jnp.abs(jax.jvp(self.transform.backward, (centre + std / 2,), (std,))[1])
