"""Names that ArviZ would refuse or mistake."""

import numpy as np
import pytest

import mde_jax as mde


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not reliable")
def test_any_name_reaches_arviz():
    names, times = ["Ksat (mm/h)", "draw"], np.arange(1.0, 9)
    params = mde.design([(0, 1), (2, 3)], 8)
    basis = np.stack([times, times**2 / 2])
    runs = mde.Runs(params, params @ basis, times, param_names=names)
    prior = mde.LinearPrior([[0.0, 1], [0, 0]], lambda p, _: [p[0], p[1]], [1.0, 0], [0.0, 0])
    emulator = mde.condition(runs, prior, noise=[1e-4, 1e-4])
    errors = mde.ErrorModel(noise=0.1, emulator=0)
    fit = mde.calibrate(emulator, [0.5, 2.5] @ basis, errors=errors, starts=1, progress=False)
    found = mde.sample_posterior(fit, tune=20, draws=20, chains=1, progress=False)
    assert list(found.draws) == names
    labels = [name.replace("\N{DIVISION SLASH}", "/") for name in found.data.posterior.data_vars]
    assert labels == ["Ksat (mm/h)", "draw_"]
    for name, values in zip(names, found.data.posterior.data_vars.values(), strict=True):
        np.testing.assert_array_equal(values, found.draws[name])
