"""The correlation of an emulator's error in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import matmul, solve_diagonal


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
