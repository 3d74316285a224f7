"""The design as the numerical core sees it: free of units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra import quick_jit, solve_diagonal
from .._runs import Runs, Space, run_lengths

_MEMORIES = 3
# A fifth more rain keeps about 95% of a correction, and another storm next to none of it.
SHARPNESS = 2.0


class DesignInputs(eqx.Module):
    """The design's parameters, forcing and steps, and their maps to unit-free coordinates.

    Attributes:
        decay: of the forcing's running means, over each step.
        training_range: the least and the most of the forcing and its running means in the runs.
        code: a fingerprint of the user's functions, so that no compiled code outlives a change.
        coordinates: for each coordinate its parameter, and the level that it marks if that is a
            category. None for one coordinate a parameter, in their order.
    """

    params: Float[Array, "n d"]
    forcing: Float[Array, "*n N k"]
    steps: Float[Array, " N"]
    centre: Float[Array, " d"]
    radius: Float[Array, " d"]
    knee: Float[Array, " d"]
    forcing_centre: Float[Array, " k"]
    forcing_scale: Float[Array, " k"]
    decay: Float[Array, "N memories"]
    training_range: Float[Array, "2 features"]
    logged: tuple[bool, ...] = eqx.field(static=True)
    even: bool = eqx.field(static=True)
    flat: bool = eqx.field(static=True)  # the user's outputs have no axis of outputs
    code: str = eqx.field(default="", static=True)
    coordinates: tuple[tuple[int, int | None], ...] | None = eqx.field(default=None, static=True)

    @property
    def by_run(self) -> bool:
        return self.forcing.ndim == 3

    def unit(self, params: Float[Array, " d"]) -> Float[Array, " coordinates"]:
        """Parameters with their bounds at -1 and 1."""
        warped = params
        if any(self.logged):
            # Below the knee the logarithm goes on as a line, so that no query gives NaN.
            ratio = params / self.knee
            logarithm = jnp.where(ratio > 1, jnp.log(jnp.maximum(ratio, 1)), ratio - 1)
            warped = jnp.where(np.array(self.logged), logarithm, params)
        unit = (warped - self.centre) / self.radius
        if self.coordinates is None:
            return unit
        columns, levels = np.array(self.coordinates, float).T
        columns, is_level = columns.astype(int), ~np.isnan(levels)
        if not is_level.any():
            return unit[columns]
        gap = jnp.abs(params[columns] - np.nan_to_num(levels).astype(params.dtype))
        return jnp.where(is_level, 0.5 - jnp.minimum(gap, 1), unit[columns])

    def at(self, series: Array, index: Int[Array, " T"] | None, axis: int = 0) -> Array:
        """Of a series over the design's steps, those at `index`; past the end, the last."""
        return series if index is None else jnp.take(series, index, axis=axis, mode="clip")

    def at_rest(self) -> Float[Array, " means"]:
        """The running means before the first step."""
        return jnp.zeros(self.decay.shape[1] * len(self.forcing_scale), self.decay.dtype)

    def recent(
        self, forcing: Float[Array, "T k"], before: Array | None = None, index: Array | None = None
    ) -> Float[Array, "T features"]:
        """The forcing free of units, then its running means, which go on from `before`."""
        index = jnp.arange(len(forcing)) if index is None else index
        anomaly = (forcing - self.forcing_centre[None]) / self.forcing_scale[None]
        decay = self.at(self.decay, index)
        push = ((1 - decay)[:, :, None] * anomaly[:, None]).reshape(len(forcing), -1)
        decay = jnp.repeat(decay, forcing.shape[1], axis=1)
        means = solve_diagonal(decay, push, self.at_rest() if before is None else before)
        return jnp.concatenate([anomaly, means], axis=1)

    def history(self, forcing: Float[Array, "N k"]) -> Float[Array, "N means"]:
        """The running means, as they are compared."""
        return compressed(self.recent(forcing)[:, forcing.shape[1] :])

    def histories(self) -> Float[Array, "N #n means"]:
        """Of the design's forcing."""
        forcing = self.forcing if self.by_run else self.forcing[None]
        return jax.vmap(self.history, out_axes=1)(forcing)

    def extrapolation(self, forcing: Float[Array, "T k"]) -> Float[Array, "T k"]:
        """How far each column, or a running mean of it, is past its training range, in ranges."""
        return self.excess(self.recent(forcing))

    def excess(self, recent: Float[Array, "T features"]) -> Float[Array, "T k"]:
        least, most = self.training_range[:, None]
        excess = jnp.maximum(least - recent, recent - most) / jnp.maximum(most - least, 1)
        return jnp.maximum(excess.reshape(len(recent), -1, len(self.forcing_scale)).max(axis=1), 0)


