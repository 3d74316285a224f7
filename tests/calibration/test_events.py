"""Several events at once, on a simulator that is linear in its parameters."""

from functools import cache

import numpy as np
import pytest
import systems
from reservoir import basis
from reservoir import linear_emulator as emulator
from scipy import stats

import mde_jax as mde

TRUTH, NOISE = np.array([1.2, 0.8]), 0.1
RAINS = [np.tile(systems.RAIN, (2, 1))[:60], systems.RAIN[9:34], systems.RAIN[::-1]]
EDGES = np.array([0, 7, 10, 21, 30, 44, 60])
KNOWN_NOISE = mde.ErrorModel(noise=NOISE, emulator=0)

# What each event measures is its matrix times (gain, base).
MATRICES = [np.add.reduceat(basis(RAINS[0]), EDGES[:-1]), basis(RAINS[1])[3:], basis(RAINS[2])]
RANDOM = np.random.default_rng(0)
MEASURED = [each @ TRUTH + RANDOM.normal(0, NOISE, len(each)) for each in MATRICES]
EVENTS = [
    mde.Event(np.append(np.nan, MEASURED[0]), EDGES, forcing=RAINS[0], measured_as="total"),
    mde.Event(np.append([9, 9, 9], MEASURED[1]), forcing=RAINS[1], warmup=3, name="short"),
    mde.Event(2 * MEASURED[2], forcing=RAINS[2], held_back=True, name="kept"),
]
MATRIX, VALUES = np.vstack(MATRICES[:2]), np.concatenate(MEASURED[:2])
BEST, COVARIANCE = np.linalg.lstsq(MATRIX, VALUES)[0], NOISE**2 * np.linalg.inv(MATRIX.T @ MATRIX)


def simulator(params, rain):
    return basis(rain) @ params[:2]


@cache
def calibrated():
    return mde.calibrate(emulator(), EVENTS, errors=KNOWN_NOISE)


def test_the_fitted_events_give_the_closed_form_and_the_others_are_scored_apart():
    fit = calibrated()
    np.testing.assert_allclose(fit.params[:2], BEST, rtol=1e-5)
    np.testing.assert_allclose(fit.std[:2], np.sqrt(np.diag(COVARIANCE)), rtol=1e-2)
    assert fit.nse == pytest.approx(1 - np.mean((MATRIX @ BEST - VALUES) ** 2) / VALUES.var())
    assert [each.name for each in fit.events] == ["event1", "short", "kept"]
    assert [each.outputs.shape for each in fit.events] == [(60,), (25,), (40,)]
    for each, matrix in zip(fit.events, MATRICES, strict=True):
        np.testing.assert_allclose(each.predicted, matrix @ BEST, rtol=1e-5)
    assert fit.events[2].volume_error == pytest.approx(-0.5, abs=0.01)
    assert "kept (held back): NSE of flow" in fit.summary()


def test_scores_match_their_definitions():
    times, params = np.array([2.0, 3, 7, 11, 12, 20]), {"base": 0.5, "gain": 1.0, "idle": 2e-7}
    observed = np.array([1.0, 2, 9, 4, 3, 2])
    [found] = calibrated().score(mde.Event(observed, times), params=params, simulator=simulator)
    ours = (basis() @ [1.0, 0.5])[times.astype(int) - 1]
    ratios = stats.pearsonr(ours, observed)[0], ours.std() / observed.std(), ours.mean() / 3.5
    expected = {
        "nse": 1 - np.mean((ours - observed) ** 2) / observed.var(),
        "kge": 1 - np.sqrt(sum((ratio - 1) ** 2 for ratio in ratios)),
        "peak_error": ours.max() / 9 - 1,
        "volume_error": np.trapezoid(ours, times) / np.trapezoid(observed, times) - 1,
        "peak_time_error": times[ours.argmax()] - 7,
    }
    assert {name: getattr(found, name)[0] for name in expected} == pytest.approx(expected)
    assert found.simulated and expected["peak_time_error"]


def test_a_bias_does_not_reach_from_one_event_into_the_next():
    errors = mde.ErrorModel(noise=NOISE, bias=0.3, memory=50.0, emulator=0)
    fit = mde.calibrate(emulator(), EVENTS, errors=errors, starts=1)
    density = 0
    for each in fit.events[:2]:
        matrix = 0.3**2 * np.exp(-abs(each.times[:, None] - each.times) / 50)
        matrix += NOISE**2 * np.eye(len(matrix))
        density += stats.multivariate_normal(each.predicted, matrix).logpdf(each.observed)
    assert fit.loss == pytest.approx(-density, rel=1e-8)


