"""Ensembles from several fields, simulated with SciPy and NumPy, for the accuracy benchmark."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, ndtr, ndtri

import mde_jax as mde


class Simulator(NamedTuple):
    run: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    times: np.ndarray
    forcing: np.ndarray | None = None
    sample: Callable[[int, int], np.ndarray] | None = None  # if not a Latin hypercube


def _solve(
    field: Callable, initial: list[float], times: np.ndarray, **options: object
) -> np.ndarray:
    options = {"rtol": 1e-8, "atol": 1e-10} | options
    return solve_ivp(field, (0, times[-1]), initial, t_eval=times, **options).y.T


def epidemic() -> Simulator:
    """Daily cases of an SEIR model; a lockdown starts when prevalence passes a threshold."""
    times = np.arange(1.0, 201.0)

    def run(params: np.ndarray) -> np.ndarray:
        contact, latency, recovery, trigger, cut, seed = params
        susceptible, exposed, infectious, locked = 1 - seed, seed, 0.0, False
        cases = []
        for _ in range(4 * len(times)):
            locked = locked or infectious > trigger
            new = contact * (1 - cut * locked) * susceptible * infectious / 4
            onset = exposed / latency / 4
            susceptible, exposed = susceptible - new, exposed + new - onset
            infectious += onset - infectious / recovery / 4
            cases.append(1e5 * onset)
        return np.reshape(cases, (-1, 4)).sum(axis=1)

    bounds = [(0.35, 0.6), (2, 5), (5, 8), (0.03, 0.12), (0.2, 0.6), (1e-5, 1e-3)]
    return Simulator(run, bounds, times)


def climate() -> Simulator:
    """Warming in a two-layer energy balance model with volcanoes, plus internal variability."""
    times = np.arange(1.0, 251.0)
    weather = np.random.default_rng(7)
    greenhouse = 6.5 / (1 + np.exp(-(times - 180) / 35))
    aerosol = -np.exp(-(((times - 150) / 45) ** 2))
    volcanic = -weather.exponential(2.0, len(times)) * (weather.random(len(times)) < 0.05)
    forcing = np.stack([greenhouse + volcanic, aerosol], axis=1)

    def run(params: np.ndarray) -> np.ndarray:
        feedback, upper, deep, exchange, efficacy, haze, curvature = params
        noise = np.random.default_rng(int(1e9 * feedback)).normal(0, 0.15, len(times))
        surface, ocean, series = 0.0, 0.0, []
        for push in forcing @ [1, haze] + noise:
            for _ in range(4):
                uptake = exchange * (surface - ocean)
                loss = (feedback - curvature * surface) * surface + efficacy * uptake
                surface, ocean = surface + (push - loss) / upper / 4, ocean + uptake / deep / 4
            series.append(surface)
        return np.array(series)

    bounds = [(0.7, 2), (5, 12), (50, 200), (0.4, 1), (0.8, 1.8), (0.3, 1.8), (0, 0.03)]
    return Simulator(run, bounds, times, forcing)


def ice_sheet() -> Simulator:
    """Volume lost by an ice sheet whose melt feeds back on its height, past a tipping point."""
    times = np.linspace(10.0, 1500.0, 150)

    def run(params: np.ndarray) -> np.ndarray:
        snowfall, melt, lapse, warming, onset = params

        def field(time: float, state: np.ndarray) -> list[float]:
            height = np.sqrt(max(state[0], 0.0))
            heat = warming * (1 - np.exp(-time / 150)) + lapse * (1 - height)
            return [(snowfall * (1 - height**3) - melt * max(heat - onset, 0) * height) / 1000]

        return 7.4 * (1 - _solve(field, [1.0], times)[:, 0])

    return Simulator(run, [(0.3, 0.9), (0.1, 0.4), (3, 8), (1.5, 6), (0.5, 2)], times)


def predator_prey() -> Simulator:
    """Both populations of an oscillating food chain, solved so loosely that the error shows."""
    times = np.linspace(0.25, 30.0, 120)

    def run(params: np.ndarray) -> np.ndarray:
        growth, attack, conversion, death, capacity = params

        def field(_: float, state: np.ndarray) -> list[float]:
            prey, predator = state
            eaten = attack * prey * predator
            return [
                growth * prey * (1 - prey / capacity) - eaten,
                conversion * eaten - death * predator,
            ]

        return _solve(field, [2.0, 1.0], times, rtol=3e-3, atol=1e-4)

    return Simulator(run, [(0.8, 1.2), (0.4, 0.6), (0.4, 0.6), (0.4, 0.6), (10, 30)], times)


def drug() -> Simulator:
    """Plasma concentration under repeated doses, with saturating clearance, on uneven steps."""
    times = np.cumsum(np.tile([0.5] * 4 + [1.0] * 4 + [2.0] * 3, 10))
    steps = np.diff(times, prepend=0.0)
    doses = np.zeros((len(times), 1))
    doses[[0, 11, 22, 33, 55, 66, 77]] = 200.0

    def run(params: np.ndarray) -> np.ndarray:
        absorption, volume, clearance, saturation, outward, inward = params
        gut, plasma, tissue, series = 0.0, 0.0, 0.0, []
        for dose, step in zip(doses[:, 0], steps / 20, strict=True):
            for _ in range(20):
                taken, moved = absorption * gut, outward * plasma - inward * tissue
                cleared = clearance * plasma / (saturation * volume + plasma)
                gut, tissue = gut + step * (dose - taken), tissue + step * moved
                plasma += step * (taken - moved - cleared)
            series.append(plasma / volume)
        return np.array(series)

    bounds = [(0.3, 2), (10, 40), (6, 25), (1, 5), (0.05, 0.4), (0.03, 0.3)]
    return Simulator(run, bounds, times, doses)


def building() -> Simulator:
    """Room temperature under weather, with a heater of limited power and a window that opens."""
    times = np.arange(1.0, 241.0)
    weather = np.random.default_rng(3)
    daily = np.sin(2 * np.pi * (times - 8) / 24)
    outside = 8 + 5 * daily + np.cumsum(weather.normal(0, 0.4, len(times)))
    sun = np.maximum(daily, 0) * np.repeat(weather.uniform(0.1, 1, 10), 24)
    forcing = np.stack([outside, sun], axis=1)

    def run(params: np.ndarray) -> np.ndarray:
        leak, glazing, mass, contact, power, setting = params
        air, walls, series = 18.0, 17.0, []
        for cold, light in np.repeat(forcing, 10, axis=0):
            heating = np.clip(3 * (setting - air), 0, power)
            stored = contact * (air - walls)
            lost = (leak + 0.3 * (air > 24)) * (air - cold)
            air += (heating + glazing * light - lost - stored) / 10
            walls += stored / mass / 10
            series.append(air)
        return np.array(series[9::10])

    bounds = [(0.08, 0.25), (2, 8), (5, 25), (0.2, 0.8), (1, 3), (19, 22)]
    return Simulator(run, bounds, times, forcing)


def sea_level() -> Simulator:
    """Millimetres of sea level from an ice sheet: more snow wins at first, and melt may later.

    As in published ensembles, the inputs are skewed, correlated, or take a few values.
    """
    times = np.arange(3.0, 301.0, 3.0)
    medians = np.array([1.0, 2.5, 1.0, 1.0, 1.0, 60.0])
    spreads, reach = np.array([0.6, 0.25, 0.3, 0.5, 0.2, 0.6]), 2.5
    levels = [(1.0, 3.0, 5.0), (0.0, 1.0), (0.6, 0.8, 1.0, 1.3, 1.7)]

    def sample(count: int, seed: int) -> np.ndarray:
        normal = ndtri(mde.design([(0, 1)] * 9, count, seed=seed))
        normal[:, 2] = 0.8 * normal[:, 1] + 0.6 * normal[:, 2]  # a warm climate is a wet one
        normal[:, 4] = -0.6 * normal[:, 3] + 0.8 * normal[:, 4]
        skewed = medians * np.exp(spreads * np.clip(normal[:, :6], -reach, reach))
        shares = ndtr(normal[:, 6:]).T
        few = [np.take(v, (len(v) * s).astype(int)) for v, s in zip(levels, shares, strict=True)]
        return np.column_stack([skewed, *few])

    def run(params: np.ndarray) -> np.ndarray:
        melt, warming, snow, slip, stiffness, delay, exponent, collapse, ocean = params

        def field(time: float, state: np.ndarray) -> list[float]:
            (water, thinning, lost), air = state, warming * time / (time + 100)
            forced = melt * ocean * water + 0.4 * collapse * np.logaddexp(0, air - 2)
            flux = (1 + slip * max(thinning, 0)) ** (0.5 + 0.03 * exponent) - 1
            flux *= (1 + np.tanh(lost / 400) / 2) / stiffness
            return [(air - water) / delay, (forced - thinning) / 40, flux - 0.3 * snow * air]

        return _solve(field, [0.0, 0.0, 0.0], times)[:, 2]

    ends = medians[:, None] * np.exp(np.outer(spreads, [-reach, reach]))
    bounds = [*map(tuple, ends), *((values[0], values[-1]) for values in levels)]
    return Simulator(run, bounds, times, sample=sample)


def blast() -> Simulator:
    """Overpressure at a gauge: a front one step wide, its decay, and its echo from a wall."""
    times = np.linspace(0.2, 40.0, 200)

    def run(params: np.ndarray) -> np.ndarray:
        charge, distance, sound, decay, wall, reflection = params

        def pulse(path: float) -> np.ndarray:
            scaled = np.linspace(0.5, path, 200) / np.cbrt(charge)
            strength = 0.8 / scaled + 2.7 / scaled**2 + 7 / scaled**3
            arrival = path * np.mean(1 / (sound * np.sqrt(1 + 6 / 7 * strength)))
            age = np.maximum(times - arrival, 0) / (1.5 * charge ** (1 / 6) * np.sqrt(path))
            front = expit((times - arrival) / 0.05)
            return 101 * strength[-1] * front * (1 - age) * np.exp(-decay * age)

        return pulse(distance) + reflection * pulse(distance + 2 * wall)

    bounds = [(2, 8), (6, 9), (0.32, 0.35), (0.8, 2), (1.5, 3), (0.3, 0.9)]
    return Simulator(run, bounds, times)


def ice_loss() -> Simulator:
    """An ice sheet's change in mass since year 100, after which the climate warms.

    Every run then falls, faster and then slower. Where the ice is soft and melts easily the sheet
    starts small, so it is gone early and its loss levels off.
    """
    times = np.arange(4.0, 601.0, 4.0)
    years = np.arange(1.0, 601.0)
    weather = np.random.default_rng(5).normal(0, 0.5, len(years)) * (years <= 100)
    warming = weather + 5 * expit((years - 230) / 35)

    def run(params: np.ndarray) -> np.ndarray:
        flow, sliding, heat, snow_melt, ice_melt = params
        melt = 0.4 * snow_melt / 3 + 0.6 * ice_melt / 12
        softness = flow**0.12 * (sliding / 10) ** 0.15 * (heat / 50) ** 0.05
        start = 8 / softness * (1 - 0.85 * expit((melt * softness - 1.75) / 0.04))
        volume, series = start, []
        for air in warming:
            lowering = 1 + 1.5 * (1 - volume / start)
            volume -= 1.1e-3 * melt**1.5 * softness * air * lowering * np.tanh(volume / 1.5)
            series.append(volume)
        return np.array(series[3::4]) - series[99]

    return Simulator(run, [(1, 5), (1, 20), (30, 70), (1, 5), (5, 20)], times)


def fronts() -> Simulator:
    """A solute at a well. A pulse of it comes by two paths, each with a steep front and tail."""
    times = np.arange(1.0, 301.0)

    def run(params: np.ndarray) -> np.ndarray:
        velocity, retardation, dispersion, decay, split, detour = params

        def path(length: float) -> np.ndarray:
            arrival = length * retardation / velocity
            width = np.sqrt(2 * dispersion * arrival)
            passing = ndtr((times - arrival) / width) - ndtr((times - arrival - 70) / width)
            return np.exp(-decay * arrival) * passing

        return split * path(40) + (1 - split) * path(40 * detour)

    bounds = [(0.8, 1.6), (1, 1.8), (0.005, 0.05), (0, 0.006), (0.3, 0.8), (1.4, 2.2)]
    return Simulator(run, bounds, times)


_MAKERS = (epidemic, climate, ice_sheet, predator_prey, drug, building, sea_level, blast)
SIMULATORS = {make.__name__: make for make in (*_MAKERS, ice_loss, fronts)}


def ensemble(name: str, count: int, seed: int) -> mde.Runs:
    run, bounds, times, forcing, sample = SIMULATORS[name]()
    params = sample(count, seed) if sample else mde.design(bounds, count, seed=seed)
    outputs = np.stack([run(row) for row in params])
    return mde.Runs(params, outputs, times, forcing=forcing, bounds=bounds, start=0.0)
