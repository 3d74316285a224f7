"""What an output can never do: leave its limits, or turn back."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _soft_floor(value: Array, width: Array) -> Array:
    """(y + sqrt(y^2 + w^2)) / 2, without its cancellation below zero."""
    size = jnp.abs(value)
    return (value + size) / 2 + width**2 / (jnp.hypot(size, width) + size) / 2


class Limits(eqx.Module):
    """An open end is infinite. `softness` is the width of the rounding at a limit.

    Attributes:
        directions: 1 for an output that never falls, -1 for one that never rises, else 0.
        lasting: the same, for those that keep to it under any forcing.
    """

    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    softness: Float[Array, " p"]
    directions: tuple[int, ...] = eqx.field(static=True)
    lasting: tuple[int, ...] = eqx.field(static=True)

    def start(self) -> Float[Array, " p"]:
        return jnp.full_like(self.lower, -jnp.inf)

    def __call__(
        self, outputs: Float[Array, "T p"], record: Array, as_designed: bool
    ) -> tuple[Float[Array, " p"], Float[Array, "T p"]]:
        """`record` is the furthest that each output has gone in its direction."""
        signs = np.array([self.directions if as_designed else self.lasting], outputs.dtype)
        if signs.any():
            records = jnp.maximum(jax.lax.cummax(outputs * signs), record[None])
            record, outputs = records[-1], jnp.where(signs != 0, signs * records, outputs)
        for sign, limit in ((1, self.lower[None]), (-1, self.upper[None])):
            edge = jnp.where(jnp.isfinite(limit), limit, 0)
            inside = edge + sign * _soft_floor(sign * (outputs - edge), self.softness[None])
            outputs = jnp.where(jnp.isfinite(limit), inside, outputs)
        return record, jnp.clip(outputs, self.lower[None], self.upper[None])


def limited(limits: Limits | None, outputs: Array, forcing: Array | None) -> Float[Array, "T p"]:
    """A whole run within `limits`. A `forcing` of None is the design's."""
    return outputs if limits is None else limits(outputs, limits.start(), forcing is None)[1]
