"""The size of an emulator's error, and its correlation in time, as measured on held-out runs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import matmul, safe_sqrt, solve_diagonal
from .._conditioning import Inputs


class Correlation(eqx.Module):
    """Errors over their standard deviation are `loadings @ z + remainder * u`.

    z is standard normal. u is an Ornstein-Uhlenbeck process for each output, of variance 1,
    with correlation exp(-|t - t'| / memory).
    """

    loadings: Float[Array, "N p rank"]
    remainder: Float[Array, "N p"]
    memory: Float[Array, " p"]

    def sample(self, key: PRNGKeyArray, steps: Float[Array, " N"]) -> Float[Array, "N p"]:
        shared, own = jax.random.split(key)
        dtype, rank = self.loadings.dtype, self.loadings.shape[2]
        decay = jnp.exp(-steps[:, None] / self.memory[None]).at[0].set(0)
        shocks = jnp.sqrt(1 - decay**2) * jax.random.normal(own, decay.shape, dtype)
        wander = solve_diagonal(decay, shocks, jnp.zeros_like(self.memory))
        return (
            matmul(self.loadings, jax.random.normal(shared, (rank,), dtype))
            + self.remainder * wander
        )

    def matrix(self, steps: Float[Array, " N"]) -> Float[Array, "Np Np"]:
        times, flat = jnp.cumsum(steps), self.loadings.reshape(self.remainder.size, -1)
        gaps = jnp.abs(times[:, None] - times[None])
        wander = jnp.exp(-gaps[:, None, :, None] / self.memory[None, :, None, None])
        wander *= jnp.eye(len(self.memory), dtype=flat.dtype)[None, :, None, :]
        own = wander.reshape(len(flat), -1) * jnp.outer(self.remainder, self.remainder)
        return matmul(flat, flat.T) + own


class ErrorBars(eqx.Module):
    """Turns the model's own standard deviation into a calibrated one.

    Attributes:
        scale, floor: under the design's forcing it is `scale * (the model's + floor)`.
        level, base, relative: the prior alone, which is all that is left under an unfamiliar
            forcing, errs by `base`, and by `relative` times the output's distance from `level`.
        response: the relative error of the prior's response to a change of forcing.
    """

    scale: Float[Array, "N p"]
    floor: Float[Array, " p"]
    level: Float[Array, " p"]
    base: Float[Array, " p"]
    relative: Float[Array, " p"]
    response: Float[Array, " p"]
    correlation: Correlation

    def calibrated(self, std: Float[Array, "N p"]) -> Float[Array, "N p"]:
        return self.scale * (std + self.floor[None])

    def widened(
        self, std: Array, inputs: Inputs, forcing: Array, mean: Array, change: Array
    ) -> Float[Array, "N p"]:
        """For a `forcing` other than the design's, which moved the `mean` by `change`."""

        def envelope(series: Array) -> Array:
            # An error of timing shows after the peak, so the size lingers.
            decay = jnp.broadcast_to(inputs.decay[:, 1:2], series.shape)
            return series**2 + solve_diagonal(decay, (1 - decay) * series**2, 0 * series[0])

        kept = inputs.familiarity(forcing)[:, None] ** 2
        alone = (self.base**2 + jnp.mean(std**2, axis=0))[None]
        alone += self.relative[None] ** 2 * envelope(mean - self.level[None])
        moved = self.response[None] ** 2 * envelope(change)
        return safe_sqrt(kept * (std**2 + moved) + (1 - kept) * jnp.maximum(alone, std**2))
