"""Stocks, dead times and thresholds, on records longer than the runs."""

import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import mde_jax as mde
from mde_jax._emulator import error_correlation
from mde_jax._interface import describe, unit_params
from mde_jax._recurrent import data_statistics, kinds
from mde_jax._recurrent.dead_time_fitting import dead_times, with_delayed
from mde_jax._recurrent.families import training_settings
from mde_jax._recurrent.runaways import after_a_calm, are_steady
from mde_jax._recurrent.scaled_runs import ScaledRuns
from mde_jax._recurrent.state_space import state_space
from mde_jax._recurrent.training import Training

pytestmark = pytest.mark.filterwarnings("ignore:The forcing", "ignore:The record has")
BOUNDS, STEPS = [(0.8, 1.25), (0.2, 0.6)], 48


def smoothed(rate, series):
    return lfilter([rate], [1, rate - 1], series)


def runs_of(simulator, weather, count, steps, seed, bounds=BOUNDS):
    params, random = mde.design(bounds, count, seed=seed), np.random.default_rng(seed)
    forcing = np.array([weather(random, steps) for _ in params])
    outputs = list(map(simulator, params, forcing))
    return mde.Runs(params, outputs, np.arange(1.0, steps + 1), forcing=forcing, bounds=bounds)


def relative_error(found, runs):
    return np.sqrt(np.mean((found - runs.outputs) ** 2)) / runs.outputs.std()


def cell(params, current):
    return 4 - params[0] * np.cumsum(current[:, 0]) / 40 - 0.2 * smoothed(params[1], current[:, 0])


