"""Calibration and its posterior, on a simulator that is linear in its parameters."""

import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from scipy import optimize, stats

import mde_jax as mde

NAMES, BOUNDS = ("gain", "base", "idle"), np.array([[0.5, 2.0], [0.0, 2.0], [1e-7, 3e-7]])
TRUTH, NOISE = np.array([1.2, 0.8, 2e-7]), 0.1
TIMES, RAIN = systems.TIMES, systems.RAIN
KEPT = np.exp(-0.4)


def basis(rain=RAIN):
    """The flow is this matrix times (gain, base)."""
    lags = TIMES[:, None] - TIMES
    return np.tril(KEPT**lags) @ np.column_stack([rain, np.ones(40)]) * (1 - KEPT) / 0.4


OBSERVED = basis() @ TRUTH[:2] + np.random.default_rng(0).normal(0, NOISE, 40)
KNOWN_NOISE = mde.ErrorModel(noise=NOISE, emulator=0)


@cache
def emulator(outputs=1):
    """Exact. A second output is twice the first."""
    params, readout = mde.design(BOUNDS, 5), np.array([[1.0], [2.0]])[:outputs]
    flows = (params[:, :2] @ basis().T)[..., None] * readout.T
    given = {"forcing": RAIN, "bounds": BOUNDS, "param_names": NAMES}
    runs = mde.Runs(params, flows if outputs > 1 else flows[..., 0], TIMES, **given)
    prior = mde.LinearPrior([[-0.4]], lambda p, f: [p[0] * f[0] + p[1]], readout, [0.0])
    return mde.condition(runs, prior, noise=[1e-4])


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
    with pytest.warns(UserWarning, match="did not converge"):
        assert not mde.calibrate(emulator(), OBSERVED, steps=1).converged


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


def test_storm_multipliers_are_recovered():
    factors = np.array([1.3, 0.8, 1.0, 1.15, 0.9])
    rain = RAIN * factors[np.arange(40) // 9, None]
    model = mde.ErrorModel(noise=1e-3, emulator=0, storms=3)
    fit = mde.calibrate(emulator(), basis(rain) @ TRUTH[:2], errors=model, fixed={"gain": 1.2})
    np.testing.assert_allclose(fit.multipliers, factors, rtol=1e-3)
    np.testing.assert_allclose(fit.forcing, rain, rtol=1e-3)
    with pytest.raises(ValueError, match="storm multipliers"):
        mde.refine(fit, print)


def test_each_output_has_its_own_noise():
    noises = np.random.default_rng(4).normal(size=(40, 2)) * [0.5, 0.01]
    observed = np.outer(basis() @ TRUTH[:2], [1, 2]) + noises
    observed[::3, 1] = np.nan
    fit = mde.calibrate(emulator(2), observed, errors=mde.ErrorModel(emulator=0))
    np.testing.assert_allclose(fit.params[:2], TRUTH[:2], atol=2e-3)
    found = [fit.values[f"error_noise_output{index}"] for index in (1, 2)]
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

    std = fit.widening * fit._problem.emulator_error.std[:, 0]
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
        ({"observed": changed(3, np.inf)}, "infinite at time 4"),
        ({"observed": OBSERVED * 100}, "Check the units"),
        ({"observed": changed(6, -9999)}, "-9999 at time 7"),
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
        ({"forcing": RAIN[1:]}, "`forcing` has shape"),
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


def test_sampling_names_its_extra(monkeypatch):
    fit = regression()[0]
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="'sampling' extra"):
        mde.sample_posterior(fit)
