import numpy as np
import pytest
from scipy.signal import lfilter

import mde_jax as mde
from mde_jax._fitting.screening import stable
from mde_jax._fitting.wrong_units import in_other_units

TIMES = np.arange(1.0, 41)
RAIN = 4.0 * (TIMES % 11 < 3)
BOUNDS = [(0.1, 0.6), (0.5, 2)]
PARAMS = mde.design(BOUNDS, 24)


def flows(params, rain=RAIN):
    keep = np.exp(-params[0])
    return 0.2 + lfilter([1 - keep], [1, -keep], params[1] * rain) ** 1.3


@pytest.mark.parametrize("factors", [{3: 60}, {7: 1e-3}, {0: 28.3, 9: 28.3}])
@pytest.mark.parametrize("by_run", [False, True])
def test_a_run_in_another_unit_is_named_and_left_out(factors, by_run):
    rains = RAIN * np.random.default_rng(0).uniform(0.7, 1.4, (24, 1)) ** by_run
    outputs = np.array(list(map(flows, PARAMS, rains)))
    for run, factor in factors.items():
        outputs[run] *= factor
    runs = mde.Runs(PARAMS, outputs, TIMES, forcing=rains[..., None] if by_run else None)
    assert in_other_units(runs) == pytest.approx(factors, rel=0.3)
    names = [f"run{run + 1}" for run in factors]
    with pytest.warns(UserWarning, match=f"another unit: .*'{names[0]}'"):
        assert set(runs.run_names) - set(stable(runs, False).run_names) == set(names)
    assert len(stable(runs, names)) == 24


def test_a_flood_a_second_regime_and_a_steep_parameter_are_kept():
    rains = np.tile(RAIN, (24, 1))
    rains[5] *= 30
    flood = np.array(list(map(flows, PARAMS, rains))) - 0.2
    assert not in_other_units(mde.Runs(PARAMS, flood, TIMES, forcing=rains[..., None]))
    ignited = np.array([flows(row) for row in PARAMS])
    ignited[2, 3:] *= 60
    assert not in_other_units(mde.Runs(PARAMS, ignited, TIMES))
    steep = np.array([flows(row) / (row[0] - 0.095) ** 2 for row in PARAMS])
    assert not in_other_units(mde.Runs(PARAMS, steep, TIMES))
