"""Fit the network of stores to whole runs, by least squares."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._inputs import Inputs
from ._optimise import minimise
from ._output_fitting import mean_run
from ._planning import each_forcing
from ._stores import LEVELS, Stores

_STEPS = 300
_SLOPE_STEP = 0.15  # slopes move this much slower than values
_SLOPE_SPREAD = 0.15
_VALUE_SPREAD = 1.0


def _memory(series: Float[np.ndarray, "N p"]) -> float:
    """The lag, in steps, at which the series has forgotten half of itself."""
    centred = (series - series.mean(axis=0)) / (series.std(axis=0) + 1e-300)
    power = abs(np.fft.rfft(centred, 2 * len(series), axis=0)) ** 2
    correlation = np.fft.irfft(power.sum(axis=1))[: len(series)]
    return float(np.clip(np.argmax(correlation <= correlation[0] / 2), 1, max(len(series) / 10, 1)))


def _first_guess(inputs: Inputs, outputs: Float[np.ndarray, "n N p"], curved: bool) -> Stores:
    forcing = np.asarray(inputs.forcing).reshape(-1, inputs.forcing.shape[-1])
    floor = forcing.min(axis=0)
    scale = np.sqrt(((forcing - floor) ** 2).mean(axis=0))
    scale = np.where(scale > 0, scale, np.asarray(inputs.forcing_scale))
    typical, low = mean_run(outputs), np.nanmin(outputs, axis=(0, 1))
    size = np.sqrt(np.nanmean((outputs - low) ** 2, axis=(0, 1)))
    steps, count = len(typical), len(floor)

    # The column that moves most with the outputs drives the chains.
    drive = (np.asarray(each_forcing(inputs)).mean(axis=0) - floor) / scale
    rise = typical - 0.8 * np.concatenate([typical[:1], typical[:-1]])
    link = (drive - drive.mean(axis=0)).T @ (rise / (rise.std(axis=0) + 1e-300))
    leader = np.eye(count)[np.argmax(abs(link).sum(axis=1))]
    quick = 1 / _memory(typical)
    rates = [
        4 / steps,
        quick,
        *([3 * quick, quick, quick / 6] * 2),
        2 * quick,
        3 * quick,
        2 * quick,
    ]
    gains = np.zeros(LEVELS)
    gains[[3, 5, 8, 9]] = 0.3
    values = {
        "rates": np.log(rates),
        "mix": np.stack([leader, leader, np.ones(count) / count]),
        "start": np.zeros(5),
        "curves": np.zeros(12),
        "thresholds": np.log([max((drive @ leader).max() / 3, 0.1), 2.0]),
        "gains": np.tile(gains, (outputs.shape[2], 1)),
    }
    slopes = {name: np.zeros((*value.shape, len(inputs.centre))) for name, value in values.items()}
    parts = (values, slopes, np.float64(curved), floor, scale, low, np.where(size > 0, size, 1))
    return Stores(*jax.device_put(parts))


def responses(stores: Stores, inputs: Inputs) -> Float[Array, "n N p"]:
    unit, axis = jax.vmap(inputs.unit)(inputs.params), 0 if inputs.by_run else None
    return jax.vmap(stores, (0, axis, None))(unit, inputs.forcing, inputs.steps)


@jax.jit
def _tune(start: Stores, inputs: Inputs, outputs: Float[Array, "n N p"]) -> Stores:
    known = ~jnp.isnan(outputs)
    targets, runs = jnp.nan_to_num(outputs), known.any(axis=(1, 2)).sum()

    def build(free: tuple[dict, dict]) -> Stores:
        values = jax.tree.map(jnp.add, start.values, free[0])
        slopes = jax.tree.map(lambda slope: _SLOPE_STEP * slope, free[1])
        return eqx.tree_at(lambda stores: (stores.values, stores.slopes), start, (values, slopes))

    def loss(free: tuple[dict, dict]) -> Float[Array, ""]:
        error = (responses(build(free), inputs) - targets) * known / start.output_scale[None, None]
        values, slopes = (sum(jnp.sum(leaf**2) for leaf in part.values()) for part in free)
        penalty = values / _VALUE_SPREAD**2 + slopes * (_SLOPE_STEP / _SLOPE_SPREAD) ** 2
        return 5 * runs * jnp.log(jnp.mean(error**2) + 1e-12) + penalty / 2

    free = jax.tree.map(jnp.zeros_like, (start.values, start.slopes))
    return build(minimise(loss, free, 0.06, _STEPS))


def fit_stores(inputs: Inputs, outputs: Float[np.ndarray, "n N p"], curved: bool) -> Stores:
    return _tune(_first_guess(inputs, outputs, curved), inputs, outputs)
