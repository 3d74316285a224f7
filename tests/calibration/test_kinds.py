"""Log scales, whole numbers and categories, on a simulator that its prior matches exactly."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax._runs import replace_runs

SOILS = ("clay", "sand", "loam")
BOUNDS = {"rate": (1e-4, 1, "log"), "cells": (2, 4, "integer"), "soil": SOILS}
TIMES, FACTORS = np.arange(1.0, 13.0), np.array([1.0, 5.0, 2.0])
FORCING = np.eye(3)[np.arange(12) % 3]
TRUTH = {"rate": 3e-4, "cells": 4, "soil": "sand"}
ERRORS = mde.ErrorModel(noise=0.01, emulator=0)


def simulate(params):
    """Each parameter shows alone, at every third step."""
    return FORCING @ np.array([np.log10(params[0]), params[1], FACTORS[int(params[2])]])


OBSERVED = simulate([3e-4, 4, 1])


@cache
def emulator():
    def source(params, forcing):
        factor = jnp.interp(params[2], jnp.arange(3.0), FACTORS)
        return [50 * forcing @ jnp.stack([jnp.log10(params[0]), params[1], factor])]

    prior = mde.LinearPrior(lambda *_: [[-50.0]], source, lambda *_: [1.0], [0.0])
    params = mde.design(BOUNDS, 9)
    outputs = np.array([simulate(row) for row in params])
    return mde.condition(mde.Runs(params, outputs, TIMES, forcing=FORCING, bounds=BOUNDS), prior)


def test_a_category_is_text_by_name_and_a_position_in_arrays():
    for given in (TRUTH, pd.Series(TRUTH), [3e-4, 4, "sand"], np.array([3e-4, 4, 1])):
        assert_allclose(emulator()(given), OBSERVED, atol=1e-6)
    assert_allclose(mde.emulate(emulator(), pd.DataFrame([TRUTH])), [OBSERVED], atol=1e-6)
    for given in (TRUTH | {"soil": "peat"}, np.array([0.1, 2, 0.5]), [0.1, 2, 3]):
        with pytest.raises(ValueError, match="none of its levels"):
            emulator()(given)
    with pytest.raises(ValueError, match="none of its levels"):
        mde.emulate(emulator(), np.array([[0.1, 2, -1]]))


def test_calibration_tries_each_value_and_searches_in_logarithms():
    found = mde.calibrate(emulator(), OBSERVED, errors=ERRORS)
    assert_allclose(found.params, [3e-4, 4, 1], rtol=1e-3)
    assert_allclose(found.std, [3e-4 * np.log(10) * 0.01 / 2, 0, 0], rtol=1e-2)
    assert found.start[0] == pytest.approx(0.01) and not found.unidentified + found.at_bounds
    assert found.summary().splitlines()[3].split() == ["soil", "sand", "best", "of", "3"]
    assert repr(found).startswith("Calibration(cells=4, soil=sand, rate=0.0003")
    assert_array_equal(np.unique(found.ask(3)[:, 1:], axis=0), [[4, 1]])


def test_values_may_be_held_or_left_out():
    options = {"errors": ERRORS, "fixed": {"cells": 3}, "start": {"soil": "loam"}}
    found = mde.calibrate(emulator(), OBSERVED, bounds={"soil": ("clay", "loam")}, **options)
    assert found.params[1:].tolist() == [3, 2]
    found = mde.calibrate(emulator(), OBSERVED, errors=ERRORS, fixed={"soil": "clay"})
    assert found.params[1:].tolist() == [4, 0]


def test_only_discrete_parameters_and_one_that_is_not_measured():
    observed = np.where(FORCING[:, 1], np.nan, OBSERVED)
    found = mde.calibrate(emulator(), observed, errors=ERRORS, fixed={"rate": 3e-4})
    assert found.params[2] == 1 and found.unidentified == ("cells",)


@pytest.mark.filterwarnings("ignore:The bounds reach outside")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": {"cells": (1, 100)}}, "300 calibrations.*`fixed`"),
        ({"fixed": {"cells": 2.5}}, "one whole number"),
        ({"fixed": {"soil": "peat"}}, "none of its levels"),
        ({"priors": {"cells": (3, 1)}}, "takes no prior"),
    ],
)
def test_what_cannot_be_tried_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mde.calibrate(emulator(), OBSERVED, **options)


def test_sobol_indices_weigh_decades_and_values_evenly():
    variances = np.array([4**2 / 12, np.var([2, 3, 4]), FACTORS.var()])
    found = mde.sobol_indices(emulator(), jnp.sum, samples=1024)
    assert_allclose(found.first, variances / variances.sum(), atol=0.02)


def test_history_matching_finds_the_lowest_decade_and_the_level():
    found = mde.history_match(emulator(), OBSERVED, error=0.05, samples=1024)
    assert_allclose(found.bounds, [3e-4 * 10 ** np.array([-0.15, 0.15]), (4, 4), (1, 1)], rtol=0.2)
    assert "soil: sand" in repr(found)


@pytest.mark.filterwarnings("ignore:.*among the emulator's own")
def test_test_runs_may_list_the_levels_in_another_order():
    runs = emulator().runs
    params = np.column_stack([runs.params[:, :2], 2 - runs.params[:, 2]])
    test = replace_runs(runs, params=params, levels={"soil": SOILS[::-1]})
    assert_allclose(mde.validate(emulator(), test).mean.squeeze(), runs.outputs, atol=1e-6)
