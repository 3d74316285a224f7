"""What `fit` promises, scored against the simulator on runs that it has not seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._fitting import groups as _output_fitting
from mde_jax._fitting.groups import fit_modes, fit_windows
from mde_jax._fitting.kernels import Kernels
from mde_jax._fitting.time_shifts import align, learn_shifts
from mde_jax._runs.runs import replace_runs

TRAIN, TEST = systems.reservoir_runs(), systems.reservoir_runs(40, seed=1)
SPREAD = (TEST.outputs - TEST.outputs.mean(axis=0)).std()
QUERY = np.array([0.9, 2.1])


def error(emulator, params=TEST.params, truth=TEST.outputs, forcing=None):
    return np.sqrt(np.mean((mde.emulate(emulator, params, forcing) - truth) ** 2)) / SPREAD


def test_tuning_beats_the_untuned_prior(tuned):
    assert error(tuned) < min(0.02, error(mde.condition(TRAIN, systems.reservoir_prior())) / 2)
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
    mean, std = mde.fit(runs, progress=False).predict([1.0, 0.0])
    assert abs(mean).max() < 1e-6 and 0 <= std.max() < 1e-6


@pytest.mark.slow
def test_two_runs_and_several_outputs_without_forcing():
    outputs = np.stack([TRAIN.outputs[:2], -1e6 * TRAIN.outputs[:2] ** 2], axis=2)
    emulator = mde.fit(mde.Runs(TRAIN.params[:2], outputs, TRAIN.times), progress=False)
    gap = abs(outputs[0] - outputs[1])
    assert (abs(emulator(TRAIN.params[0]) - outputs[0]) <= 0.05 * gap + 1e-9).all()
    assert (emulator.predict(TRAIN.params[:2].mean(axis=0))[1] > 0.05 * gap).all()


@pytest.mark.slow
def test_forcing_that_differs_by_run():
    def ensemble(runs, seed):
        rain = np.random.default_rng(seed).gamma(0.4, 3, (len(runs), 40, 1))
        outputs = list(map(systems.reservoir, runs.params, rain))
        return replace_runs(runs, outputs=outputs, forcing=rain)

    emulator, test = mde.fit(ensemble(TRAIN, 0), progress=False), ensemble(TEST, 1)
    assert (
        error(emulator, test.params, test.outputs, test.forcing) < 0.2 * test.outputs.std() / SPREAD
    )
    with pytest.raises(ValueError, match="differs by run"):
        emulator(QUERY)


def test_a_delay_is_learnt():
    unit = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
    pulses = np.exp(-(((np.arange(40) - 20 - 6 * unit[:, :1]) / 2.5) ** 2))
    series = (pulses * (1 + 0.2 * unit[:, 1:]))[..., None]
    shifts = learn_shifts(unit, series)
    # The shifts are shrunk towards zero; the couplings take up what is left.
    assert 4 < shifts[0, 20] < 6.5 and abs(shifts[1, 20]) < 0.3
    assert align(series, unit @ shifts).var(axis=0).sum() < series.var(axis=0).sum() / 3


@pytest.mark.parametrize("layout", ["windows", "modes"])
def test_output_terms_against_a_dense_process(layout):
    """With the same kernel in every group, each layout is that one Gaussian process."""
    random = np.random.default_rng(0)
    unit, values = random.uniform(-1, 1, (7, 2)), random.normal(size=(6, 13, 2))
    if layout == "windows":
        values[2, 5, 1] = np.nan
    place = np.hstack([unit, unit @ [[1, 0], [2, 0]]])
    squared = 0.4 * ((place[:, None] - place[None]) ** 2).sum(axis=2)
    kernel = 1 + 1 / (1 + squared) + 0.3 * unit @ unit.T + 0.01 * np.eye(7)

    def fixed(_, extra, *__):
        own = (place[:6], np.full(4, 0.4), np.full(2, 0.3), 0.01, kernel[:6, :6])
        own = (np.broadcast_to(part, (len(extra), *np.shape(part))) for part in own)
        return Kernels(unit[:6], np.zeros(2), np.array([[1.0, 0], [2, 0]]), *own)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_output_fitting, "_tune", fixed)
        term = (
            fit_windows(unit[:6], None, values, 1)
            if layout == "windows"
            else fit_modes(unit[:6], values, 1)
        )
    mean, variance = (np.asarray(f(jnp.asarray(unit[6]), None)) for f in (term.mean, term.variance))
    for step, output in np.ndindex(13, 2):
        known = np.flatnonzero(~np.isnan(values[:, step, output]))
        inverse, column = np.linalg.inv(kernel[np.ix_(known, known)]), values[known, step, output]
        assert mean[step, output] == pytest.approx(kernel[6, known] @ inverse @ column, abs=1e-10)
        if layout == "windows" and output == 0:
            share = kernel[6, 6] - kernel[6, known] @ inverse @ kernel[6, known]
            assert variance[step, 0] == pytest.approx(share * column @ inverse @ column / 5)
