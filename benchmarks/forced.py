"""Two simulators in NumPy whose runs each have a forcing of their own, and outputs of both signs.

train, test, long = forced_runs("ship")
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import mde_jax as mde

LONGER = 20  # the long record, in lengths of a run


class Forced(NamedTuple):
    """`rates(state, params, row)` has runs along the last axis. Each run starts at rest."""

    rates: Callable[[np.ndarray, np.ndarray, np.ndarray], list[np.ndarray]]
    states: int
    outputs: tuple[str, ...]  # the first states
    bounds: dict[str, tuple[float, float]]
    weather: Callable[[np.random.Generator, int], np.ndarray]
    step: float
    steps: int


def _red_noise(random: np.random.Generator, steps: int, memory: float) -> np.ndarray:
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=steps))


def ship() -> Forced:
    """Roll in degrees, in beam seas and wind. The righting arm softens as the ship heels."""

    def rates(state: np.ndarray, params: np.ndarray, row: np.ndarray) -> list[np.ndarray]:
        (roll, rate), (slope, wind) = state, row
        period, friction, keels, softening, exposure, windage = params
        frequency = 2 * np.pi / period
        righting = roll / np.sqrt(1 + (roll / softening) ** 2)
        heeling = exposure * slope + windage * wind * abs(wind) / 100
        damping = (2 * friction * frequency + keels * abs(rate)) * rate
        return [rate, frequency**2 * (heeling - righting) - damping]

    def weather(random: np.random.Generator, steps: int) -> np.ndarray:
        """A sea state: the wave slope in degrees, and the wind across the ship in m/s."""
        size, peak = random.uniform(1, 4), 2 * np.pi / random.uniform(7, 14)
        frequencies = peak * random.lognormal(0.05, 0.2, 60)
        phases = np.outer(np.arange(steps), frequencies) + random.uniform(0, 2 * np.pi, 60)
        slope = size * np.sqrt(2 / 60) * np.cos(phases).sum(axis=1)
        wind = random.uniform(-15, 15) * (1 + 0.25 * _red_noise(random, steps, 15))
        return np.stack([slope, wind], axis=1)

    bounds = {
        "period": (9, 14),
        "friction": (0.03, 0.12),
        "keels": (0.005, 0.03),
        "softening": (20, 50),
        "exposure": (0.5, 0.9),
        "windage": (0.5, 2.5),
    }
    return Forced(rates, 2, ("roll",), bounds, weather, step=1.0, steps=240)


def power_grid() -> Forced:
    """An island's frequency error in Hz, and its turbines' extra power in percent.

    Governors act past a dead band and up to their reserve; a slow integral controller follows.
    """

    def rates(state: np.ndarray, params: np.ndarray, row: np.ndarray) -> list[np.ndarray]:
        (frequency, power, setting), (load, wind) = state, row
        inertia, droop, lag, band, reserve, integral, farm = params
        supply = farm * (np.clip((wind / 12) ** 3, 0, 1) - 0.4)
        governed = -droop * (frequency - np.clip(frequency, -band, band))
        return [
            (power + supply - load - 4 * frequency) / (4 * inertia),
            (np.clip(governed, -reserve, reserve) + setting - power) / lag,
            -integral * frequency,
        ]

    def weather(random: np.random.Generator, steps: int) -> np.ndarray:
        """The load above its schedule in percent, with switchings, and the wind in m/s."""
        switched = random.normal(0, 2.5, steps) * (random.random(steps) < 0.02)
        load = random.uniform(0.3, 1.5) * _red_noise(random, steps, 25)
        load += lfilter([1], [1, -0.99], switched)
        wind = random.uniform(6, 12) * (1 + 0.15 * _red_noise(random, steps, 20))
        return np.stack([load, wind], axis=1)

    bounds = {
        "inertia": (3, 8),
        "droop": (10, 30),
        "lag": (3, 10),
        "band": (0.01, 0.08),
        "reserve": (2, 6),
        "integral": (0.05, 0.25),
        "farm": (2, 8),
    }
    return Forced(rates, 3, ("frequency", "power"), bounds, weather, step=2.0, steps=300)


FORCED = {make.__name__: make for make in (ship, power_grid)}


def simulate(model: Forced, params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """(runs, steps, outputs) from (runs, d) and (runs, steps, k), by RK4 at half a step."""
    state, series, step = np.zeros((model.states, len(params))), [], model.step / 2
    for row in np.moveaxis(forcing, 0, -1):
        for _ in range(2):
            slopes = [np.zeros_like(state)]
            for share in (0, 0.5, 0.5, 1):
                ahead = state + share * step * slopes[-1]
                slopes.append(np.array(model.rates(ahead, params.T, row)))
            state = state + step / 6 * (slopes[1] + 2 * (slopes[2] + slopes[3]) + slopes[4])
        series.append(state[: len(model.outputs)])
    return np.moveaxis(series, -1, 0)


def forced_runs(name: str, count: int = 48, seed: int = 0) -> tuple[mde.Runs, mde.Runs, mde.Runs]:
    """`count` training runs, 24 test runs, and 4 long ones. Only the first depend on `seed`."""
    model = FORCED[name]()
    bounds = list(model.bounds.values())

    def part(count: int, spells: int, seed: int) -> mde.Runs:
        random, params = np.random.default_rng(seed), mde.design(bounds, count, seed=seed)
        spell = [model.weather(random, model.steps) for _ in range(count * spells)]
        forcing = np.reshape(spell, (count, spells * model.steps, -1))
        outputs = simulate(model, params, forcing)
        return mde.Runs(
            params,
            outputs if len(model.outputs) > 1 else outputs[..., 0],
            model.step * np.arange(1, forcing.shape[1] + 1),
            forcing=forcing,
            bounds=bounds,
            start=0.0,
            param_names=list(model.bounds),
            output_names=model.outputs,
        )

    return part(count, 1, seed + 2), part(24, 1, 0), part(4, LONGER, 1)
