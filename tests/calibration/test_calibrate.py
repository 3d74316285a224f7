"""Calibration and its posterior, on a simulator that is linear in its parameters."""

import re
import sys
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from reservoir import LINEAR_NAMES as NAMES
from reservoir import basis
from reservoir import linear_emulator as emulator
from scipy import optimize, special, stats

import mde_jax as mde

TRUTH, NOISE = np.array([1.2, 0.8, 2e-7]), 0.1
TIMES, RAIN = systems.TIMES, systems.RAIN
OBSERVED = basis() @ TRUTH[:2] + np.random.default_rng(0).normal(0, NOISE, 40)
KNOWN_NOISE = mde.ErrorModel(noise=NOISE, emulator=0)


@cache
def regression():
    """With a normal prior on `base`; then the closed-form mean and covariance."""
    fit = mde.calibrate(emulator(), OBSERVED, errors=KNOWN_NOISE, priors={"base": (0.75, 0.02)})
    covariance = np.linalg.inv(basis().T @ basis() / NOISE**2 + np.diag([0, 0.02**-2]))
    return fit, covariance @ (basis().T @ OBSERVED / NOISE**2 + [0, 0.75 / 0.02**2]), covariance


def test_default_finds_least_squares_and_the_noise():
    fit = mde.calibrate(emulator(), OBSERVED)
    best, square, *_ = np.linalg.lstsq(basis(), OBSERVED)
    np.testing.assert_allclose(fit.params[:2], best, rtol=1e-4)
    assert fit.values["error_noise"] == pytest.approx(np.sqrt(square[0] / 40), rel=1e-2)
    assert fit.nse == pytest.approx(1 - square / (40 * OBSERVED.var()))
    assert fit.converged and fit.unidentified == ("idle",) and fit.outputs.shape == (40,)
    assert "not identified" in fit.summary().splitlines()[3]

    exact = mde.calibrate(emulator(), basis() @ TRUTH[:2])
    np.testing.assert_allclose(exact.params[:2], TRUTH[:2], rtol=1e-5)
    with pytest.warns(UserWarning, match="did not converge") as caught:
        assert not mde.calibrate(emulator(), OBSERVED, steps=1).converged
    assert [each.filename for each in caught] == [__file__]


def test_an_optimum_outside_ends_on_the_bound():
    fit = mde.calibrate(emulator(), OBSERVED, bounds={"gain": (0.5, 1.1)}, start={"gain": 0.5})
    rain, constant = basis().T
    base = constant @ (OBSERVED - 1.1 * rain) / (constant @ constant)
    np.testing.assert_allclose(fit.params[:2], [1.1, base], rtol=1e-3)
    assert "gain" in fit.at_bounds and "base" not in fit.at_bounds


def test_mode_spread_and_log_density_match_the_closed_form():
    fit, mean, covariance = regression()
    np.testing.assert_allclose(fit.params[:2], mean, rtol=1e-5)
    np.testing.assert_allclose(fit.std[:2], np.sqrt(np.diag(covariance)), rtol=1e-2)
    positions = fit.position + np.random.default_rng(1).normal(0, 0.1, (4, 3))
    values = jax.jit(jax.vmap(fit.constrain))(positions)
    expected = stats.multivariate_normal(mean, covariance).logpdf(
        np.column_stack([values["gain"], values["base"]])
    )
    expected += stats.logistic.logpdf(positions).sum(axis=1)
    assert np.ptp(jax.vmap(fit.log_density)(positions) - expected) < 1e-6


@pytest.mark.slow
def test_posterior_matches_the_closed_form():
    import arviz

    fit, mean, covariance = regression()
    found = mde.sample_posterior(fit, tune=200, draws=1000, progress=False)
    std = np.sqrt(np.diag(covariance))
    assert (abs(found.params[:, :2].mean(axis=0) - mean) < 0.08 * std).all()
    np.testing.assert_allclose(np.cov(found.params[:, :2].T), covariance, rtol=0.12)
    assert stats.kstest((found.params[:, 2] - 1e-7) / 2e-7, "uniform").statistic < 0.04
    assert found.converged and max(found.r_hat.values()) < 1.01
    assert found.data.posterior["gain"].shape == (4, 1000)
    assert float(arviz.ess(found.data)["base"]) == pytest.approx(found.ess["base"])
    assert "R-hat" in found.summary()

    variance = np.diag(basis() @ covariance @ basis().T)
    for band, extra in ((found.output_band, 0), (found.measurement_band, NOISE**2)):
        scores = (band - basis() @ mean) / np.sqrt(variance + extra)
        np.testing.assert_allclose(scores.mean(axis=1), [-1.645, 0, 1.645], atol=0.15)
    with pytest.warns(UserWarning, match="not reliable"):
        mde.sample_posterior(fit, tune=200, draws=20, chains=1, progress=False)


