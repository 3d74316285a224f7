"""Linear reservoirs and their emulators, shared by the tests of analyses and commands."""

from functools import cache

import jax
import numpy as np
import systems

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


LINEAR_NAMES, LINEAR_BOUNDS = ("gain", "base", "idle"), np.array([[0.5, 2], [0, 2], [1e-7, 3e-7]])


def basis(rain=systems.RAIN):
    """For a reservoir that is linear in its parameters: its flow is this times (gain, base)."""
    kept, steps = np.exp(-0.4), np.arange(len(rain))
    inflows = np.column_stack([rain, np.ones(len(rain))])
    return np.tril(kept ** abs(steps[:, None] - steps)) @ inflows * (1 - kept) / 0.4


@cache
def linear_emulator(outputs=1):
    """Exact, on 40 days from New Year 2021. A second output is twice the first."""
    params, readout = mde.design(LINEAR_BOUNDS, 5), np.array([[1.0], [2.0]])[:outputs]
    flows = (params[:, :2] @ basis().T)[..., None] * readout.T
    runs = mde.Runs(
        params,
        flows if outputs > 1 else flows[..., 0],
        systems.TIMES,
        forcing=systems.RAIN,
        bounds=LINEAR_BOUNDS,
        param_names=LINEAR_NAMES,
        output_names=["flow", "load"][:outputs],
        output_units=["L/s", "g/s"][:outputs],
        forcing_names=["rain"],
        forcing_units=["mm/d"],
        time_unit="d",
        time_origin="2021-01-01",
    )
    prior = mde.LinearPrior([[-0.4]], lambda p, f: [p[0] * f[0] + p[1]], readout, [0.0])
    return mde.condition(runs, prior, noise=[1e-4])
