"""The predictive standard deviation, on errors whose law is known."""

import jax
import numpy as np
import pytest
import systems
from scipy.signal import lfilter

from mde_jax._interface import describe
from mde_jax._uncertainty import fit_design_uncertainty, measured_uncertainty


def test_intervals_cover_peaks_that_move():
    def pulses(seed):
        place, slip = np.random.default_rng(seed).normal(size=(2, 80, 1, 1))
        steps = np.arange(200.0)[:, None]
        return [np.exp(-(((steps - 100 - 20 * place - x) / 2) ** 2)) for x in (0, 1.5 * slip)]

    (mean, truth), std = pulses(0), np.ones((80, 200, 1))
    noise = np.random.default_rng(1).normal(0, 0.01, std.shape)
    uncertainty, held_out = fit_design_uncertainty(
        truth + noise, (mean, std, 0 * std), np.ones(200), None, 1
    )
    each = jax.jit(jax.vmap(uncertainty.__call__))
    np.testing.assert_allclose(each(mean, std, 0 * std), held_out)
    mean, truth = pulses(2)
    inside = abs(mean - truth - noise) < 1.645 * np.asarray(each(mean, std, 0 * std))
    at_peaks = np.take_along_axis(inside, truth.argmax(axis=1, keepdims=True), 1)
    assert 0.87 < inside.mean() < 0.93 and at_peaks.mean() > 0.8


def test_intervals_find_errors_that_grow_with_the_output():
    runs = systems.rainy_runs(64)
    inputs, mean = describe(runs, logarithms=False), np.nan_to_num(runs.outputs[..., None])
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=mean.shape), axis=1)
    errors = 0.1 * abs(mean - np.median(mean)) * noise
    uncertainty, std = measured_uncertainty(inputs, mean + errors, mean, (mean, 0 * mean))
    assert np.mean(abs(errors) <= 1.645 * std) == pytest.approx(0.9, abs=0.01)
    assert (
        uncertainty.relative[0] > 10 * uncertainty.base[0] / mean.std()
        and 1.5 < uncertainty.correlation_time[0] < 6
    )
    ensemble = measured_uncertainty(inputs, mean + errors, mean, (mean, std))[0]
    np.testing.assert_allclose(ensemble.relative, np.sqrt(0.4) * uncertainty.relative, rtol=0.01)


def test_steps_at_which_all_runs_agree_do_not_narrow_the_others():
    is_active = (np.arange(100) < 40)[:, None]
    outputs = np.random.default_rng(0).normal(size=(200, 100, 1)) * is_active
    held_out = 0 * outputs, 0 * outputs + is_active, 0 * outputs
    std = fit_design_uncertainty(outputs, held_out, np.ones(100), None, 1)[1]
    assert np.mean(abs(outputs[:, :40]) < 1.645 * std[:, :40]) == pytest.approx(0.9, abs=0.01)
