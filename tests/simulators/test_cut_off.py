"""Runs that end by themselves, as a cell does when it is empty."""

from pathlib import Path

import numpy as np
import pytest
from campaigns import from_files
from commands import call
from numpy.testing import assert_allclose

import mde_jax as mde

TIMES = np.arange(1.0, 21)
JOB = 'command = ["python", "cell.py", "{{rate}}"]\noutput = "out.csv"\n'
# Its last row is at the moment of the cut-off, between two steps.
CELL = """
import sys
rate = float(sys.argv[1])
times = [t for t in range(21) if t < 1 / rate - 1e-6] + [1 / rate] * (0.05 < rate < 1)
open("out.csv", "w").write("\\n".join(["time,volts", *(f"{t},{4 - rate * t}" for t in times)]))
sys.exit(rate == 0.25)
"""


def volts(rates):
    values = 4 - np.outer(rates, TIMES)
    return np.where(values < 3 - 1e-9, np.nan, values)


def test_the_longest_run_sets_the_times_and_a_crash_keeps_nothing(tmp_path):
    campaign = from_files(tmp_path, JOB, cell_py=CELL)
    with pytest.warns(UserWarning) as said:
        runs = campaign.run({"rate": [0.08, 0.08, 0.02, 0.25, 2]}, list("abcde"))
    assert_allclose(runs.outputs[:3], volts([0.08, 0.08, 0.02]))
    assert runs.run_names == ("a", "b", "c")
    assert [each.run for each in campaign.failures()] == ["d", "e"]
    assert any("a: stopped at time 12.5, before 20" in str(each.message) for each in said)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ended early")
def test_such_runs_are_fitted_and_refined(tmp_path):
    rates = np.linspace(0.02, 0.09, 8)
    runs = mde.Runs(rates[:, None], volts(rates), TIMES, param_names=["rate"])
    emulator = mde.fit(runs, quick=True, progress=False)
    fit = mde.calibrate(emulator, 4 - 0.065 * TIMES, objective="nse", progress=False)
    campaign = from_files(tmp_path, JOB, cell_py=CELL)
    with pytest.warns(UserWarning, match="ends before the last measurement"):
        refined = mde.refine(fit, campaign, budget=3, batch=2, tolerance=0, progress=False)
    assert refined.params[0] == pytest.approx(0.065, rel=0.1)
    assert_allclose(refined.runs.outputs[8:], volts(refined.runs.params[8:, 0]))


def test_a_study_says_when_its_first_run_ends_too_early(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell.py").write_text(CELL)
    Path("job.toml").write_text(JOB + "times = { first = 1, last = 20, step = 1 }")
    Path("bounds.csv").write_text("name,lower,upper\nrate,0.02,0.09")
    Path("volts.csv").write_text("\n".join(["time,volts", *(f"{t},{4 - t / 25}" for t in TIMES)]))
    study = 'job = "job.toml"\nbounds = "bounds.csv"\nmeasured = "volts.csv"\n'
    Path("study.toml").write_text(study + "calibrate.before.rate = 0.08")
    assert "no result for some of the times" in call("study study.toml", 1).output
