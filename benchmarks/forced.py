"""Small simulators in NumPy whose runs each have a forcing of their own.

train, test, long = forced_runs("ship")
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import mde_jax as mde

Simulator = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Forced(NamedTuple):
    """`simulate` takes (runs, d) and (runs, steps, k) to (runs, steps, outputs), from rest."""

    simulate: Simulator
    outputs: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]
    weather: Callable[[np.random.Generator, int], np.ndarray]
    step: float
    steps: int
    runs: int = 48
    longer: int = 20  # the long record, in lengths of a run


def _solved(
    rates: Callable[..., list[np.ndarray]], states: int, seen: int, step: float
) -> Simulator:
    """RK4 at half a step. `rates(state, params, row)` has runs along the last axis."""

    def simulate(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        state, series, half = np.zeros((states, len(params))), [], step / 2
        for row in np.moveaxis(forcing, 0, -1):
            for _ in range(2):
                slopes = [np.zeros_like(state)]
                for share in (0, 0.5, 0.5, 1):
                    ahead = state + share * half * slopes[-1]
                    slopes.append(np.array(rates(ahead, params.T, row)))
                state = state + half / 6 * (slopes[1] + 2 * (slopes[2] + slopes[3]) + slopes[4])
            series.append(state[:seen])
        return np.moveaxis(series, -1, 0)

    return simulate


def _drained(inflow: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The outflow of a linear store for each run, as the only output."""
    shares = -np.expm1(-rates)
    flows = [lfilter([s], [1, s - 1], each) for s, each in zip(shares, inflow, strict=True)]
    return np.stack(flows)[..., None]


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
    return Forced(_solved(rates, 2, 1, 1.0), ("roll",), bounds, weather, step=1.0, steps=240)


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
    return Forced(
        _solved(rates, 3, 2, 2.0), ("frequency", "power"), bounds, weather, step=2.0, steps=300
    )


def dead_time() -> Forced:
    """Doses travel down a pipe for a time that is a parameter, and then mix in a tank."""

    def simulate(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        delay, gain, rate = params.T
        clock = np.arange(forcing.shape[1])
        arriving = [
            np.interp(clock, clock + late, doses, left=0)
            for late, doses in zip(delay, forcing[..., 0], strict=True)
        ]
        return _drained(gain[:, None] * arriving, rate)

    def weather(random: np.random.Generator, steps: int) -> np.ndarray:
        """A valve that is set anew every eight steps, and is mostly shut."""
        setting = np.arange(steps) // 8
        doses = 4 * random.random(setting[-1] + 1)
        doses[random.random(len(doses)) > 0.4] = 0
        return doses[setting, None]

    bounds = {"delay": (10, 40), "gain": (0.5, 1.5), "rate": (0.2, 0.8)}
    return Forced(simulate, ("outflow",), bounds, weather, step=1.0, steps=200, runs=32, longer=10)


def snow() -> Forced:
    """A degree-day snow pack above a linear store. The temperature decides what rain does."""

    def simulate(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        freezing, melt_factor, rate = params.T
        pack, released = np.zeros(len(params)), []
        for rain, temperature in np.moveaxis(forcing, 0, -1):
            thaw = temperature - freezing
            left = np.where(thaw < 0, pack + rain, (pack - melt_factor * thaw).clip(0))
            released.append(pack + rain - left)
            pack = left
        return _drained(np.transpose(released), rate)

    def weather(random: np.random.Generator, steps: int) -> np.ndarray:
        """Daily rain in mm and temperature in degrees Celsius, from early autumn on."""
        rain = np.where(random.random(steps) < 0.35, random.exponential(8, steps), 0)
        seasons = 11 * np.cos(1 + 2 * np.pi / 365 * np.arange(steps))
        return np.stack([rain, 5 + seasons + 3.5 * _red_noise(random, steps, 3.3)], axis=1)

    bounds = {"freezing": (-1, 2), "melt_factor": (2, 6), "rate": (0.05, 0.3)}
    return Forced(simulate, ("flow",), bounds, weather, step=1.0, steps=365, runs=32, longer=3)


FORCED = {make.__name__: make for make in (ship, power_grid, dead_time, snow)}


def forced_runs(
    name: str, count: int | None = None, seed: int = 0
) -> tuple[mde.Runs, mde.Runs, mde.Runs]:
    """Training runs, 24 test runs, and long ones. Only the first depend on `count` and `seed`."""
    model = FORCED[name]()
    bounds = list(model.bounds.values())

    def part(count: int, spells: int, seed: int) -> mde.Runs:
        random, params = np.random.default_rng(seed), mde.design(bounds, count, seed=seed)
        spell = [model.weather(random, model.steps) for _ in range(count * spells)]
        forcing = np.reshape(spell, (count, spells * model.steps, -1))
        outputs = model.simulate(params, forcing)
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

    long = part(max(4, 48 // model.longer), model.longer, 1)
    return part(count or model.runs, 1, seed + 2), part(24, 1, 0), long
