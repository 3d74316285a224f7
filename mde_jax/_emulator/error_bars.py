"""The size of an emulator's error, and its correlation in time, as measured on held-out runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import matmul, safe_sqrt, solve_diagonal, weighted_sum

_BLUR = (1, 3, 6, 9, 10, 9, 6, 3, 1)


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


class Scatter(eqx.Module):
    """How the runs of a stochastic simulator differ at the same inputs, by time and by size."""

    size: Float[Array, "N p"]
    pedestal: Float[Array, " p"]
    power: Float[Array, " p"]

    def __call__(self, mean: Float[Array, "N p"]) -> Float[Array, "N p"]:
        return self.size * jnp.hypot(mean, self.pedestal[None]) ** self.power[None]


class DesignBars(eqx.Module):
    """Under the forcing that all runs share, the error is `scale * (the model's own + floor)`.

    Attributes:
        disputed: adds the spread between the corrections to their own. None before format 3,
            where size and slope were also taken at each step alone.
        pedestals, powers: the error grows with the output's size and slope nearby, since a peak or
            a front errs most wherever the parameters have moved it to.
        crest: a further share, where a run is near its own highest value.
    """

    scale: Float[Array, "N p"]
    floor: Float[Array, " p"]
    disputed: Float[Array, " p"] | None
    pedestals: Float[Array, "2 p"] | None
    powers: Float[Array, "2 p"] | None
    crest: Float[Array, " p"] | None
    scatter: Scatter | None
    correlation: Correlation

    def __call__(self, mean: Array, std: Array, spread: Array | None = None) -> Float[Array, "N p"]:
        if self.disputed is not None and spread is not None:
            std = safe_sqrt(std**2 + self.disputed[None] ** 2 * nearby(jnp, spread**2))
        std += self.floor[None]
        if self.pedestals is not None and self.powers is not None:
            bases = prominence(jnp, mean, self.pedestals, blurred=self.disputed is not None)
            std *= jnp.prod(bases ** self.powers[:, None], axis=0)
        if self.crest is not None:
            std *= 1 + self.crest[None] * height(jnp, mean)
        return self.scale * (std if self.scatter is None else jnp.hypot(std, self.scatter(mean)))


def nearby(xp: Any, series: Any) -> Any:
    """The mean of `series`, `(N, p)`, over a few steps each way. `xp` is NumPy or JAX's."""
    reach = len(_BLUR) // 2
    held = xp.concatenate(
        [xp.repeat(series[:1], reach, 0), series, xp.repeat(series[-1:], reach, 0)]
    )
    return sum(x / sum(_BLUR) * held[k : k + len(series)] for k, x in enumerate(_BLUR))


def prominence(xp: Any, mean: Any, pedestals: Any, blurred: bool = True) -> Any:
    """The size and the slope of `mean`, `(N, p)`, each at least 1."""
    held = xp.concatenate([mean[:1], mean, mean[-1:]])
    slope = (held[2:] - held[:-2]) ** 2
    squares = xp.stack([mean**2, nearby(xp, slope) if blurred else slope])
    return xp.sqrt(1 + squares / pedestals[:, None] ** 2)


def height(xp: Any, mean: Any) -> Any:
    """Near 1 around a run's highest value, and near 0 in the lower half of its range."""
    above = mean - mean.min(axis=0, keepdims=True)
    span = above.max(axis=0, keepdims=True)
    return xp.sqrt(nearby(xp, (above / xp.where(span > 0, span, 1)) ** 8) + 1e-12)


def lingering(series: Float[Array, "T p"], decay: Float[Array, "T 1"]) -> Float[Array, "T p"]:
    """The square, and its running mean: an error of timing shows after the peak."""
    decay = jnp.broadcast_to(decay, series.shape)
    return series**2 + solve_diagonal(decay, (1 - decay) * series**2, 0 * series[0])


class ForcedBars(eqx.Module):
    """The error under any forcing. Its square is a sum, with one term for each of:

    Attributes:
        base: a constant.
        relative: the output's distance from its usual `level`.
        abrupt: its change in a step.
        disputed: the spread of the learnt networks.
        novel: how far the forcing is beyond the runs', times `size` and that distance.
        response: what a change from the design's forcing does, while it is still much like it.
        memory: the correlation time of that error.
    """

    level: Float[Array, " p"]
    size: Float[Array, " p"]
    base: Float[Array, " p"]
    relative: Float[Array, " p"]
    abrupt: Float[Array, " p"]
    disputed: Float[Array, " p"]
    novel: Float[Array, " p"]
    response: Float[Array, " p"]
    memory: Float[Array, " p"]

    def terms(self, mean: Array, spread: Array, decay: Float[Array, "T memories"]) -> list[Array]:
        """What `base`, `relative`, `abrupt` and `disputed` multiply, squared."""
        change, quick = jnp.diff(mean, axis=0, prepend=mean[:1]), decay[:, :1]
        away = lingering(mean - self.level[None], decay[:, 1:2])
        return [jnp.ones_like(mean), away, lingering(change, quick), lingering(spread, quick)]

    def variances(
        self, mean: Array, spread: Array, novelty: Float[Array, "T k"], decay: Array
    ) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
        """Within what the runs saw, and what is added beyond."""
        terms = self.terms(mean, spread, decay)
        sizes = self.base, self.relative, self.abrupt, self.disputed
        within = weighted_sum(jnp.stack(sizes)[:, None] ** 2, terms)
        beyond = lingering(novelty.max(axis=1, keepdims=True), decay[:, 1:2])
        return within, self.novel[None] ** 2 * beyond * (self.size[None] ** 2 + terms[1])

    def correlation(self, length: int) -> Correlation:
        ones = jnp.ones((length, len(self.memory)), self.memory.dtype)
        return Correlation(ones[..., None][..., :0], ones, self.memory)
