import equinox as eqx
import numpy as np
import pytest
import reservoir
from reservoir import BOUNDS, RAIN, TIMES, runs_at, simulate
from scipy import integrate, stats

import mde_jax as mde
from mde_jax._analysis.scores import score
from mde_jax._emulator import HeldOut
from mde_jax._runs import replace_runs

PARAMS = mde.design(BOUNDS, 4, seed=5)
HELD_OUT = HeldOut(np.ones((8, 20, 1)), np.ones((8, 20, 1)))


def test_scores_match_their_definitions():
    random = np.random.default_rng(0)
    truth = random.gamma(2, size=(3, 7, 2))
    mean, std = truth + random.normal(size=truth.shape), random.uniform(0.3, 1, truth.shape)
    truth[1, 2, 0], mean[1, 2, 0] = np.nan, 99
    steps = random.uniform(1, 2, 7)
    per_run, per_output, overall = score(truth, mean, std, steps, 0.8)

    def crps(y, m, s):
        below = integrate.quad(lambda x: stats.norm.cdf(x, m, s) ** 2, -20, y)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, m, s) ** 2, y, 30)[0]

    y, m, s, dt = (np.delete(x, 2) for x in (truth[1, :, 0], mean[1, :, 0], std[1, :, 0], steps))
    lower, upper = stats.norm.interval(0.8, m, s)
    expected = [
        np.sqrt(np.mean((m - y) ** 2)),
        1 - np.mean((m - y) ** 2) / y.var(),
        m.max() / y.max() - 1,
        m @ dt / (y @ dt) - 1,
        np.mean((lower < y) & (y < upper)),
        np.mean(list(map(crps, y, m, s))),
    ]
    np.testing.assert_allclose([each[1, 0] for each in per_run], expected, rtol=1e-7)
    squares = (mean - truth) ** 2
    np.testing.assert_allclose(per_output.rmse, np.sqrt(np.nanmean(squares, axis=(0, 1))))
    nse = 1 - squares[..., 1].mean() / truth[..., 1].var(axis=1).mean()
    np.testing.assert_allclose(per_output.nse[1], nse)
    np.testing.assert_allclose(overall.rmse, np.sqrt(np.nanmean(squares)))
    np.testing.assert_allclose(overall.peak_error, abs(per_run.peak_error).mean())


def test_without_spread_crps_is_the_absolute_error():
    truth = np.array([0.0, 1, 2]).reshape(1, 3, 1)
    overall = score(truth, truth * 1.5, 0 * truth, np.ones(3), 0.9)[2]
    assert (overall.crps, overall.coverage) == pytest.approx((0.5, 1 / 3))


def test_parameters_go_by_name():
    emulator, runs = reservoir.emulator(1.2), runs_at(PARAMS)
    swapped = replace_runs(runs, params=PARAMS[:, ::-1], param_names=["gain", "rate"], bounds=None)
    found = mde.validate(emulator, swapped)
    errors = mde.emulate(emulator, PARAMS, std=True)[0] - runs.outputs
    np.testing.assert_allclose(found.per_run.rmse, np.sqrt((errors**2).mean(axis=1)), rtol=1e-6)
    assert found.notes == () and not found.cross_validated
    assert found.table().loc["run2", "output1"]["rmse"] == found.per_run.rmse[1]
    with pytest.raises(ValueError, match="no parameter 'gain'"):
        mde.validate(emulator, replace_runs(runs, param_names=["rate", "grain"]))


def test_cross_validation_leaves_each_run_out():
    emulator = reservoir.emulator(1.2)
    found = mde.validate(emulator)
    without = mde.condition(emulator.runs[1:], emulator.prior, noise=[0.3])
    mean, std = mde.emulate(without, emulator.runs.params[:1], std=True)
    np.testing.assert_allclose([found.mean[:1], found.std[:1]], [mean, std], atol=1e-9)
    assert found.cross_validated and found.per_run.rmse.min() > 1e-4 and not found.caveat


def test_cross_validation_after_fit_says_what_its_coverage_is(learnt):
    found = mde.validate(learnt)
    assert "sized on these same errors" in repr(found) and "prior" not in found.caveat
    with_prior = eqx.tree_at(
        lambda x: x._held_out, reservoir.emulator(), HELD_OUT, is_leaf=lambda x: x is None
    )
    assert "the prior was tuned on all" in repr(mde.validate(with_prior))
    assert not mde.validate(with_prior, runs_at(PARAMS)).caveat


