"""The learnt mechanism, against the simulator under forcing that it has not seen."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from scipy.signal import lfilter

import mde_jax as mde
from mde_jax._interface import describe
from mde_jax._recurrent import data_statistics, kinds, recurrent, scaled_runs, training
from mde_jax._recurrent.descent import Schedule, train
from mde_jax._recurrent.families import family_shares, training_settings
from mde_jax._recurrent.feedback import feedback_stores
from mde_jax._recurrent.fitting import _increments
from mde_jax._recurrent.leaky import leaky_stores
from mde_jax._recurrent.network import DataStatistics
from mde_jax._recurrent.residual_fitting import _features, condition_residuals
from mde_jax._recurrent.training_data import TrainingData
from mde_jax._statistics import folds_of

QUERY = np.array([0.9, 2.1])
LONG = systems.showers(4000, 99)


def test_new_parameters_under_new_weather(forced):
    test = systems.rainy_runs(32, seed=1)
    mean, std = mde.emulate(forced, test.params, test.forcing, std=True)
    known = ~np.isnan(test.outputs)
    errors = (mean - test.outputs)[known]
    assert np.sqrt(np.mean(errors**2)) < 0.04 * np.nanstd(test.outputs)
    assert 0.85 < np.mean(abs(errors) < 1.645 * std[known]) < 0.97
    assert "under new forcing: RMSE" in forced.summary()
    with pytest.raises(ValueError, match="differs by run"):
        forced(QUERY)


@pytest.mark.filterwarnings("ignore:The forcing")
def test_a_record_a_hundred_times_as_long(forced):
    truth, found = systems.reservoir(QUERY, LONG), np.asarray(forced(QUERY, LONG))
    assert len(LONG) > recurrent._CHUNK_LENGTH
    assert np.sqrt(np.mean((found - truth)[-1000:] ** 2)) < 0.05 * truth.std()
    start = forced.start(QUERY)
    end, stepped = jax.lax.scan(lambda state, row: forced.step(state, QUERY, row), start, LONG)
    np.testing.assert_allclose(stepped, found, atol=1e-9)
    assert jax.tree.map(jnp.shape, end) == jax.tree.map(jnp.shape, start)

    dry = np.asarray(forced(QUERY, LONG * (np.arange(4000) < 40)[:, None]))
    assert np.ptp(dry[-500:]) < 1e-4 * truth.std() and abs(dry[-1]) < 0.05 * truth.std()
    volumes = [forced(QUERY, factor * LONG).sum() for factor in (0, 0.3, 1, 1.1, 3, 10, 100)]
    assert (np.diff(volumes) > 0).all()


def test_unfamiliar_forcing_widens_the_bars_and_says_so(forced):
    rain = systems.showers(40, 5)
    with warnings.catch_warnings(action="error"):
        mean, usual = forced.predict(QUERY, rain)
    with pytest.warns(UserWarning, match="outside what the runs saw: 'rain'") as caught:
        flood, wide = forced.predict(QUERY, 6 * rain)
    assert caught[0].filename == __file__
    assert wide.sum() / flood.sum() > 3 * usual.sum() / mean.sum()
    assert np.mean(abs(flood - systems.reservoir(QUERY, 6 * rain)) < 1.645 * wide) > 0.85


def test_the_derivative_by_rain_is_the_simulators(forced):
    rain = systems.showers(40, 6)
    direction = rain * np.random.default_rng(0).normal(size=rain.shape)
    slope = jax.jvp(lambda x: forced(QUERY, x), (rain,), (direction,))[1]
    above, below = (systems.reservoir(QUERY, rain + step * direction) for step in (1e-4, -1e-4))
    assert np.linalg.norm(slope - (above - below) / 2e-4) < 0.08 * np.linalg.norm(slope)


def swinging(params, forcing):
    """A resonator whose runs start at rest under their mean forcing, and a cube of it."""
    pole = 0.85 * np.exp(0.6j * params[0])
    mean = forcing[:8, 0].mean()
    swing = lfilter([1], np.poly([pole, pole.conjugate()]), forcing[:, 0] - mean) + 3 * mean
    return np.stack([params[1] * swing, -np.tanh(swing / 4)], axis=1)


def swinging_runs(count, seed):
    random, params = np.random.default_rng(seed), mde.design(systems.BOUNDS, count, seed=seed)
    forcing = random.normal(size=(count, 64, 1)) + 2 * random.normal(size=(count, 1, 1))
    outputs = list(map(swinging, params, forcing))
    return mde.Runs(params, outputs, np.arange(1.0, 65.0), forcing=forcing, bounds=systems.BOUNDS)


@pytest.mark.slow
def test_an_oscillator_of_both_signs_that_is_spun_up():
    emulator = mde.fit(swinging_runs(40, 0), quick=True, progress=False)
    assert "2 networks" in emulator._choices[0]
    test = swinging_runs(16, 1)
    found = mde.emulate(emulator, test.params, test.forcing)
    assert ((found - test.outputs).std(axis=(0, 1)) < 0.25 * test.outputs.std(axis=(0, 1))).all()
    params, forcing = test.params[0], test.forcing[0]
    start = emulator.start(params, forcing)
    stepped = jax.lax.scan(lambda state, row: emulator.step(state, params, row), start, forcing)[1]
    np.testing.assert_allclose(stepped, found[0], atol=1e-9)


def test_data_statistics():
    runs, rainy = swinging_runs(12, 0), systems.rainy_runs()
    assert data_statistics.swing(runs.forcing, runs.outputs[..., :1]) == pytest.approx(0.6, abs=0.2)
    assert data_statistics.spin_up_window(runs.forcing, runs.outputs) > 0
    assert not data_statistics.sources(runs.forcing, runs.outputs).any()
    flows = rainy.outputs[..., None]
    drain = np.random.default_rng(0).uniform(1, 2, rainy.forcing.shape)
    assert data_statistics.sources(np.dstack([drain, rainy.forcing]), flows).tolist() == [
        False,
        True,
    ]
    both = np.dstack([flows, np.cumsum(flows, axis=1) + 7])
    summed, origin, gains = _increments(both, rainy.forcing)
    assert summed.tolist() == [False, True]
    np.testing.assert_allclose(origin[1] + np.cumsum(gains[..., 1], axis=1), both[..., 1])


def test_folds_hold_out_weather():
    forcing = np.random.default_rng(0).normal(size=(10, 5, 1))[np.arange(40) % 10]
    folds = folds_of(forcing, 40).reshape(4, 10)
    assert (folds == folds[0]).all() and np.bincount(folds[0]).tolist() == [2] * 5


def test_conditioning_removes_a_miss_that_follows_state_and_parameters():
    runs = systems.rainy_runs(32)
    inputs, outputs, folds = (
        describe(runs, logarithms=False),
        runs.outputs[..., None],
        np.arange(32) % 4,
    )
    unit = (runs.params - [1, 2]) / [0.5, 1]
    biased = np.nan_to_num(outputs) * (1 + 0.1 * unit[:, :1, None])
    process, corrected, gain = condition_residuals(
        inputs, unit, runs.forcing, outputs, biased, np.stack([biased] * 4), folds, 0.02
    )
    before, after = (np.nanstd(x - outputs) for x in (biased, corrected[folds, np.arange(32)]))
    assert process is not None and after < 0.4 * before and gain > 0.6
    features = _features(inputs, process, unit, runs.forcing, biased)
    assert np.nanstd(biased + jax.vmap(process)(features) - outputs) < 0.4 * before
    noisy = outputs + np.random.default_rng(0).normal(0, 0.1, outputs.shape)
    exact = np.stack([np.nan_to_num(outputs)] * 4)
    found = condition_residuals(inputs, unit, runs.forcing, noisy, exact[0], exact, folds, 0.02)
    assert found[0] is None


def test_a_network_is_scored_on_the_fold_that_it_never_saw(monkeypatch):
    seen = []
    monkeypatch.setattr(scaled_runs, "train", lambda nets, groups, *_: seen.extend(groups) or nets)
    runs, folds = systems.rainy_runs(), np.arange(16) % 4
    inputs, outputs = describe(runs, logarithms=False), runs.outputs[..., None]
    settings = training_settings(inputs, runs.params, runs.forcing, outputs, folds, 1.0, False)
    training.Training(kinds.CONSERVING, settings)
    rows = [data.weight.any(axis=(1, 2)) for (data,) in seen]
    assert [sorted({0, 1, 2, 3} - set(folds[each])) for each in rows] == [[0], [1], [2], [3]]


def test_conserving_stores_take_over_beyond_the_runs_unless_they_fit_badly():
    noise = np.random.default_rng(0).normal(size=(2, 12, 200, 1))
    same = {"settings": SimpleNamespace(is_shared=False), "stocks": 0}
    families = [SimpleNamespace(kind=kind, **same) for kind in (kinds.CONSERVING, kinds.LEAKY)]
    best, lasting = family_shares(noise * np.reshape([1.5, 1], (2, 1, 1, 1)), families)
    assert best[0] == pytest.approx(1 / 3.25, abs=0.03) and lasting.ravel().tolist() == [1, 0]
    np.testing.assert_array_equal(
        *family_shares(noise * np.reshape([2.5, 1], (2, 1, 1, 1)), families)
    )


def test_a_missing_output_teaches_nothing():
    statistics = DataStatistics(
        np.zeros(1), 8, np.zeros(1, bool), np.ones(1), np.ones(1), 0.5, False, False
    )
    network, ones = feedback_stores(statistics, np.random.default_rng(0)), np.ones((2, 8, 1))
    known = ones * (np.arange(8) < 5)[:, None]

    def trained(filler):
        data = TrainingData(ones[:, 0], ones, ones[:, 0], np.where(known, 1, filler), known, None)
        return train([network], [(jax.tree.map(np.float32, data),)], Schedule(50, 2, 0.02), int)[
            0
        ].centres

    assert (trained(0) == trained(9)).all() and (trained(0) != network.centres).any()


def test_leaky_stores_that_have_spun_up_stay_at_rest():
    statistics = DataStatistics(
        np.zeros(2), 30, np.zeros(1, bool), np.ones(1), np.ones(1), 0.0, False, True
    )
    network, unit = leaky_stores(statistics, np.random.default_rng(0)), np.zeros((1, 2))

    @jax.jit
    def run(drive):
        start = network.initial(unit, drive[0])
        return start, network.advance(start, unit, drive, 1.0)[0]

    start, end = run(np.full((30, 1, 1), 0.7))
    assert abs(start).mean() > 0.1
    np.testing.assert_allclose(end, start, atol=1e-6)
