"""A linear reservoir and its emulators, shared by the tests of analyses and commands."""

from functools import cache

import jax
import numpy as np

import mde_jax as mde

NAMES = ("rate", "gain")
BOUNDS = np.array([[0.2, 0.6], [0.5, 2.0]])
TIMES = np.arange(1.0, 21.0)
RAIN = np.array([0, 0, 0, 4, 9, 2, 0, 0, 0, 1, 6, 3, 0, 0, 0, 0, 2, 0, 0, 0.0])[:, None]


def simulate(params, rain=RAIN):
    rate, gain = np.atleast_2d(params).T
    flow, flows = 0.0, []
    for amount in rain[:, 0]:
        flow = flow * np.exp(-rate) + gain * amount * -np.expm1(-rate)
        flows.append(flow)
    return np.stack(flows, axis=1)


def runs_at(params, rain=RAIN, **changes):
    given = {"forcing": rain, "bounds": BOUNDS, "param_names": NAMES, "forcing_names": ["rain"]}
    return mde.Runs(params, simulate(params, rain), TIMES, **given | changes)


class Reservoir(mde.Prior):
    factor: jax.Array  # an array, so that all values share one compilation

    def drift(self, params, forcing):
        return [[-self.factor * params[0]]]

    def source(self, params, forcing):
        return [params[0] * params[1] * forcing[0]]

    def readout(self, params, forcing):
        return [1.0]

    def initial(self, params):
        return [0.0]


@cache
def emulator(rate_factor=1.0):
    """Exact, unless `rate_factor` spoils the prior."""
    prior = Reservoir(jax.numpy.array(rate_factor))
    noise = [1e-3 if rate_factor == 1 else 0.3]
    return mde.condition(runs_at(mde.design(BOUNDS, 8)), prior, noise=noise)