def test_runs_of_different_lengths_are_scored_whole():
    rains = [np.tile(RAIN, (3, 1)), RAIN[:12], RAIN[::-1], np.tile(RAIN[3:], (2, 1))]
    outputs = [simulate(row, rain)[0] for row, rain in zip(PARAMS, rains, strict=True)]
    outputs[0][-1] += 6  # which only a score of the last step can see
    runs = mde.Runs(PARAMS, outputs, np.arange(1.0, 61), forcing=rains)
    found = mde.validate(reservoir.emulator(), runs)
    np.testing.assert_allclose(found.per_run.rmse, [6 / np.sqrt(60), 0, 0, 0], atol=1e-5)
    assert found.notes == () and "run1" in found.plot().axes[1].get_title()


def test_longer_runs_on_a_finer_step_and_from_another_start():
    rain = np.tile(RAIN, (3, 1))
    outputs = np.repeat(simulate(PARAMS, rain), 2, axis=1)
    halves = (rain * [0.5, 1.5]).reshape(-1, 1)
    runs = mde.Runs(PARAMS, outputs, 100 + np.arange(1, 121) / 2, forcing=halves)
    with pytest.warns(UserWarning, match="from their own start|the 60 that both have"):
        found = mde.validate(reservoir.emulator(), runs)
    assert found.overall.rmse < 1e-5 and found.runs.times.tolist() == list(range(101, 161))


def test_the_test_runs_forcing_is_used():
    found = mde.validate(reservoir.emulator(), runs_at(PARAMS, rain=RAIN[::-1]))
    assert found.overall.rmse < 1e-6


def test_coarser_times_are_scored_where_they_meet():
    rain = np.repeat(RAIN[1::2], 2, axis=0)
    outputs = simulate(PARAMS, rain)[:, 1:16:2]
    runs = mde.Runs(PARAMS, outputs, TIMES[1:16:2], forcing=rain[:16:2])
    with pytest.warns(UserWarning, match="other times.*the 8 that both have"):
        found = mde.validate(reservoir.emulator(), runs)
    np.testing.assert_allclose(found.mean, outputs, atol=1e-6)


def test_times_between_the_steps_are_interpolated():
    outputs = simulate(PARAMS)
    runs = mde.Runs(PARAMS, (outputs[:, 1:] + outputs[:, :-1]) / 2, TIMES[1:] - 0.5, start=0)
    with pytest.warns(UserWarning, match="interpolated"):
        assert mde.validate(reservoir.emulator(), runs).overall.rmse < 1e-6
    with pytest.raises(ValueError, match="miss the emulator's"):
        mde.validate(reservoir.emulator(), mde.Runs(PARAMS, outputs, 60 * TIMES))


def test_doubtful_test_runs_are_named():
    emulator = reservoir.emulator()
    params = np.vstack([PARAMS[:2], emulator.runs.params[3], [0.3, 0.0]])
    with pytest.warns(UserWarning) as caught:
        found = mde.validate(emulator, runs_at(params))
    seen, outside, undefined = (str(each.message) for each in caught)
    assert "1 of the 4 test runs, such as 'run3'" in seen
    assert "'gain' is outside the design (0.5 to 2)" in outside
    assert "undefined" in undefined and "'run4'" in undefined
    assert np.isnan(found.per_run.nse).tolist() == [False, False, False, True]
    assert np.isfinite(found.overall).all()


def test_some_outputs_in_another_order_and_unit_of_time():
    own = reservoir.emulator(1.2)
    clocked = eqx.tree_at(lambda each: each.runs, own, replace_runs(own.runs, time_unit="h"))
    outputs = np.stack([0 * simulate(PARAMS), simulate(PARAMS)], axis=2)
    named = {"output_names": ["level", "output1"], "forcing": RAIN, "time_unit": "min"}
    found = mde.validate(clocked, mde.Runs(PARAMS, outputs, 60 * TIMES, **named))
    assert found.overall == mde.validate(own, runs_at(PARAMS)).overall


def test_volumes_weigh_uneven_steps():
    rows = np.array([0, 4, 5, 11, 19])
    outputs, steps = simulate(PARAMS)[:, rows] + 1, np.diff(rows + 1, prepend=0)
    runs = mde.Runs(PARAMS, outputs, TIMES[rows], start=0.0)
    with pytest.warns(UserWarning, match="other times"):
        found = mde.validate(reservoir.emulator(), runs).per_run.volume_error
    np.testing.assert_allclose(found, -20 / (outputs @ steps), rtol=1e-4)
