"""Fit the network of stores to whole runs, by least squares."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._conditioning import Inputs, each_forcing
from .._priors import LEVELS, Stores, respond
from .groups import mean_run
from .optimise import minimise

_STEPS = 300
_VALUES_A_RUN = 10  # how many independent values a run counts as
_SLOPE_SPREAD = 0.15
# With one forcing for all, the parameters act on the non-linear network's inflow alone. The
# spread between the runs then teaches it how the routing answers to more or less water.
_INFLOW_SPREADS = {
    "gains": 0.0,
    "rates": 0.0,
    "start": 0.0,
    "thresholds": [0.3, 0.0],
    "curves": [0.3] * 8 + [0.0] * 4,
}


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


def responses(networks: tuple[Stores, ...], inputs: Inputs) -> Float[Array, "n N p"]:
    unit, axis = jax.vmap(inputs.unit)(inputs.params), 0 if inputs.by_run else None
    return jax.vmap(respond, (None, 0, axis, None))(networks, unit, inputs.forcing, inputs.steps)


@jax.jit
def _tune(
    start: Stores, spreads: dict[str, Array], inputs: Inputs, outputs: Float[Array, "n N p"]
) -> tuple[Stores, Float[Array, ""]]:
    """`spreads` are the prior standard deviations of the slopes. Also returns the misfit."""
    known = ~jnp.isnan(outputs)
    targets, runs = jnp.nan_to_num(outputs), known.any(axis=(1, 2)).sum()

    def build(free: tuple[dict, dict]) -> Stores:
        values = jax.tree.map(jnp.add, start.values, free[0])
        slopes = jax.tree.map(lambda slope, spread: slope * spread[..., None], free[1], spreads)
        return eqx.tree_at(lambda stores: (stores.values, stores.slopes), start, (values, slopes))

    def misfit(free: tuple[dict, dict]) -> Float[Array, ""]:
        error = (responses((build(free),), inputs) - targets) * known
        return jnp.mean((error / start.output_scale[None, None]) ** 2) + 1e-12

    def loss(free: tuple[dict, dict]) -> Float[Array, ""]:
        return (
            _VALUES_A_RUN * runs / 2 * jnp.log(misfit(free))
            + optax.tree.norm(free, squared=True) / 2
        )

    free = jax.tree.map(jnp.zeros_like, (start.values, start.slopes))
    free = minimise(loss, free, 0.06, _STEPS)
    return build(free), misfit(free)


def fit_stores(inputs: Inputs, outputs: Float[np.ndarray, "n N p"]) -> tuple[Stores, ...]:
    """A linear and a non-linear network, scaled so that their responses add up.

    Runs that share one forcing cannot show which answers a change of forcing better, and the
    linear one errs low where the other errs high. So it gets up to half the weight, unless it
    fits far worse.
    """
    fits = []
    for curved in (False, True):
        start = _first_guess(inputs, outputs, curved)
        chosen = _INFLOW_SPREADS if curved and not inputs.by_run else {}
        spreads = {
            name: np.broadcast_to(chosen.get(name, _SLOPE_SPREAD), value.shape).astype(float)
            for name, value in start.values.items()
        }
        fits.append(_tune(start, spreads, inputs, outputs))
    (linear, linear_misfit), (curved, curved_misfit) = fits
    ratio = float(curved_misfit / linear_misfit)
    share = ratio**2 / (1 + ratio**2)
    if not inputs.by_run:
        share = max(share, min(2 * ratio, 0.5))

    def scaled(stores: Stores, weight: float) -> Stores:
        sizes = weight * stores.output_floor, weight * stores.output_scale
        return eqx.tree_at(lambda each: (each.output_floor, each.output_scale), stores, sizes)

    return scaled(linear, share), scaled(curved, 1 - share)
