"""A made-up field: levels along a drain, in units that differ by many orders of magnitude."""

import numpy as np
import systems

import mde_jax as mde

PLACES = 20
NAMES = [f"node_{k}" for k in range(PLACES)]
UNITS = 10.0 ** (3 * (np.arange(PLACES) % 3 - 1))
ALONG = np.linspace(0, 1, PLACES)
COORDINATES = np.column_stack([ALONG, ALONG**2])


def levels(params, forcing=systems.RAIN):
    """The first parameter acts upstream, and the second downstream. The last node is always dry."""
    upper = systems.reservoir([params[0], 2.0], forcing)[:, None]
    lower = systems.reservoir([0.6, params[1]], forcing)[:, None]
    return UNITS * ((1 - ALONG) * upper + ALONG * lower) ** 0.7 * (ALONG < 1)


def runs(count=16, seed=0, forcing=None):
    """`forcing` is None, "shared" or "by run"."""
    params = mde.design(systems.BOUNDS, count, seed=seed)
    rain = [systems.RAIN] * count
    if forcing == "by run":
        rain = [systems.showers(40, [seed, run]) for run in range(count)]
    return mde.Runs(
        params,
        list(map(levels, params, rain)),
        systems.TIMES,
        forcing=forcing and np.array(rain),
        bounds=systems.BOUNDS,
        output_names=NAMES,
        coordinates=COORDINATES,
    )


def with_gaps(given):
    """Single values, a node that some runs lack, a step that all lack, and a run cut short."""
    outputs = given.outputs.copy()
    outputs[np.random.default_rng(0).random(outputs.shape) < 0.03] = np.nan
    outputs[:4, :, 3] = outputs[:, 7, 5] = outputs[2, 30:] = np.nan
    names = ("forcing", "bounds", "output_names", "coordinates")
    return mde.Runs(given.params, outputs, given.times, **{x: getattr(given, x) for x in names})