def test_box_cox_with_bias_at_other_times_finds_the_dense_optimum():
    random = np.random.default_rng(3)
    times = np.sort(random.uniform(1, 40, 120))
    columns = np.column_stack([np.interp(times, TIMES, column) for column in basis().T])
    gaps = abs(times[:, None] - times)
    errors = random.multivariate_normal(0 * times, 0.1**2 * np.exp(-gaps / 3) + 4e-4 * np.eye(120))
    observed = (columns @ TRUTH[:2] + 0.5) * np.exp(errors) - 0.5
    counted = (times > 4) & (np.arange(120) % 7 > 0)
    observed[::7], observed[1] = np.nan, -1.0  # a gap, and nonsense in the warm-up

    def loss(point):
        noise, bias, memory = np.exp(point[2:])
        matrix = bias**2 * np.exp(-gaps / memory) + noise**2 * np.eye(120)
        lifted = observed[counted] + 0.5
        misses = np.log(lifted / (columns[counted] @ point[:2] + 0.5))
        density = stats.multivariate_normal(cov=matrix[counted][:, counted]).logpdf(misses)
        return np.log(lifted).sum() - density

    best = optimize.minimize(loss, [1.2, 0.8, -4, -2, 1], method="L-BFGS-B", tol=1e-12)
    model = mde.ErrorModel(power=0, offset=0.5, bias="infer", emulator=0)
    fit = mde.calibrate(emulator(), observed, times, errors=model, warmup=4, fixed={"idle": 3e-7})
    assert list(fit.values) == ["gain", "base", "error_noise", "error_bias", "error_memory"]
    np.testing.assert_allclose([*fit.values.values()], [*best.x[:2], *np.exp(best.x[2:])], 5e-3)
    assert fit.loss == pytest.approx(best.fun, abs=1e-4)
    assert fit.params[2] == 3e-7 and fit.std[2] == 0


def test_the_power_of_box_cox_is_inferred():
    random = np.random.default_rng(5)
    times = np.sort(random.uniform(1, 40, 120))
    columns = np.column_stack([np.interp(times, TIMES, column) for column in basis().T])
    noisy = special.boxcox(columns @ TRUTH[:2], 0.3) + random.normal(0, 0.05, 120)
    observed = special.inv_boxcox(noisy, 0.3)

    def loss(point):
        misses = special.boxcox(observed, point[3]) - special.boxcox(columns @ point[:2], point[3])
        density = stats.norm.logpdf(misses, scale=np.exp(point[2])).sum()
        return -density - (point[3] - 1) * np.log(observed).sum()

    best = optimize.minimize(loss, [1.2, 0.8, -3, 0.3], method="L-BFGS-B", tol=1e-12).x
    model = mde.ErrorModel(power="infer", emulator=0)
    fit = mde.calibrate(emulator(), observed, times, errors=model, fixed={"idle": 3e-7})
    expected = {"gain": best[0], "base": best[1], "error_noise": np.exp(best[2])}
    assert fit.values == pytest.approx(expected | {"error_power": best[3]}, rel=5e-3)


def test_a_large_error_of_the_emulator_does_not_push_a_box_cox_fit_up():
    errors = mde.ErrorModel(noise=1e-3, power=0, emulator=1e9)
    fit = mde.calibrate(emulator(), basis() @ TRUTH[:2], errors=errors, starts=2)
    assert (1e9 * fit._solution.error_std).mean() > 1
    np.testing.assert_allclose(fit.params[:2], TRUTH[:2], rtol=0.01)


def test_a_float32_program_calibrates_in_float64():
    expected, seen = regression()[0], []

    def simulator(params):
        seen.append(jnp.asarray(params).dtype)
        return basis() @ params[:2]

    with jax.enable_x64(False):
        single, priors = expected.emulator, {"base": (0.75, 0.02)}
        fit = mde.calibrate(single, OBSERVED, errors=KNOWN_NOISE, priors=priors)
        density = fit.log_density(fit.position)
        assert fit.emulator(fit.params).dtype == density.dtype == np.float32
        assert mde.refine(fit, simulator, budget=1, progress=False).converged
    np.testing.assert_array_equal(fit.params, expected.params)
    assert abs(float(density) - float(expected.log_density(expected.position))) < 1e-2
    assert seen == [np.float32]