def currents(random, steps):
    return np.repeat(random.uniform(-1.5, 1.5, (steps // 4, 1)), 4, axis=0)


@pytest.fixture(scope="module")
def charged(shared):
    return shared("charged", lambda: mde.fit(runs_of(cell, currents, 26, STEPS, 0), progress=False))


@pytest.mark.slow
def test_a_charge_is_kept_through_a_long_rest(charged):
    assert "stocks" in charged.summary()
    current = np.where(np.arange(10 * STEPS) < 12, 1.0, 0)[:, None]
    truth = cell([1, 0.4], current)
    assert abs(charged([1, 0.4], current)[-1] - truth[-1]) < 0.2 * (4 - truth[-1])


@pytest.mark.slow
def test_intervals_grow_with_the_record_and_cover_it(charged):
    long = runs_of(cell, currents, 12, 8 * STEPS, 1)
    mean, std = mde.emulate(charged, long.params, long.forcing, std=True)
    assert relative_error(mean, long) < 0.15
    assert np.mean(abs(mean - long.outputs) < 1.645 * std) > 0.8
    assert std[:, -STEPS:].mean() > 2 * std[:, :STEPS].mean()
    short = mde.emulate(charged, long.params, long.forcing[:, :STEPS], std=True)[1]
    np.testing.assert_allclose(short, std[:, :STEPS], rtol=1e-6)


@pytest.mark.slow
def test_intervals_hold_at_a_charge_that_no_run_reached(charged):
    current = np.where(np.arange(4 * STEPS) % 8 < 4, 1.0, 0)[:, None]
    mean, std = charged.predict([1, 0.4], current)
    errors = abs(mean - cell([1, 0.4], current))[-STEPS:]
    assert mean[-STEPS:].max() < charged.runs.outputs.min()
    assert np.mean(errors < 1.645 * std[-STEPS:]) > 0.8


def test_draws_and_calibration_have_the_intervals_and_their_drift(forced):
    params, rain = [0.9, 2.1], np.tile(forced.runs.forcing[0], (6, 1))
    keys = jax.random.split(jax.random.key(0), 2000)
    draws = jax.vmap(forced.sample, (0, None, None))(keys, np.array(params), rain)
    np.testing.assert_allclose(draws.std(axis=0), forced.predict(params, rain)[1], rtol=0.1)
    loadings = np.asarray(error_correlation(forced, len(rain)).loadings)[:, 0, 0]
    assert not loadings[:40].any()
    expected = loadings[120] * loadings[-1]
    assert np.corrcoef(draws[:, 120], draws[:, -1])[0, 1] == pytest.approx(expected, abs=0.08)


def test_a_record_longer_than_the_runs_warns_once(forced, tmp_path):
    mde.save(forced, tmp_path / "new.mde")
    emulator, rain = mde.load(tmp_path / "new.mde"), forced.runs.forcing[0]
    assert "records of up to 40 steps" in emulator.summary()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        emulator([0.9, 2.1], rain)
        assert not said
        for _ in range(2):
            emulator([0.9, 2.1], np.tile(rain, (2, 1)))
    assert len(said) == 1 and "80 steps" in str(said[0].message) and said[0].filename == __file__


@pytest.mark.slow
def test_doubt_about_a_stock_asks_for_a_long_run(charged):
    record = currents(np.random.default_rng(5), 20 * STEPS)
    with pytest.warns(UserWarning, match="slow states.*long=True"):
        assert mde.propose_runs(charged, record, 3).forcing.shape == (3, STEPS, 1)
    found = mde.propose_runs(charged, record, 3, long=True)
    assert [len(each) for each in found.forcing] == [8 * STEPS, STEPS, STEPS]
    np.testing.assert_array_equal(found.forcing[0], record[found.first[0] :][: 8 * STEPS])


def pulses(random, steps):
    return np.repeat(random.uniform(0, 3, steps // 4) * (random.random(steps // 4) < 0.5), 4)[
        :, None
    ]


def delayed(params, forcing):
    steps = np.arange(len(forcing))
    return np.interp(steps - 12 / params[0], steps, forcing[:, 0], left=0)


def pipe(params, forcing):
    return smoothed(params[1], delayed(params, forcing))


def found_delays(runs):
    inputs = describe(runs, logarithms=True)
    unit = np.asarray(unit_params(inputs, inputs.params))
    return unit, dead_times(unit, runs.forcing, runs.outputs[..., None])


def test_a_dead_time_is_found_as_a_function_of_the_parameters():
    runs = runs_of(lambda *run: pipe(*run) ** 1.2, pulses, 16, 120, 0)
    unit, delays = found_delays(runs)
    found = np.asarray(with_delayed(delays, unit, runs.forcing))
    exact = np.array(list(map(delayed, runs.params, runs.forcing)))
    assert found.shape[2] == 2 and np.std(found[..., 1] - exact) < 0.1 * exact.std()


@pytest.mark.parametrize("stores", [1, 4])
def test_a_chain_of_stores_is_no_dead_time(stores):
    def chain(params, forcing):
        flow = forcing[:, 0]
        for _ in range(stores):
            flow = smoothed(params[1], flow)
        return flow**1.5

    assert found_delays(runs_of(chain, pulses, 16, 120, 0))[1] == ()


@pytest.mark.slow
def test_a_pipe_is_emulated_stepped_and_stored(tmp_path):
    mde.save(mde.fit(runs_of(pipe, pulses, 26, 80, 0), progress=False), tmp_path / "pipe.mde")
    emulator, test = mde.load(tmp_path / "pipe.mde"), runs_of(pipe, pulses, 8, 200, 1)
    found = mde.emulate(emulator, test.params, test.forcing)
    assert relative_error(found, test) < 0.08
    params, forcing = test.params[0], test.forcing[0]
    stepped = jax.lax.scan(
        lambda x, row: emulator.step(x, params, row), emulator.start(params), forcing
    )
    np.testing.assert_allclose(stepped[1], found[0], atol=1e-9)
    slope = jax.jacfwd(emulator)(params, forcing)[:, 0]
    change = np.array([1e-4, 0])
    exact = (pipe(params + change, forcing) - pipe(params - change, forcing)) / 2e-4
    assert np.corrcoef(slope, exact)[0, 1] > 0.8


def basin(params, forcing):
    pack, water = 0.0, []
    for rain, warmth in forcing:
        pack += rain * (warmth < 0)
        melt = min(pack, 2 * params[0] * max(warmth, 0))
        pack -= melt
        water.append(rain * (warmth >= 0) + melt)
    return smoothed(params[1], water)


def winters(random, steps):
    warmth = 2 - 7 * np.sin(2 * np.pi * np.arange(steps) / 80) + random.normal(0, 2, steps)
    return np.c_[random.exponential(5, steps) * (random.random(steps) < 0.4), warmth]


@pytest.mark.parametrize(("sign", "zero"), [(1, 0), (-1, 0), (1, 273)])
def test_a_temperature_is_a_switch_in_any_units(sign, zero):
    runs = runs_of(basin, winters, 16, 80, 0)
    forcing = runs.forcing * [1, sign] + [0, zero]
    feeds, signs = data_statistics.switched_sources(forcing, runs.outputs[..., None])
    assert feeds.tolist() == [True, False] and signs.tolist() == [0, sign]


@pytest.mark.slow
def test_snow_lies_until_it_melts():
    runs = runs_of(basin, winters, 16, 80, 0)
    inputs, folds = describe(runs, logarithms=True), np.arange(16) % 2
    given = np.asarray(unit_params(inputs, inputs.params)), runs.forcing, runs.outputs[..., None]
    settings = training_settings(inputs, *given, folds, 1.0, False)
    assert Training(kinds.CONSERVING, settings).errors() < 0.12


def test_a_network_that_stays_in_flood_has_no_say_over_long_records():
    runs = runs_of(pipe, pulses, 8, 40, 0)
    inputs = describe(runs, logarithms=True)
    given = np.asarray(unit_params(inputs, inputs.params)), runs.forcing, runs.outputs[..., None]
    scaled = ScaledRuns(
        kinds.STATE_SPACE, training_settings(inputs, *given, np.arange(8), 1, False)
    )
    networks = [state_space(scaled.statistics, np.random.default_rng(0)) for _ in range(4)]
    # Its slowest store feeds itself, and so has two stable levels.
    networks[2].matrices["sensed"][-1, 0] = 3
    networks[2].vectors["returned"][0, -1] = 3
    for each in networks:
        each.vectors["direct"][-1] = 0.2
    assert are_steady(after_a_calm(scaled, networks), []).tolist() == [True, True, False, True]
