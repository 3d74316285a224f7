"""A sparse Gaussian process on what the networks leave unexplained."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import matmul, rational_quadratic, solve_diagonal


class ResidualProcess(eqx.Module):
    """Its inputs are the parameters, the recent forcing and the recent outputs, but no clock.

    The outputs and their running means stand for the state. The kernel is 1 / (1 + r^2), between
    the features times `metric` and a few hundred `inducing_points` from the runs.
    """

    decay: Float[Array, " memories"]
    level: Float[Array, " p"]
    size: Float[Array, " p"]
    metric: Float[Array, " features"]
    inducing_points: Float[Array, "points features"]
    covectors: Float[Array, "points p"]

    def start(self) -> Float[Array, " means"]:
        return jnp.zeros(len(self.decay) * len(self.level), self.level.dtype)

    def features(
        self, means: Array, unit: Array, recent: Array, outputs: Array
    ) -> tuple[Array, Float[Array, "T features"]]:
        now, count = (outputs - self.level[None]) / self.size[None], len(self.level)
        decay = jnp.broadcast_to(jnp.repeat(self.decay, count)[None], (len(now), len(means)))
        means = solve_diagonal(decay, (1 - decay) * jnp.tile(now, len(self.decay)), means)
        fixed = jnp.broadcast_to(unit[None], (len(now), len(unit)))
        return means[-1], jnp.concatenate([fixed, recent, now, means], axis=1)

    def __call__(self, features: Float[Array, "T features"]) -> Float[Array, "T p"]:
        near = rational_quadratic(features * self.metric[None], self.inducing_points)
        return matmul(near, self.covectors)
