"""Output transforms, under which a simulator's response to its parameters may be smoother."""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._statistics import strict_directions

_PEDESTAL = 0.05  # of the typical value, so that a root or logarithm of zero is harmless
_LARGEST_LOGARITHM = 30.0
# Of an output's usual change in a step. Where some runs hardly move, increments do worse.
_MOST_REVERSAL, _LEAST_PACE = 0.1, 0.1
_SOFTNESS = 1e-3  # of the typical increment: the width over which one levels off at its least


class OutputTransform(eqx.Module):
    @abc.abstractmethod
    def forward(self, outputs: Float[Array, "N p"]) -> Float[Array, "N p"]: ...

    @abc.abstractmethod
    def backward(self, values: Float[Array, "N p"]) -> Float[Array, "N p"]: ...


@final
class PowerTransform(OutputTransform):
    """Outputs over their `size`; those marked `curved` are then raised to `power` (0: log)."""

    size: Float[Array, " p"]
    curved: Bool[Array, " p"]
    power: float = eqx.field(static=True)

    def forward(self, outputs: Float[Array, "N p"]) -> Float[Array, "N p"]:
        plain = outputs / self.size[None]
        if self.power == 1:
            return plain
        lifted = jnp.where(self.curved[None], plain + _PEDESTAL, 1)
        return jnp.where(
            self.curved[None], jnp.sqrt(lifted) if self.power else jnp.log(lifted), plain
        )

    def backward(self, values: Float[Array, "N p"]) -> Float[Array, "N p"]:
        if self.power != 1:
            lifted = values**2 if self.power else jnp.exp(jnp.minimum(values, _LARGEST_LOGARITHM))
            values = jnp.where(self.curved[None], lifted - _PEDESTAL, values)
        return values * self.size[None]


@final
class IncrementTransform(OutputTransform):
    """For nearly monotone outputs, the root of each step's increment. Others are only scaled.

    A run that levels off then has increments of zero, which nothing can overshoot.

    Attributes:
        directions: 1 for an output that rises, -1 for one that falls, else 0.
        least: at each step zero, or the increment of the run that goes back furthest there.
        size: the typical increment, or for another output its typical value.
    """

    directions: Float[Array, " p"]
    least: Float[Array, "N-1 p"]
    size: Float[Array, " p"]

    def forward(self, outputs: Float[Array, "N p"]) -> Float[Array, "N p"]:
        plain = outputs / self.size[None]
        increments = self.directions[None] * jnp.diff(plain, axis=0) - self.least
        roots = jnp.sqrt(jnp.maximum(increments, 0) + _PEDESTAL)
        # The first value adds to every later one, so it counts as its share of each.
        values = jnp.concatenate([plain[:1] / len(plain), roots])
        return jnp.where(self.directions[None] != 0, values, plain)

    def backward(self, values: Float[Array, "N p"]) -> Float[Array, "N p"]:
        excess = values[1:] * jnp.abs(values[1:]) - _PEDESTAL
        increments = (excess + jnp.hypot(excess, _SOFTNESS)) / 2 + self.least
        steps = jnp.concatenate([values[:1] * len(values), self.directions[None] * increments])
        summed = jnp.where(self.directions[None] != 0, jnp.cumsum(steps, axis=0), values)
        return summed * self.size[None]


def nearly_monotone(outputs: Float[np.ndarray, "n N p"]) -> Float[np.ndarray, " p"]:
    """1 for an output that rises in every run and hardly ever falls, -1 for the reverse, else 0.

    One that never turns back gets 0 too, since `Limits` hold it to its direction.
    """
    changes = np.ma.masked_invalid(np.diff(outputs, axis=1))
    directions = np.sign(changes.sum(axis=(0, 1)).filled(0))
    onward = changes * directions
    usual = abs(changes).mean(axis=(0, 1)).filled(0)
    reversal = np.maximum(-onward.min(axis=0).filled(0), 0).mean(axis=0)
    slowest = onward.mean(axis=1).min(axis=0).filled(0)
    is_steady = (reversal < _MOST_REVERSAL * usual) & (slowest > _LEAST_PACE * usual)
    return directions * is_steady * (strict_directions(outputs) == 0)


def increment_transform(
    outputs: Float[np.ndarray, "n N p"], directions: np.ndarray, size: np.ndarray
) -> IncrementTransform:
    """`size` is that of the outputs whose direction is 0."""
    increments = directions * np.diff(outputs, axis=1)
    typical = np.ma.masked_invalid(abs(increments)).mean(axis=(0, 1)).filled(0)
    size = np.where(typical > 0, typical, size)
    least = np.minimum(np.nan_to_num(increments).min(axis=0), 0) / size
    return IncrementTransform(*jax.device_put((directions, least, size)))
