"""What the runs cover: rules, failures, and all that must keep to them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mde_jax as mde
from mde_jax._support import Support

TIMES = np.arange(1.0, 13)
SHAPES = np.array([np.sin(TIMES / 2), np.exp(-TIMES / 4), TIMES / 12])
UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
SIMPLEX = np.random.default_rng(0).dirichlet([2, 2, 2], 20)


def runs_of(params, fails=lambda row: False, bounds=None):
    outputs = [np.nan * TIMES if fails(row) else row[:3] @ SHAPES for row in params]
    return mde.Runs(params, outputs, TIMES, bounds=bounds)


def emulator_of(runs):
    """The simulator is linear, and so is this, everywhere."""
    prior = mde.LinearPrior([[-1.0]], lambda p, f: [0.0], [[1.0]], [0.0])
    return mde.condition(runs, prior, coupling=mde.SquaredExponential([8.0] * 3), noise=[1.0])


@pytest.fixture(scope="module")
def crashing():
    with pytest.warns(UserWarning, match="no output"):
        runs = runs_of(mde.design(UNIT, 48), lambda row: row[0] + row[1] > 1.2, UNIT)
    return emulator_of(runs)


@pytest.fixture(scope="module")
def shares():
    return emulator_of(runs_of(SIMPLEX, bounds=UNIT))


@pytest.mark.parametrize("size", [2, 5, 12])
def test_a_design_over_the_whole_box_shows_no_rule(size):
    random, box = np.random.default_rng(size), [(0, 1)] * size
    for count in [4, 8, 16, 32, 128] * 3:
        params = random.random((count, size))
        runs = mde.Runs(params, params[:, :2], [1, 2], bounds=box)
        assert Support.of(runs).is_whole_box, count


@pytest.mark.parametrize(
    ("bounds", "rule", "words"),
    [
        (
            {"low": (0, 8), "x": (1, 2), "high": (2, 10)},
            lambda p: p["low"] < p["high"] - 2,
            "low - high <= -2",
        ),
        (UNIT | {"d": (0, 1)}, lambda p: p["a"] + p["b"] + p["c"] < 1, "a + b + c <= 0.9"),
        (
            {"k": (1e-2, 1, "log"), "m": (1e-2, 1, "log")},
            lambda p: p["k"] * p["m"] < 0.01,
            "log(k) + log(m) <= -4.6",
        ),
    ],
)
def test_a_design_under_a_rule_shows_that_rule(bounds, rule, words):
    params = mde.design(bounds, 40, allowed=rule)
    assert all(rule(dict(zip(bounds, row, strict=True))) for row in params)
    runs = mde.Runs(params, params[:, :2], [1, 2], bounds=bounds)
    support, others = Support.of(runs), mde.design(bounds, 512, method="sobol")
    assert support.rules(runs.param_names)[0].startswith(words)
    truth = [rule(dict(zip(bounds, row, strict=True))) for row in others]
    assert np.mean(support.holds(others) == truth) > 0.95 and (support(params) == 1).all()


def test_a_design_under_a_rule_is_better_spread_than_chance_and_refuses_an_equality():
    def least(points):
        return np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1].min()

    params = mde.design([(0, 1)] * 2, 20, allowed=lambda p: p[0] < p[1])
    chance = [least(np.sort(np.random.default_rng(k).random((20, 2)))) for k in range(50)]
    assert least(params) > max(chance)
    with pytest.raises(ValueError, match="True or False"):
        mde.design(UNIT, 4, allowed=lambda p: p["a"] - p["b"])
    with pytest.raises(ValueError, match="leave one parameter out"):
        mde.design([(0, 1)] * 2, 4, allowed=lambda p: p[0] + p[1] == 1)


def test_rounded_shares_still_sum_to_one():
    runs = runs_of(SIMPLEX.round(3), bounds=UNIT)
    support = Support.of(runs)
    assert support.rules(runs.param_names) == ["a + b + c = 1"]
    assert list(support.holds(np.array([[0.3, 0.3, 0.4], [0.3, 0.3, 0.42]]))) == [True, False]


@pytest.mark.filterwarnings("ignore:Left out runs")
def test_failures_at_random_mark_no_region_and_those_in_few_parameters_do():
    box, params = [(0, 1)] * 8, np.random.default_rng(0).random((64, 8))
    lost = set(np.random.default_rng(1).choice(params[:, 0], 12))
    assert Support.of(runs_of(params, lambda row: row[0] in lost, box)).is_whole_box
    support = Support.of(runs_of(params, lambda row: row[5] > 0.75, box))
    others = np.random.default_rng(2).random((500, 8))
    assert list(support.failures.columns) == [5]
    assert np.mean(support.holds(others) == (others[:, 5] <= 0.75)) > 0.95


def test_supports_is_a_jax_function_that_lasts_through_a_file(crashing, tmp_path):
    sets = np.array([[0.2, 0.3, 0.5], [0.9, 0.9, 0.5], [0.2, 0.3, 1.5]])
    found = jax.jit(lambda emulator: jax.vmap(emulator.supports)(sets))(crashing)
    assert found[0] > 0.9 and found[1:].max() < 0.05
    assert (jax.grad(crashing.supports)(np.array([0.6, 0.6, 0.5]))[:2] < 0).all()
    mde.save(crashing, tmp_path / "model.mde")
    loaded = mde.load(tmp_path / "model.mde", crashing.prior)
    assert_allclose(jax.vmap(loaded.supports)(sets), found, atol=1e-12)
    assert "Not where the simulator failed, in 15 of 48 runs: within a 0." in loaded.summary()


def test_a_plain_call_warns_outside_and_nowhere_else(crashing, learnt, recwarn):
    for corner in learnt.runs.bounds.T:
        learnt(corner)
    assert not recwarn
    with pytest.warns(UserWarning, match="is outside the design"):
        learnt(10 * learnt.runs.bounds[:, 1])
    with pytest.warns(UserWarning, match="the simulator failed"):
        crashing.predict([0.9, 0.9, 0.5])


def test_calibration_and_refinement_keep_out_of_where_runs_fail(crashing):
    with pytest.warns(UserWarning, match="held at the edge.*failed"):
        found = mde.calibrate(crashing, [0.9, 0.8, 0.5] @ SHAPES, objective="nse", starts=2)
    assert 1 < found.params[:2].sum() < 1.25
    assert found.ask(8)[:, :2].sum(axis=1).max() < 1.3


def test_the_best_fit_and_the_next_runs_keep_to_an_equality(shares):
    observed = [0.4, 0.35, 0.45] @ SHAPES
    found = mde.calibrate(shares, observed, objective="least_squares", starts=2)

    def loss(pair):
        return np.sum(([*pair, 1 - pair.sum()] @ SHAPES - observed) ** 2)

    assert_allclose(found.params[:2], minimize(loss, [0.3, 0.3]).x, atol=5e-3)
    assert_allclose([found.params.sum(), *found.ask(4).sum(axis=1)], 1, atol=1e-6)
    with pytest.warns(UserWarning, match="leave no other.*a \\+ b \\+ c = 1"):
        mde.calibrate(shares, observed, objective="nse", fixed={"a": 0.9, "b": 0.9}, starts=1)


@pytest.mark.slow
def test_the_posterior_keeps_to_an_equality(shares):
    pytest.importorskip("numpyro")
    errors = mde.ErrorModel(noise=0.05, emulator=0)
    found = mde.calibrate(shares, [0.4, 0.35, 0.45] @ SHAPES, errors=errors, starts=1)
    posterior = mde.sample_posterior(found, draws=200, tune=150, chains=2, progress=False)
    assert min(posterior.ess.values()) > 50
    draws = posterior.params
    within = (SHAPES[:2] - SHAPES[2]) / 0.05
    assert abs(draws.sum(axis=1) - 1).max() < 0.015
    assert_allclose(
        draws[:, :2].std(axis=0), np.diag(np.linalg.inv(within @ within.T)) ** 0.5, rtol=0.25
    )


def test_a_history_match_and_its_next_wave_keep_to_an_equality(shares):
    match = mde.history_match(shares, [0.3, 0.3, 0.4] @ SHAPES, error=0.05, samples=1024)
    wave, plausible = match.design(8), match.params[match.plausible]
    assert_allclose(match.params.sum(axis=1), 1)
    assert all((plausible == row).all(axis=1).any() for row in wave)
    assert (np.ptp(wave, axis=0) > 0.8 * np.ptp(plausible, axis=0)).all()
    with pytest.raises(ValueError, match="more `samples`"):
        match.design(1000)


def test_sobol_indices_say_that_they_cannot(shares):
    with pytest.warns(UserWarning, match="need independent parameters"):
        mde.sobol_indices(shares, samples=64)
