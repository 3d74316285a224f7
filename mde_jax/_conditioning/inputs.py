"""The design as the numerical core sees it: free of units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import solve_diagonal
from .._runs import Runs

_MEMORIES = 3
# A fifth more rain keeps about 95% of a correction, and another storm next to none of it.
SHARPNESS = 2.0


class Inputs(eqx.Module):
    """The design's parameters, forcing and steps, and their maps to unit-free coordinates."""

    params: Float[Array, "n d"]
    forcing: Float[Array, "*n N k"]
    steps: Float[Array, " N"]
    centre: Float[Array, " d"]
    radius: Float[Array, " d"]
    knee: Float[Array, " d"]
    forcing_centre: Float[Array, " k"]
    forcing_scale: Float[Array, " k"]
    decay: Float[Array, "N memories"]
    logged: tuple[bool, ...] = eqx.field(static=True)
    even: bool = eqx.field(static=True)
    flat: bool = eqx.field(static=True)  # the user's outputs have no axis of outputs

    @property
    def by_run(self) -> bool:
        return self.forcing.ndim == 3

    def unit(self, params: Float[Array, " d"]) -> Float[Array, " d"]:
        """Parameters with their bounds at -1 and 1."""
        if any(self.logged):
            # Below the knee the logarithm goes on as a line, so that no query gives NaN.
            ratio = params / self.knee
            logarithm = jnp.where(ratio > 1, jnp.log(jnp.maximum(ratio, 1)), ratio - 1)
            params = jnp.where(np.array(self.logged), logarithm, params)
        return (params - self.centre) / self.radius

    def history(self, forcing: Float[Array, "N k"]) -> Float[Array, "N features"]:
        """The recent forcing at each step: running means, compressed to compare as ratios."""
        anomaly = (forcing - self.forcing_centre[None]) / self.forcing_scale[None]
        push = ((1 - self.decay)[:, :, None] * anomaly[:, None]).reshape(len(forcing), -1)
        decay = jnp.repeat(self.decay, forcing.shape[1], axis=1)
        means = solve_diagonal(decay, push, jnp.zeros_like(push[0]))
        shrink = jax.lax.rsqrt(1 + means**2)
        return means * shrink * jax.lax.rsqrt(jnp.sqrt(shrink))  # a fourth root, for large means

    def histories(self) -> Float[Array, "N n features"]:
        return jax.vmap(self.history, out_axes=1)(self.forcing)

    def familiarity(self, forcing: Float[Array, "N k"]) -> Float[Array, " N"]:
        """The coupling between `forcing` and the forcing that all design runs share."""
        return likeness(self.history(forcing), self.history(self.forcing))


def likeness(
    left: Float[Array, "*batch features"], right: Array, sharpness: Array | float = SHARPNESS
) -> Float[Array, "*batch"]:
    return jnp.exp(-sharpness * jnp.sum((left - right) ** 2, axis=-1))


def bend(unit: Float[Array, " d"], amount: Float[Array, " d"]) -> Float[Array, " d"]:
    """Stretch one end of each range and shrink the other; monotone for |amount| < 1."""
    return unit + amount * (jnp.sqrt(0.5 + unit**2) - 1)


def describe(runs: Runs, *, logarithms: bool) -> Inputs:
    lower, upper = runs.bounds.T
    logged = _wants_logarithm(runs) & logarithms
    knee = np.where(logged, lower / 4, 1.0)
    lower, upper = (
        np.where(logged, np.log(np.where(logged, side / knee, 1)), side) for side in (lower, upper)
    )
    radius = np.where(upper > lower, upper - lower, np.where(upper != 0, abs(upper), 1.0)) / 2

    steps = np.diff(runs.times, prepend=runs.start)
    even = bool(np.ptp(steps) <= 1e-11 * steps.mean())
    forcing = np.zeros((len(steps), 0)) if runs.forcing is None else runs.forcing
    if forcing.ndim == 3 and (forcing == forcing[:1]).all():
        forcing = forcing[0]
    pooled = np.concatenate(list(forcing)) if forcing.ndim == 3 else forcing
    middle = np.median(pooled, axis=0)
    spread = abs(pooled - middle).mean(axis=0)
    spread = np.where(spread > 0, spread, np.where(middle != 0, abs(middle), 1.0))
    memories = np.geomspace(2, max(len(steps) / 4, 2), _MEMORIES) * steps.mean()
    decay = np.exp(-steps[:, None] / memories)
    arrays = (runs.params, forcing, steps, (lower + upper) / 2, radius, knee, middle, spread, decay)
    return Inputs(
        *map(jnp.asarray, arrays),
        logged=tuple(logged.tolist()),
        even=even,
        flat=runs.outputs.ndim == 2,
    )


def _wants_logarithm(runs: Runs) -> np.ndarray:
    """A positive parameter that spans decades, or that was sampled on a log scale."""
    lower, upper = runs.bounds.T
    geometric = np.sqrt(abs(lower * upper))
    crowded_low = np.median(runs.params, axis=0) < (geometric + (lower + upper) / 2) / 2
    return (lower > 0) & ((upper > 25 * lower) | ((upper > 6 * lower) & crowded_low))
