"""The emulator's own error at the measurements, and the factor that inflates it."""

import numpy as np
import pytest
import reservoir

import mde_jax as mde
from mde_jax._calibration.posing.emulator_error import error_at_gauges
from mde_jax._calibration.posing.unknowns import parameter_slots
from mde_jax._calibration.solving import inflation as module
from mde_jax._calibration.solving.solve import Setup, _posed
from mde_jax._emulator import Correlation, HeldOut, traits
from mde_jax._observations import Gauges, place_events
from mde_jax._runs import Space

FLOW = reservoir.simulate([0.4, 1.2])[0]


def test_the_error_of_a_total_follows_from_the_dense_covariance():
    event = mde.Event(np.ones(4), [5, 10, 15, 20], measured_as="total")
    events = place_events(reservoir.emulator(), [event])
    loadings = 0.6 * np.cos(np.arange(20) / 3).reshape(20, 1, 1)
    correlation = Correlation(loadings, np.full((20, 1), 0.8), np.array([2.0]))
    found = error_at_gauges(Gauges.of(events), events, np.full((1, 20, 1), 3.0), [correlation], 1)
    lags, sums = abs(np.arange(20)[:, None] - np.arange(20)), np.repeat(np.eye(4), 5, axis=1)
    dense = 9 * (np.outer(loadings, loadings) + 0.64 * np.exp(-lags / 2))
    np.testing.assert_allclose(found.std.ravel() ** 2, np.diag(sums @ dense @ sums.T))


def factor_for(understated, monkeypatch, events=1):
    """With held-out errors that are independent, and `understated` times their error bars."""
    emulator, errors = reservoir.emulator(), mde.ErrorModel(noise=1e-4, emulator=1.0)
    runs, std = emulator.runs, np.full((8, 20, 1), 0.01)
    misses = understated * std * np.random.default_rng(0).standard_normal(std.shape)
    made_up = traits(emulator)._replace(held_out=HeldOut(runs.outputs[..., None] + misses, std))
    monkeypatch.setattr(module, "traits", lambda _: made_up)
    placed = place_events(emulator, [mde.Event(FLOW)] * events)
    settings = Setup(
        parameter_slots(runs, None, Space.of(runs)), "likelihood", errors, None, None, 1, 1, 0
    )
    problem = _posed(emulator, placed, settings)[0]
    return module.inflation_factor(problem, placed, np.full(2, 0.5), np.random.default_rng(0))


@pytest.mark.parametrize("understated", [1.2, 6])
def test_the_inflation_finds_by_how_much_the_std_is_too_small(understated, monkeypatch):
    assert understated / 1.5 < factor_for(understated, monkeypatch) / 1.2 < 1.5 * understated


def test_more_events_do_not_average_the_emulators_error_away(monkeypatch):
    assert factor_for(3, monkeypatch, events=4) == pytest.approx(2 * factor_for(3, monkeypatch))
