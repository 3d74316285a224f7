"""Refinement of an emulator whose prior is wrong."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import reservoir
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist

import mde_jax as mde


def simulate(params):
    return reservoir.simulate(params)[0]


OBSERVED = simulate([0.56, 1.9]) + np.random.default_rng(0).normal(0, 0.01, 20)


@cache
def first():
    emulator = mde.condition(
        reservoir.runs_at(mde.design(reservoir.BOUNDS, 4)), reservoir.Reservoir(np.array(1.5))
    )
    return mde.calibrate(emulator, OBSERVED, objective="nse")


def test_ask_starts_at_the_best_fit_and_spreads():
    params = first().ask(5)
    np.testing.assert_array_equal(params[0], first().params)
    assert len(np.unique(params, axis=0)) == 5
    assert ((params >= reservoir.BOUNDS[:, 0]) & (params <= reservoir.BOUNDS[:, 1])).all()
    np.testing.assert_array_equal(params, first().ask(5))
    # The standard deviations if the residuals were independent; `std` is twice as large.
    distances = (params - first().params) / [0.00943, 0.0242]
    assert abs(distances).max() < 5 and pdist(distances).min() > 0.5


@pytest.mark.slow
def test_refinement_reaches_the_simulators_optimum_past_failed_runs(caplog):
    calls = []

    def flaky(params):
        calls.append(params)
        if len(calls) in (2, 4):
            raise OSError("no licence")
        return simulate(params)

    first()
    with pytest.warns(UserWarning, match="no licence|Left out") as caught, jax.log_compiles():
        found = mde.refine(first(), flaky, budget=12, batch=11, tolerance=0, progress=False)
    assert ["no licence" in str(each.message) for each in caught] == [True, False]
    assert "_respond" in caplog.text and "_score" not in caplog.text  # only the emulator is new
    best = least_squares(lambda params: simulate(params) - OBSERVED, [0.4, 1.0]).x
    assert abs(found.params - best).max() < 2e-3 < 0.02 < abs(first().params - best).max()
    assert found.spent == len(calls) <= 12 and len(found.runs) == 4 + found.spent - 2
    np.testing.assert_allclose(found.outputs, simulate(found.params), atol=2e-3)
    assert found.nse == pytest.approx(1 - np.mean((found.outputs - OBSERVED) ** 2) / OBSERVED.var())


@pytest.mark.parametrize("options", [{"budget": 1}, {"tolerance": 100}])
def test_one_run_checks_the_best_fit(options):
    found = mde.refine(first(), simulate, progress=False, **options)
    real = simulate(first().params)
    assert found.spent == 1 and len(found.runs) == 5 and found.converged == ("tolerance" in options)
    ratio = np.linalg.norm(real - first().outputs) / np.linalg.norm(real - OBSERVED)
    assert found.error == pytest.approx(ratio)


def test_a_campaign_gets_parameters_by_name(tmp_path):
    def model(gain, rate):
        return [gain] * 10 + [rate] * 10

    campaign = mde.Campaign(model, tmp_path, times=reservoir.TIMES, param_names=["gain", "rate"])
    found = mde.refine(first(), campaign, budget=1, progress=False)
    np.testing.assert_allclose(found.outputs[[10, 0]], first().params)


def test_an_interruption_loses_no_run():
    calls = []

    def interrupted(params):
        calls.append(params)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return simulate(params)

    with pytest.raises(KeyboardInterrupt) as caught:
        mde.refine(first(), interrupted, progress=False)
    params, outputs = zip(*caught.value.finished, strict=True)
    np.testing.assert_array_equal(params, calls[:2])
    np.testing.assert_array_equal(outputs, reservoir.simulate(calls[:2]))


def test_bad_results_are_named_and_kept():
    with pytest.raises(ValueError, match=r"has shape \(3, 7\); give \(3, 20\)") as caught:
        mde.refine(first(), lambda rows: np.ones((3, 7)), batch=3, batched=True, progress=False)
    assert len(caught.value.finished) == 3
    with pytest.raises(RuntimeError, match="failed at all 2"):
        mde.refine(first(), lambda _: np.full(20, np.inf), batch=2, progress=False)
    with pytest.raises(ValueError, match="no run to add"):
        first().tell(pd.DataFrame({"gain": [1.0], "rate": [0.3]}), np.full((1, 20), np.nan))
    with pytest.raises(ValueError, match=r"give \(count, 2\)"):
        first().tell([0.3, 1.0], np.ones(20))
