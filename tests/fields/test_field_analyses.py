"""What is said and drawn of a field stays short, and points to the right places."""

import network
import numpy as np
import pytest
from commands import call
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import mde_jax as mde
from mde_jax._runs import replace_runs

THETA = np.array([0.9, 2.1])


def labels(axes):
    return [text.get_text() for text in axes.texts]


def test_the_summary_names_the_worst_places(field):
    lines = field.summary().splitlines()
    runs, found = field.runs, mde.validate(field)
    spread = np.sqrt(np.nanmean(np.ma.masked_invalid(runs.outputs).var(axis=0).filled(np.nan), 0))
    worst = np.argmax(found.per_output.rmse[:-1] / spread[:-1])
    assert len(lines) < 32 and lines[3].startswith(f"  node_{worst}: RMSE")


@pytest.mark.parametrize("coordinates", [network.COORDINATES, None])
def test_validation_finds_a_node_that_has_changed(field, coordinates):
    test = network.runs(4, seed=1)
    outputs = test.outputs * np.where(np.arange(20) == 12, 1.5, 1)
    found = mde.validate(field, replace_runs(test, outputs=outputs))
    lines = repr(found).splitlines()
    assert len(lines) == 8 and lines[3].startswith("node_12: RMSE")
    runs = replace_runs(found.runs, coordinates=coordinates)
    axes = mde.Validation(**vars(found) | {"runs": runs}).plot().axes[0]
    assert labels(axes)[0] == "node_12"
    dots = [each for each in axes.collections if isinstance(each, PathCollection)]
    assert bool(dots) == (coordinates is not None)
    if dots:
        assert_allclose(dots[1].get_offsets(), network.COORDINATES[:-1])
        assert_allclose(dots[1].get_array(), found.per_output.nse[:-1])


def test_sensitivity_says_where_each_parameter_matters(field):
    found = mde.sobol_indices(field, lambda outputs: outputs.mean(axis=0), samples=256)
    _, first, second = repr(found).splitlines()
    assert "most at node_0 " in first and "most at node_18 " in second
    assert labels(found.plot().axes[0]) == ["node_18"]
    assert len(found.plot("node_3").axes) == 1


@pytest.mark.parametrize("command", ["validate", "sensitivity --samples 256"])
def test_reports_do_not_list_every_output(field, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mde.save(field, "field.mde")
    call(f"{command} field.mde -o report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<tr>") < 40 and page.count("<img") == 3


def test_history_matching_at_gauges_is_that_of_their_own_emulator(field):
    observed = dict(zip(network.NAMES[1:18:15], network.levels(THETA).T[1:18:15], strict=True))
    whole, few = (
        mde.history_match(each, observed, error=0.05, samples=256)
        for each in (field, field.select(list(observed)))
    )
    assert_allclose(whole.implausibility, few.implausibility)
    assert_allclose(whole.params[0], THETA, rtol=0.1)


def test_calibrated_at_gauges_and_refined_everywhere(field):
    truth = network.levels(THETA)
    found = mde.calibrate(field, {"node_1": truth[:, 1], "node_16": truth[:, 16]}, starts=2)
    assert_allclose(found.params, THETA, rtol=0.02)
    assert np.flatnonzero(np.isfinite(found.nse)).tolist() == [1, 16]
    refined = mde.refine(found, network.levels, budget=3, tolerance=0, progress=False)
    assert len(refined.calibration.emulator.runs) > len(field.runs)
    assert_allclose(refined.calibration.outputs / network.UNITS, truth / network.UNITS, atol=0.1)
    assert_allclose(refined.params, THETA, rtol=0.01)
