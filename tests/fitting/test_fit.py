"""What `fit` promises, scored against the simulator on runs that it has not seen."""

import jax
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._fitting.fit import _warn_if_few
from mde_jax._interface import part_of
from mde_jax._mechanistic import Noise
from mde_jax._runs.runs import replace_runs

TRAIN, TEST = systems.reservoir_runs(), systems.reservoir_runs(40, seed=1)
SPREAD = (TEST.outputs - TEST.outputs.mean(axis=0)).std()
QUERY = np.array([0.9, 2.1])


def error(emulator, params=TEST.params, truth=TEST.outputs, forcing=None):
    return np.sqrt(np.mean((mde.emulate(emulator, params, forcing) - truth) ** 2)) / SPREAD


def test_tuning_beats_the_untuned_prior(tuned):
    assert error(tuned) < min(0.02, error(mde.condition(TRAIN, systems.reservoir_prior())) / 2)
    noise = part_of(tuned._predictor.method, Noise)
    plain = mde.condition(TRAIN, tuned.prior, noise=noise.matrix)
    assert tuned.log_likelihood > plain.log_likelihood
    assert 0.2 < tuned.prior.constants["rate"].value < 2


@pytest.mark.parametrize("name", ["learnt", "tuned"])
def test_error_bars(request, name):
    emulator = request.getfixturevalue(name)
    mean, std = mde.emulate(emulator, TEST.params, std=True)
    assert error(emulator) < 0.03
    assert 0.8 < np.mean(abs(mean - TEST.outputs) < 1.645 * std) < 0.995
    inside = emulator.predict(QUERY)[1]
    assert emulator.predict([2.0, 4.0])[1].mean() > 5 * inside.mean()
    same = emulator.predict(QUERY, systems.RAIN)
    np.testing.assert_allclose(same, (emulator(QUERY), inside), atol=1e-10)


def test_another_storm(learnt):
    for rain, share in ((1.2 * systems.RAIN, 0.3), (systems.RAIN[::-1], 0.3)):
        truth = systems.reservoir(QUERY, rain)
        mean, std = learnt.predict(QUERY, rain)
        assert np.linalg.norm(mean - truth) < share * np.linalg.norm(learnt(QUERY) - truth)
        assert std.mean() > 2 * learnt.predict(QUERY)[1].mean()
        assert np.mean(abs(mean - truth) < 1.645 * std) > 0.8


def test_draws_have_the_stated_covariance(learnt):
    draws = jax.vmap(learnt.sample, (0, None))(jax.random.split(jax.random.key(0), 20000), QUERY)
    std, covariance = learnt.predict(QUERY)[1], learnt.covariance(QUERY)
    np.testing.assert_allclose(np.diag(covariance), std**2)
    assert abs((np.cov(draws.T) - covariance) / np.outer(std, std)).max() < 0.05
    assert np.mean(np.diag(covariance, 1) / std[1:] / std[:-1]) > 0.3


def test_units_do_not_matter(learnt):
    units = np.array([1e-7, 1e5])
    runs = mde.Runs(
        TRAIN.params * units,
        TRAIN.outputs * 1e4,
        TRAIN.times * 60,
        forcing=TRAIN.forcing / 1000,
        bounds=TRAIN.bounds * units[:, None],
    )
    found = mde.fit(runs, progress=False).predict(QUERY * units)
    np.testing.assert_allclose(np.array(found) / 1e4, learnt.predict(QUERY), rtol=1e-3)


def test_gaps_positivity_and_the_summary(capsys):
    outputs = TRAIN.outputs.copy()
    outputs[np.random.default_rng(0).random(outputs.shape) < 0.05] = np.nan
    outputs[3, 20:] = outputs[:, 7] = np.nan
    emulator = mde.fit(replace_runs(TRAIN, outputs=outputs), positive=True)
    seen = np.arange(40) != 7
    assert abs(mde.emulate(emulator, TEST.params) - TEST.outputs)[:, seen].std() < 0.06 * SPREAD
    assert (emulator([3.0, -4.0]) > 0).all() and (
        emulator.sample(jax.random.key(0), [3.0, -4.0]) > 0
    ).all()
    told = capsys.readouterr().err
    assert "learnt stores" in told and "Error to expect" in told and "param2" in told
    with pytest.raises(ValueError, match="run 'run1'"):
        mde.fit(replace_runs(TRAIN, outputs=-TRAIN.outputs), positive=True)


def test_constant_outputs_and_a_constant_parameter():
    params = TRAIN.params * [1, 0]
    runs = replace_runs(TRAIN, params=params, outputs=0 * TRAIN.outputs, bounds=None)
    mean, std = mde.fit(runs, quick=True, progress=False).predict([1.0, 0.0])
    assert abs(mean).max() < 1e-6 and 0 <= std.max() < 1e-6


@pytest.mark.slow
def test_two_runs_and_several_outputs_without_forcing():
    outputs = np.stack([TRAIN.outputs[:2], -1e6 * TRAIN.outputs[:2] ** 2], axis=2)
    with pytest.warns(UserWarning, match="only 2 distinct runs"):
        emulator = mde.fit(mde.Runs(TRAIN.params[:2], outputs, TRAIN.times), progress=False)
    gap = abs(outputs[0] - outputs[1])
    assert (abs(emulator(TRAIN.params[0]) - outputs[0]) <= 0.05 * gap + 1e-9).all()
    assert (emulator.predict(TRAIN.params[:2].mean(axis=0))[1] > 0.05 * gap).all()


def test_fewer_runs_than_twice_the_parameters_get_a_warning():
    runs = mde.Runs(mde.design([(0, 1)] * 5, 8), np.ones((8, 3)), [1, 2, 3])
    with pytest.warns(UserWarning, match="only 8 distinct runs"):
        _warn_if_few(runs)
