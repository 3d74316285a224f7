"""Small linear systems, each written once for NumPy and JAX, and ensembles to go with them."""

import jax.numpy as jnp
import numpy as np

import mde_jax as mde

BOUNDS = np.array([[0.5, 1.5], [1.0, 3.0]])


def general(p, f):
    """Not symmetric, two outputs, and everything depends on the forcing."""
    drift = [
        [-0.4 * p[0] - 0.1 * f[0], 0.3, 0],
        [-0.2 * p[1], -0.5, 0.1 * f[1]],
        [0.1, 0.4 * p[0], -0.3],
    ]
    return drift, [f[0], 0, p[1] * f[1]], [[1, 0, p[0]], [0, 1 + 0.1 * f[0], 0.3]], [p[0], 2, 1]


def repeated(p, f):
    return [[-p[0], 0], [1, -p[0]]], [p[1], 0], [[0, 1]], [1, 1]


def integrator(p, f):
    return [[0, 0], [p[0], 0]], [p[1] * f[0], 0], [[0, 1]], [1, 1]


def rotation(p, f):
    return [[-0.1, 12 * p[0]], [-12 * p[0], -0.2]], [0, p[1]], [[1, 0]], [1, 1]


def stiff(p, f):
    return [[-1e6 * p[0], 0], [1e6 * p[0], -0.3 * p[1]]], [f[0], 0], [[0.5, 1]], [1, 1]


def chain(p, f):
    """Too many states to unroll."""
    drift = [[p[0] * ((i == j + 1) - (i == j)) for j in range(6)] for i in range(6)]
    return drift, [f[0] * p[1], 0, 0, 0, 0, 0], [[0, 0, 0, 0, 0.5, 1]], [1] * 6


def store(p, f):
    return [[-0.3 * p[0] * (1 + 0.2 * f[0])]], [f[0] * p[1]], [[p[0]]], [1]


def prior_of(system):
    parts = [lambda p, f, part=part: system(p, f)[part] for part in range(3)]
    return mde.LinearPrior(*parts, lambda p: system(p, jnp.zeros(2))[3])


def in_numpy(system):
    return lambda p, f: [np.array(part, float) for part in system(p, f)]


def random_runs(system, *, runs=5, steps=9, even=False, forcing="shared", seed=0):
    random = np.random.default_rng(seed)
    times = np.cumsum(np.ones(steps) if even else random.uniform(0.3, 1.0, steps))
    shape = {"shared": (steps, 2), "by run": (runs, steps, 2), None: None}[forcing]
    drive = None if shape is None else random.uniform(0, 2, shape) * (random.random(shape) > 0.3)
    outputs = random.normal(2, 1, (runs, steps, len(system(np.ones(2), np.ones(2))[2])))
    params = mde.design(BOUNDS, runs, seed=seed)
    return mde.Runs(params, outputs, times, forcing=drive, bounds=BOUNDS, start=0.0)


RAIN = (np.random.default_rng(1).gamma(0.6, 3, 40) * (np.arange(40) % 9 < 4))[:, None]
TIMES = np.arange(1.0, 41.0)


def reservoir(params, rain=RAIN):
    """A non-linear store, which `store` resembles."""
    level, flows = 1.0, []
    for inflow in np.repeat(rain[:, 0], 10):
        flows.append(0.3 * params[0] * level**1.3)
        level += (inflow * params[1] - flows[-1]) / 10
    return np.array(flows[9::10])


def reservoir_runs(count=12, seed=0):
    params = mde.design(BOUNDS, count, seed=seed)
    outputs = [reservoir(row) for row in params]
    return mde.Runs(params, outputs, TIMES, forcing=RAIN, bounds=BOUNDS)


def reservoir_prior():
    return mde.LinearPrior(
        lambda p, f, c: -c["rate"] * p[0],
        lambda p, f, c: f[0] * p[1],
        lambda p, f, c: c["rate"] * p[0],
        1.0,
        constants={"rate": mde.Constant(0.1, 0.01, 2.0)},
    )


def showers(steps, seed):
    random = np.random.default_rng(seed)
    return random.gamma(0.8, 3, (steps, 1)) * (random.random((steps, 1)) < 0.35)


def rainy_runs(count=16, seed=0):
    """Every other run is shorter."""
    params = mde.design(BOUNDS, count, seed=seed)
    rain = [showers(40 - 8 * (run % 2), [seed, run]) for run in range(count)]
    outputs = list(map(reservoir, params, rain))
    return mde.Runs(params, outputs, TIMES, forcing=rain, bounds=BOUNDS, forcing_names=["rain"])
