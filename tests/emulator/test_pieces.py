"""What an emulator carries from step to step, and what it says of itself."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import reservoir
import systems
from scipy.signal import lfilter

import mde_jax as mde
from mde_jax._emulator.summary import influence
from mde_jax._interface import Correlation, Limits, describe
from mde_jax._output_gp import OutputGP
from mde_jax._statistics import tolerated_rounding

QUERY = np.array([0.9, 2.1])


def test_running_means_remember_from_two_steps_to_a_quarter_of_a_run():
    inputs, rain = describe(systems.reservoir_runs(), logarithms=False), systems.RAIN[:, 0]
    anomaly = (rain - np.median(rain)) / abs(rain - np.median(rain)).mean()
    kept = np.exp(-1 / np.array([2, np.sqrt(20), 10]))
    expected = [anomaly, *(lfilter([1 - x], [1, -x], anomaly) for x in kept)]
    np.testing.assert_allclose(inputs.recent(systems.RAIN).T, expected, atol=1e-12)


def test_the_correction_dies_away_past_the_designs_end(learnt):
    model, rain = learnt._predictor, np.tile(systems.RAIN, (3, 1))
    alone = model.method.mechanism
    added = jax.jit(lambda: model.mean(QUERY, rain) - alone.mean(model.inputs, QUERY, rain))()
    assert abs(added[80:]).max() < 1e-3 * abs(added[:40]).max()


def test_a_running_total_goes_on_from_chunk_to_chunk(forced):
    model = forced._predictor
    summed = dataclasses.replace(model.method, summed=(True,), origin=np.array([7.0]))
    dynamics, rain = dataclasses.replace(model, method=summed), systems.showers(40, 3)
    start = jax.jit(lambda: dynamics.start(QUERY, rain))()
    totals = jax.lax.scan(lambda state, row: dynamics.step(state, QUERY, row), start, rain)[1]
    np.testing.assert_allclose(totals, 7 + np.cumsum(forced(QUERY, rain)), atol=1e-4)


def test_a_direction_holds_from_chunk_to_chunk():
    limits = Limits(np.array([-np.inf]), np.array([np.inf]), np.ones(1), (1,), (1,))
    record, _ = limits(np.array([[1.0], [3], [2]]), limits.start(), False)
    assert limits(np.array([[2.5], [4]]), record, False)[1].ravel().tolist() == [3, 4]


def test_the_rounding_that_float32_may_add():
    found = tolerated_rounding(np.array([2.0, 0.0]), np.full((3, 4, 2), 50.0))
    np.testing.assert_allclose(found, [0.2, 5e-4])


def test_influence_is_the_simulators():
    emulator = reservoir.emulator()
    params, flows = emulator.runs.params, emulator.runs.outputs
    found = influence(emulator.runs, emulator._predictor)[1, :, 0]
    assert found == pytest.approx(np.mean((0.15 * flows / params[:, 1:]) ** 2, axis=0), rel=1e-3)
    assert mde.emulate(emulator, params) == pytest.approx(flows, abs=1e-6)


def test_the_networks_response_counts_by_the_share_of_the_correction_on_it():
    def correction(value, on_residuals):
        members = {"mean": lambda _: value, "term_means": lambda _: [value]}
        return SimpleNamespace(on_residuals=on_residuals, weights=np.ones(1), **members)

    members = correction(1.0, True), correction(7.0, False)
    processes, inputs = OutputGP(members, [0.25, 0.75], lambda _: 10.0), SimpleNamespace(unit=abs)
    found = processes.mean(inputs, 0, None), processes.member_spread(inputs, 0)
    assert found == pytest.approx((8, np.sqrt(3)))


def test_wandering_errors_have_their_covariance():
    steps, keys = np.array([1.0, 0.5, 2, 1]), jax.random.split(jax.random.key(0), 20000)
    correlation = Correlation(np.zeros((4, 1, 0)), np.ones((4, 1)), np.array([3.0]))
    draws = jax.jit(jax.vmap(lambda key: correlation.sample(key, steps)[:, 0]))(keys)
    expected = np.exp(-abs(np.subtract.outer(steps.cumsum(), steps.cumsum())) / 3)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.04)