def test_kge_with_box_cox_does_not_depend_on_the_unit():
    # The second output is the first in a unit half as large.
    observed, options = 0.8 * OBSERVED + 0.5, {"objective": "kge", "fixed": {"base": 0.8}}
    small, large = (
        mde.calibrate(emulator(2), given, errors=mde.ErrorModel(power=0.5), **options).params[0]
        for given in ({"flow": observed}, {"load": 2 * observed})
    )
    assert small == pytest.approx(large, rel=1e-5) and 0.55 < small < 1.95


def test_a_changed_objective_or_prior_is_seen_and_an_old_result_keeps_its_own():
    target = np.array([1.0])

    def objective(simulated, observed):
        return jnp.sum((simulated - target[0] * observed) ** 2)

    def prior(gain):
        return -jnp.sum((gain - target) ** 2) / 2e-10

    exact, fits = basis() @ TRUTH[:2], []
    for target[0] in (1.0, 1.5):
        found = mde.calibrate(emulator(), exact, objective=objective, starts=1)
        np.testing.assert_allclose(found.params[:2], target * TRUTH[:2], rtol=1e-5)
        fits.append(mde.calibrate(emulator(), exact, errors=KNOWN_NOISE, priors={"gain": prior}))
        assert fits[-1].params[0] == pytest.approx(target[0], rel=1e-4)
    assert fits[0].log_density(fits[0].position) > -1e5  # it would be -1e9 about 1.5


@pytest.mark.slow
def test_the_blackjax_example_of_the_manual():
    page = (Path(__file__).parents[2] / "docs/calibration.md").read_text()
    [example] = [x for x in re.findall(r"```python\n(.*?)```", page, re.S) if "blackjax" in x]
    fit, mean, covariance = regression()
    exec(example, names := {"calibration": fit})
    draws = np.column_stack([names["draws"]["gain"], names["draws"]["base"]])
    std = np.sqrt(np.diag(covariance))
    assert (abs(draws.mean(axis=0) - mean) < 0.25 * std).all()
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.2)


