"""The pieces of a calibration's loss, each against a dense or textbook formula."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reservoir import linear_emulator
from scipy import special, stats

import mde_jax as mde
from mde_jax._calibration.posing.emulator_error import variance_of_mean
from mde_jax._calibration.posing.error_model import BoxCox
from mde_jax._calibration.posing.likelihood import Covariance, Process
from mde_jax._calibration.posing.measurements import box_cox, measurements
from mde_jax._calibration.posing.objectives import misfit
from mde_jax._calibration.posing.storms import find_storms
from mde_jax._calibration.posing.unknowns import Slot, unknowns
from mde_jax._calibration.scores import efficiency
from mde_jax._observations import place_events
from mde_jax._runs import period_of

RANDOM = np.random.default_rng(0)
TIMES = np.sort(np.append(RANDOM.uniform(0, 10, 13), [4.0, 4.0]))
KNOWN = RANDOM.random((15, 2)) > 0.25
SIZES, SHAPES = RANDOM.uniform(0.2, 2, (2, 15, 2)), RANDOM.normal(size=(15, 2, 3))
RESIDUALS = RANDOM.normal(size=(15, 2))
CONSTANTS = np.array([[0.3, 0.7], [2.0, 0.4], [0.1, 30.0], [1.2, 0.8]])


def fast(constants, processes, rank):
    noise, *memories, factor = constants
    parts = [Process(SIZES[i] * factor[None], memories[i]) for i in range(processes)]
    shapes = SHAPES * factor[None, :, None] if rank else None
    gaps = np.diff(TIMES, prepend=0)
    return Covariance(gaps, KNOWN, noise, parts, shapes).log_density(RESIDUALS * factor[None])


def dense(constants, processes, rank):
    noise, *memories, factor = constants
    step, output = np.nonzero(KNOWN)
    shapes = (SHAPES * factor[:, None])[KNOWN][:, :rank]
    matrix = np.diag(noise[output] ** 2) + shapes @ shapes.T
    for size, memory in zip(SIZES[:processes] * factor, memories, strict=False):
        correlation = np.exp(-abs(TIMES[step, None] - TIMES[step]) / memory[output])
        matrix += np.outer(size[KNOWN], size[KNOWN]) * correlation * (output[:, None] == output)
    return stats.multivariate_normal(cov=matrix).logpdf((RESIDUALS * factor)[KNOWN])


@pytest.mark.parametrize("structure", [(0, 0), (1, 0), (2, 3)])
def test_density_and_gradient_match_the_dense_formula(structure):
    value, slope = jax.jit(jax.value_and_grad(lambda x: fast(x, *structure)))(CONSTANTS)
    assert value == pytest.approx(dense(CONSTANTS, *structure), rel=1e-11)
    nudges = 1e-6 * np.eye(8).reshape(8, 4, 2)
    rises = [dense(CONSTANTS + h, *structure) - dense(CONSTANTS - h, *structure) for h in nudges]
    np.testing.assert_allclose(slope.ravel(), np.array(rises) / 2e-6, rtol=1e-5, atol=1e-7)


def test_box_cox_matches_scipy_and_goes_on_below_zero():
    power, offset = np.array([[0.0, 0.3, 1.0]]), np.array([[0.5, 0.0, 0.0]])
    transform = BoxCox(power, offset, np.full((1, 3), 0.05), curved=True)
    outputs = np.array([[0.1] * 3, [7.0] * 3, [0.01] * 3, [0.0] * 3, [-3.0] * 3])

    @jax.jit
    def parts(outputs):
        values, slopes = jax.jvp(transform.forward, (outputs,), (jnp.ones_like(outputs),))
        return values, slopes, transform.slope(outputs), transform.backward(values)

    values, slopes, stated, back = map(np.asarray, parts(outputs))
    expected = special.boxcox(outputs[:2] + offset, power) + (power == 1)
    np.testing.assert_allclose(values[:2], expected)
    np.testing.assert_allclose(slopes, stated)
    assert (slopes > 0).all()
    np.testing.assert_allclose(back[:4], outputs[:4], atol=1e-12)
    np.testing.assert_allclose(back[4], [-0.5, 0, -3])


def test_the_variance_of_a_mean_matches_the_dense_sum():
    lags = abs(np.arange(7)[:, None] - np.arange(7))
    assert variance_of_mean(7, 0.6) == pytest.approx(np.mean(0.6**lags))
    assert variance_of_mean(1, 0.999) == pytest.approx(1)


def test_objectives_skip_gaps_and_interpolate():
    runs, times = linear_emulator(2).runs, np.array([7.5, 1.0, 2.2, 3.0, 4.9, 8.0, 6.0])
    observed = np.random.default_rng(2).uniform(1, 3, (7, 2))
    observed[3, 0] = observed[4, 1] = np.nan
    events = place_events(linear_emulator(2), [mde.Event(observed, times, warmup=1.5)])
    measured = measurements(events, box_cox(runs, events, mde.ErrorModel()))
    picked = measured.gauges.read(runs.outputs[:1])
    squares, nse, kge = [], [], []
    for series, values in zip(runs.outputs[0].T, observed.T, strict=True):
        counted = ~np.isnan(values) & (times > 1.5)
        a, b = np.interp(times[counted], runs.times, series), values[counted]
        squares.append(np.sum((a - b) ** 2))
        nse.append(1 - squares[-1] / np.sum((b - b.mean()) ** 2))
        ratios = np.array([np.corrcoef(a, b)[0, 1], a.std() / b.std(), a.mean() / b.mean()])
        kge.append(1 - np.linalg.norm(ratios - 1))
    expected = {
        "least_squares": sum(squares),
        "nse": 1 - np.mean(nse),
        "kge": np.mean((1 - np.array(kge)) ** 2),
        lambda a, b: jnp.sum((a - b) ** 2): sum(squares),
    }
    losses = jax.jit(lambda picked: [misfit(name, measured, picked) for name in expected])
    np.testing.assert_allclose(losses(picked), list(expected.values()))
    np.testing.assert_allclose(efficiency(picked, events[0].values), nse)
    slope = jax.jit(jax.grad(lambda picked: misfit("kge", measured, picked)))
    assert np.isfinite([slope(measured.values), slope(np.zeros((6, 2)))]).all()


def test_storms_are_parted_by_dry_time_or_given():
    forcing = np.array([[1.0] * 8, [2, 0, 1, 0, 0, 3, 3, 0]]).T
    names = {"forcing": forcing, "forcing_names": ["pet", "rain"]}
    runs = mde.Runs([[0.0], [1.0]], np.ones((2, 8)), np.arange(1.0, 9.0), **names)
    periods = [period_of(runs, rows) for rows in (forcing, forcing[3:5], forcing[:4])]
    storms = find_storms(runs, periods, mde.ErrorModel(storms=2, rain="rain"))
    np.testing.assert_array_equal(storms.windows, [[0, 3], [5, 7], [0, 3]])
    assert storms.events.tolist() == [0, 0, 2] and not storms.labels[..., 0].any()
    expected = [[1, 1, 1, 0, 0, 2, 2, 0], [0] * 8, [3, 3, 3, 0, 0, 0, 0, 0]]
    np.testing.assert_array_equal(storms.labels[..., 1], expected)
    storms = find_storms(runs, periods[:1], mde.ErrorModel(storms=[(2, 6)], rain="rain"))
    np.testing.assert_array_equal(storms.labels[0, :, 1], [0, 0, 1, 1, 1, 1, 0, 0])
    for windows, words in [([(0, 3), (2, 6)], "overlaps"), ([(3, 5)], "has no 'rain'")]:
        with pytest.raises(ValueError, match=words):
            find_storms(runs, periods, mde.ErrorModel(storms=windows, rain="rain"))


def test_a_prior_on_a_log_scale_keeps_its_density():
    slots = [Slot("rate", 1.0, 0.1, 10.0)]
    free = unknowns(
        SimpleNamespace(param_names=["rate"], output_names=["flow"]), slots, {"rate": (2, 3)}
    )
    unit = np.array([[0.2], [0.9]])
    rates = 0.1 * 100 ** unit[:, 0]
    expected = stats.norm(2, 3).logpdf(rates) + np.log(rates)
    np.testing.assert_allclose(np.diff([free.log_prior(x) for x in unit]), np.diff(expected))