unit_params = quick_jit(jax.vmap(DesignInputs.unit, (None, 0)))


def compressed(value: Array) -> Array:
    """Linear near zero, and a fourth root far out, so that large values compare as ratios."""
    shrink = jax.lax.rsqrt(1 + value**2)
    return value * shrink * jax.lax.rsqrt(jnp.sqrt(shrink))


def forcing_kernel(
    left: Float[Array, "*batch features"], right: Array, sharpness: Array | float = SHARPNESS
) -> Float[Array, "*batch"]:
    return jnp.exp(-sharpness * jnp.sum((left - right) ** 2, axis=-1))


def describe(runs: Runs, *, logarithms: bool) -> DesignInputs:
    lower, upper = runs.bounds.T
    space = Space.of(runs)
    logged = space.logged | (_wants_logarithm(runs) & logarithms & ~space.categorical)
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
    real = np.arange(len(steps)) < run_lengths(runs)[:, None]
    pooled = forcing[real] if forcing.ndim == 3 else forcing
    middle = np.median(pooled, axis=0)
    spread = abs(pooled - middle).mean(axis=0)
    spread = np.where(spread > 0, spread, np.where(middle != 0, abs(middle), 1.0))
    memories = np.geomspace(2, max(len(steps) / 4, 2), _MEMORIES) * steps.mean()
    decay = np.exp(-steps[:, None] / memories)
    arrays = (runs.params, forcing, steps, (lower + upper) / 2, radius, knee, middle, spread, decay)
    extremes = _training_range((forcing - middle) / spread, real, decay)
    return DesignInputs(
        *jax.device_put((*arrays, extremes)),
        logged=tuple(logged.tolist()),
        even=even,
        flat=runs.outputs.ndim == 2,
    )


def _training_range(
    anomaly: np.ndarray, real: np.ndarray, decay: np.ndarray
) -> Float[np.ndarray, "2 features"]:
    if anomaly.ndim == 2:
        anomaly, real = anomaly[None], np.ones((1, len(anomaly)), bool)
    kept = np.insert(decay, 0, 0, axis=1)[:, :, None]  # the forcing itself has no memory
    means = np.zeros((len(anomaly), kept.shape[1], anomaly.shape[2]))
    least, most = np.full(means.shape[1:], np.inf), np.full(means.shape[1:], -np.inf)
    for step in np.flatnonzero(real.any(axis=0)) if anomaly.size else ():
        means = kept[step] * means + (1 - kept[step]) * anomaly[:, step, None]
        now = means[real[:, step]]
        least, most = np.minimum(least, now.min(axis=0)), np.maximum(most, now.max(axis=0))
    # A running mean may stay where it starts for as long as the forcing does.
    return np.stack([np.minimum(least, 0).ravel(), np.maximum(most, 0).ravel()])


def _wants_logarithm(runs: Runs) -> np.ndarray:
    """A positive parameter that spans decades, or that was sampled on a log scale."""
    lower, upper = runs.bounds.T
    geometric = np.sqrt(abs(lower * upper))
    crowded_low = np.median(runs.params, axis=0) < (geometric + (lower + upper) / 2) / 2
    return (lower > 0) & ((upper > 25 * lower) | ((upper > 6 * lower) & crowded_low))


def logarithmic_warping(inputs: DesignInputs) -> Float[np.ndarray, " d"]:
    """The warping that turns each coordinate into about its logarithm."""
    centre, radius = np.asarray(inputs.centre), np.asarray(inputs.radius)
    is_open = (centre > radius) & ~np.array(inputs.logged)
    warping = np.where(is_open, -np.minimum(1.2 * radius / np.maximum(centre, radius), 0.9), 0)
    coordinates = inputs.coordinates or [(column, None) for column in range(len(warping))]
    return np.array([warping[column] * (level is None) for column, level in coordinates])
