"""Calibration and refinement of an emulator that learnt from runs under many forcings."""

import jax
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._calibration import sampling
from mde_jax._calibration.posing import surrogate
from mde_jax._calibration.posing.problem import Evaluator

TRUTH = np.array([0.9, 2.1])
RAINS = [systems.showers(40, seed) for seed in (20, 21)]


def simulator(params, forcing):
    """A tenth wetter than in the design, which only new runs can show."""
    return 1.1 * systems.reservoir(params, forcing)


EVENTS = [mde.Event(simulator(TRUTH, rain), forcing=rain) for rain in RAINS]


@pytest.mark.slow
def test_added_runs_are_repeated_and_lead_to_the_simulators_optimum(forced, tmp_path):
    first = mde.calibrate(forced, EVENTS, objective="nse", starts=2)
    found = mde.refine(first, simulator, budget=8, batch=2, tolerance=0, progress=False)
    assert abs(found.params - TRUTH).max() < 0.005 < 0.1 < abs(first.params - TRUTH).max()
    refined = found.calibration.emulator
    params, rain, outputs = (getattr(refined.runs, x)[-1] for x in ("params", "forcing", "outputs"))
    (mean, std), before = refined.predict(params, rain), forced.predict(params, rain)
    assert np.std(mean - outputs) < 0.01 * np.std(before[0] - outputs)
    assert (std < 0.05 * before[1]).all()
    # The first of them was scored before it was learnt.
    np.testing.assert_allclose(mde.validate(refined).mean[16], first.events[0].outputs)
    other = systems.showers(40, 22)
    assert refined.predict(params, other)[1].mean() > 0.8 * forced.predict(params, other)[1].mean()


def test_a_table_leads_to_the_emulators_own_optimum(forced, monkeypatch):
    exact = mde.calibrate(forced, EVENTS, objective="nse", starts=2)
    tables, make = [], surrogate.with_surrogate
    monkeypatch.setattr(surrogate, "_FEWEST_STEPS", 80)
    monkeypatch.setattr(
        "mde_jax._calibration.solving.solve.with_surrogate",
        lambda *x: tables.append(make(*x)) or tables[-1],
    )
    found = mde.calibrate(forced, EVENTS, objective="nse", starts=3)
    np.testing.assert_allclose(found.params, exact.params, rtol=1e-3)
    np.testing.assert_allclose(found.outputs, forced(found.params, RAINS[0]), rtol=1e-9)
    assert found.losses.shape == (3,)

    [table], problem = tables, found._solution.problem
    values = problem.misfit.unknowns.values(np.array([0.3, 0.6]))
    looked_up, true = (Evaluator(each).outputs(values) for each in (table, problem))
    assert 0 < np.std(looked_up - true) < 0.005 * true.std()
    monkeypatch.setattr(sampling, "_AGREED", 0.01)  # this loss is 1 - NSE
    points = np.random.default_rng(0).uniform(size=(1, 30, 2))
    wrong = jax.tree.map(lambda x: 3 * x if x is table.response.surrogate.radius else x, table)
    assert sampling._agree(table, problem, points) and not sampling._agree(wrong, problem, points)