@pytest.mark.slow
def test_the_posterior_has_bands_for_each_event():
    found = mde.sample_posterior(calibrated(), tune=200, draws=500, chains=2, progress=False)
    np.testing.assert_allclose(np.cov(found.params[:, :2].T), COVARIANCE, rtol=0.25)
    long, short = found.bands
    assert long.times.tolist() == EDGES[1:].tolist() and found.output_band is long.output
    for band, matrix, extra in (
        (long.output, basis(RAINS[0]), 0),
        (long.measurement, MATRICES[0], NOISE**2),
        (short.measurement, basis(RAINS[1]), NOISE**2),
    ):
        scores = (band - matrix @ BEST) / np.sqrt(np.diag(matrix @ COVARIANCE @ matrix.T) + extra)
        np.testing.assert_allclose(scores.mean(axis=1), [-1.645, 0, 1.645], atol=0.25)


def test_storm_multipliers_belong_to_their_event_and_reach_the_simulator():
    factors, calls = [1.3, 0.8], []
    events = [
        mde.Event(simulator(TRUTH, factor * rain), forcing=rain, held_back=factor == 1)
        for factor, rain in zip([*factors, 1], RAINS, strict=True)
    ]
    errors = mde.ErrorModel(noise=1e-3, emulator=0, storms=100)
    fit = mde.calibrate(emulator(), events, errors=errors, fixed={"gain": 1.2}, starts=2)
    np.testing.assert_allclose(fit.multipliers, factors, rtol=1e-3)
    assert fit.storm_events == ("event1", "event2")

    def recorded(params, forcing):
        calls.append(forcing)
        return simulator(params, forcing)

    found = mde.refine(fit, recorded, budget=3, progress=False)
    for used, factor, rain in zip(calls, [*factors, 1], RAINS, strict=True):
        np.testing.assert_allclose(used, factor * rain, rtol=1e-3)
    assert all(each.simulated and each.nse > 0.99999 for each in found.events)


@pytest.mark.slow
def test_refining_adds_runs_with_their_forcing_and_length():
    found = mde.refine(calibrated(), simulator, budget=7, batch=4, tolerance=0, progress=False)
    runs = found.calibration.emulator.runs
    lengths = np.isfinite(runs.outputs).sum(axis=1)
    assert found.spent <= 7 and sorted(lengths) == [25, 25, *[40] * 5, 60, 60]
    for params, forcing, outputs, n in zip(
        runs.params, runs.forcing, runs.outputs, lengths, strict=True
    ):
        np.testing.assert_allclose(outputs[:n], simulator(params, forcing[:n]))
    np.testing.assert_allclose(found.params[:2], BEST, rtol=1e-4)
    np.testing.assert_allclose(found.events[2].outputs, simulator(found.params, RAINS[2]))

    sets = calibrated().ask(2)
    told = calibrated().tell(sets, [[simulator(row, rain) for row in sets] for rain in RAINS[:2]])
    np.testing.assert_allclose(told.params[:2], BEST, rtol=1e-4)
    assert np.isfinite(told.emulator.runs.outputs[5:]).sum(axis=1).tolist() == [60, 60, 25, 25]


def test_a_campaign_runs_each_event(tmp_path):
    def model(gain, base, idle, forcing):
        return gain * forcing[:, 0] + base

    campaign = mde.Campaign(model, tmp_path, times=systems.TIMES, workers=1, progress=False)
    found = mde.refine(calibrated(), campaign, budget=3, progress=False)
    for each, rain in zip(found.events, RAINS, strict=True):
        np.testing.assert_allclose(each.outputs, model(*found.params, rain))


def test_what_cannot_work_with_events_is_refused():
    with pytest.raises(ValueError, match="checking each event takes 3"):
        mde.refine(calibrated(), simulator, budget=2)
    with pytest.raises(ValueError, match=r"a function of \(params, forcing\)"):
        mde.refine(calibrated(), lambda params: params)
    with pytest.raises(ValueError, match="for each of 2 fitted events"):
        calibrated().tell([[1, 1, 2e-7]], np.ones((1, 60)))
    with pytest.raises(ValueError, match="Every event is held back"):
        mde.calibrate(emulator(), EVENTS[2])
    with pytest.raises(ValueError, match="its own `times`"):
        mde.calibrate(emulator(), EVENTS, EDGES)
