"""Runs that were added after the networks had learnt, as `refine` adds them for each event.

Their misses are a term at the output, coupled through the parameters and the recent forcing. So
the emulator repeats those runs, and is nearly exact around them, with no further training.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._conditioning import SHARPNESS

NUGGET = 1e-4
_RATE = 0.4  # low, since most of a miss belongs to the forcing, and holds for all parameters
# A part of the coupling is short-ranged, so that two similar storms may have different misses.
_ROUGH_SHARE, _ROUGH_SHARPNESS = 0.2, 64 * SHARPNESS


class AddedRuns(eqx.Module):
    """Absent runs fill up to a round number, so that a further few compile nothing anew."""

    units: Float[Array, "m d"]
    histories: Float[Array, "N m means"]
    covectors: Float[Array, "N m p"]
    present: Bool[Array, "N m p"]

    def coupling(
        self, unit: Float[Array, " d"], history: Float[Array, "T 1 means"], index: Array
    ) -> Float[Array, "T m"]:
        near = 1 / (1 + _RATE * jnp.mean((unit[None] - self.units) ** 2, axis=1))
        apart = jnp.sum((history - self.histories.take(index, axis=0, mode="clip")) ** 2, axis=2)
        alike = (1 - _ROUGH_SHARE) * jnp.exp(-SHARPNESS * apart)
        alike += _ROUGH_SHARE * jnp.exp(-_ROUGH_SHARPNESS * apart)
        return near[None] * alike * (index < len(self.histories))[:, None]

    def __call__(
        self, unit: Array, history: Array, index: Int[Array, " T"]
    ) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
        """What they add, and the share of the variance that the nearest of them leaves."""
        coupling = self.coupling(unit, history, index)[..., None]
        covectors, present = (x.take(index, 0, mode="clip") for x in (self.covectors, self.present))
        known = jnp.max(coupling**4 * present, axis=1)  # squared once more, to be cautious
        return jnp.sum(coupling * covectors, axis=1), 1 - (1 - NUGGET) * known