def test_storm_multipliers_are_recovered():
    factors = np.array([1.3, 0.8, 1.0, 1.15, 0.9])
    rain = RAIN * factors[np.arange(40) // 9, None]
    model = mde.ErrorModel(noise=1e-3, emulator=0, storms=3)
    fit = mde.calibrate(emulator(), basis(rain) @ TRUTH[:2], errors=model, fixed={"gain": 1.2})
    np.testing.assert_allclose(fit.multipliers, factors, rtol=1e-3)
    np.testing.assert_allclose(fit.forcing, rain, rtol=1e-3)
    with pytest.raises(ValueError, match="storm multipliers"):
        mde.refine(fit, lambda params: params)


def test_each_output_has_its_own_noise():
    noises = np.random.default_rng(4).normal(size=(40, 2)) * [0.5, 0.01]
    observed = np.outer(basis() @ TRUTH[:2], [1, 2]) + noises
    observed[::3, 1] = np.nan
    fit = mde.calibrate(emulator(2), observed, errors=mde.ErrorModel(emulator=0))
    np.testing.assert_allclose(fit.params[:2], TRUTH[:2], atol=2e-3)
    found = [fit.values[f"error_noise_{name}"] for name in ("flow", "load")]
    np.testing.assert_allclose(found, [0.5, 0.01], rtol=0.3)


def robust(simulated, observed):
    return 1e-9 * jnp.sum(jnp.log1p((simulated - observed) ** 2 / 0.01))


@pytest.mark.parametrize("objective", ["kge", robust])
def test_other_objectives_under_another_forcing(objective):
    observed = basis(RAIN[::-1]) @ TRUTH[:2]
    observed[5] += 20 * callable(objective)
    fit = mde.calibrate(emulator(), observed, forcing=RAIN[::-1], objective=objective)
    np.testing.assert_allclose(fit.params[:2], TRUTH[:2], rtol=1e-3)
    assert fit.converged and fit.unidentified == ("idle",)
    with pytest.raises(ValueError, match="needs a likelihood"):
        mde.sample_posterior(fit)


@pytest.mark.slow
def test_the_emulators_error_enters_with_its_correlation(learnt):
    unseen = systems.reservoir_runs(8, seed=5)
    model, scores = mde.ErrorModel(noise=1e-3), []
    for params, outputs in zip(unseen.params, unseen.outputs, strict=True):
        fit = mde.calibrate(learnt, outputs, errors=model, starts=1)
        scores.append((fit.params - params) / fit.std)
    assert np.mean(np.abs(scores) < 1.645) >= 0.75 and np.median(np.abs(scores)) > 0.1
    assert fit.widening > 1
    # Its size is the one near the best fit, not the design's average.
    np.testing.assert_allclose(
        fit._solution.error_std.ravel(), learnt.predict(fit.params)[1], rtol=0.1
    )

    std = fit.widening * fit._solution.error_std[0, :, 0]
    own = np.asarray(learnt.covariance(fit.params))
    matrix = own * np.outer(*[std / np.sqrt(np.diag(own))] * 2) + 1e-6 * np.eye(40)
    dense = stats.multivariate_normal(fit.outputs, matrix).logpdf(outputs)
    assert fit.loss == pytest.approx(-dense, rel=1e-6)


def changed(index, value):
    return np.where(np.arange(40) == index, value, OBSERVED)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"observed": OBSERVED[:-1]}, r"has shape \(39,\); give \(40,\)"),
        ({"observed": OBSERVED * np.nan}, "NaN throughout"),
        ({"observed": changed(3, np.inf)}, "infinite at time 2021-01-05"),
        ({"observed": OBSERVED * 100}, "Check the units"),
        ({"observed": changed(6, -9999)}, "-9999 at time 2021-01-08"),
        ({"observed": changed(2, 0), "errors": mde.ErrorModel(power=0.3)}, "`offset` above 0,"),
        ({"observed": changed(2, -1), "errors": mde.ErrorModel(power=0)}, "`offset` above 1,"),
        ({"times": TIMES + 100}, "No measurement is within"),
        ({"times": changed(0, np.nan)}, "`times` is nan"),
        ({"warmup": 40}, "`warmup` of 40"),
        ({"warmup": -1}, "`warmup` is -1"),
        ({"start": [3.0, 1.0, 2e-7]}, "'gain' at 3, outside its bounds"),
        ({"start": {"base": np.nan}}, "'base' at nan"),
        ({"start": [1.0]}, "`start` has shape"),
        ({"fixed": {"gian": 1}}, "names 'gian'"),
        ({"fixed": {"gain": 9}}, "from 0.5 to 2"),
        ({"fixed": dict(zip(NAMES, TRUTH, strict=True)), "objective": "nse"}, "Every parameter"),
        ({"bounds": {"gain": (2, 1)}}, "swap them"),
        ({"priors": {"gain": (1, 0)}}, "standard deviation > 0"),
        ({"priors": {"gain": lambda x: jnp.log(x - 1)}}, "rules out 0.5"),
        ({"priors": {"gain": (1, 1)}, "objective": "nse"}, "`priors` need"),
        ({"objective": "rmse"}, "give one of"),
        ({"objective": lambda a, b: a - b}, "one number"),
        ({"objective": "nse", "observed": np.ones(40)}, "is constant"),
        ({"objective": "kge", "errors": mde.ErrorModel(power=0)}, "KGE of logarithms"),
        ({"errors": mde.ErrorModel(noise=[1, 2])}, "`noise` has 2 values"),
        ({"errors": mde.ErrorModel(storms=0)}, "dry time"),
        ({"errors": mde.ErrorModel(storms=3, rain="snow")}, "`rain` is 'snow'"),
        ({"forcing": np.tile(RAIN, 2)}, "`forcing` has"),
        ({"forcing": RAIN[None]}, "an Event for each"),
        ({"errors": mde.ErrorModel(noise={"level": 1})}, "no output 'level'"),
        ({"errors": mde.ErrorModel(power="infer"), "objective": "nse"}, "can infer a `power`"),
        ({"errors": mde.ErrorModel(power="infer"), "observed": changed(2, 0)}, "`offset` above"),
        ({"starts": 0}, "`starts` is 0"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(ValueError, match=words):
        mde.calibrate(emulator(), **{"observed": OBSERVED} | given)


@pytest.mark.parametrize("given", [{"noise": 0}, {"bias": "yes"}, {"power": 2}, {"memory": None}])
def test_bad_error_models_are_named(given):
    with pytest.raises(ValueError, match=f"`{next(iter(given))}` is"):
        mde.ErrorModel(**given)


def test_measurements_outside_the_span_are_left_out():
    times, observed = np.append([0, 50], TIMES), np.append([9, 9], OBSERVED)
    with pytest.warns(UserWarning, match="Left out 1 measurements outside"):
        fit = mde.calibrate(emulator(), observed, times)
    np.testing.assert_array_equal(fit.observed, OBSERVED)


def test_bounds_beyond_the_design_are_one_warning():
    with pytest.warns(UserWarning, match="'gain' .* 'base'") as caught:
        mde.calibrate(emulator(), OBSERVED, bounds={"Gain": (0.4, 2), "base": (0, 3)}, starts=1)
    assert len(caught) == 1


def test_sampling_names_its_extra(monkeypatch):
    fit = regression()[0]
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="'sampling' extra"):
        mde.sample_posterior(fit)
