"""What a study repeats, and what not. Quick stand-ins take the place of fit and validation."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from commands import Report, call, rows_of, without_figures, write_reservoir_job
from reservoir import basis

import mde_jax as mde

STUDY = """\
job = "job.toml"
bounds = "bounds.csv"
forcing = "record.csv"
# measured = "flow.csv"
folder = "out"
[design]
runs = 6
[calibrate]
starts = 1
search = "global"
objective = "least_squares"
[refine]
budget = 2
[[event]]
start = 0
end = 40
[[event]]
start = 40
end = 80
held_back = true
"""
EVERY = ["Design", "Runs", "Fit", "Validation", "Calibration"]
PRIOR = mde.LinearPrior([[-0.4]], lambda p, f: [p[0] * f[0] + p[1]], [[1.0]], [0.0])


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "mde_jax._fitting.fit", lambda x, **_: mde.condition(x[:5], PRIOR, noise=[1e-4])
    )
    routes = "mde_jax._study.routes"
    for route in ("base", "emulated"):
        monkeypatch.setattr(f"{routes}.{route}.load", lambda path: mde.load(path, prior=PRIOR))
    monkeypatch.setattr(f"{routes}.base.validate_emulator", lambda *given: given[2].touch())
    without_figures(monkeypatch)
    rain = np.random.default_rng(0).exponential(2, (2, 40, 1)).round(1)
    np.savetxt("record.csv", np.c_[0:80, rain.ravel()], "%g", ",", header="time,rain", comments="")
    flow = basis(rain.reshape(80, 1)) @ [1.3, 0.6]
    np.savetxt("flow.csv", np.c_[1:81, flow], "%.3f", ",", header="time,flow", comments="")
    Path("bounds.csv").write_text("name,lower,upper\ngain,0.5,2\nbase,0,2\n")
    Path("study.toml").write_text(STUDY)
    return write_reservoir_job("gain", "base")


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new, 1))


def steps_done(flags="", status=0):
    """The steps that were not skipped, beside the events, which are always read."""
    return re.findall(r"(?m)^\[[2-6]/6\] (\w+)$", call(f"study -q {flags}", status).stdout)


@pytest.mark.slow
def test_a_study_survives_a_kill_and_repeats_only_what_a_change_affects(runs, monkeypatch):
    edit("study.toml", "[design]", "[run]\nworkers = 1\n[design]")
    with subprocess.Popen([sys.executable, "-m", "mde_jax", "study", "-q"]) as process:
        while len(runs()) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    finished = runs()[:2]
    edit("study.toml", "workers = 1", "workers = 2")
    assert steps_done() == ["Runs", "Fit", "Validation"]
    assert [runs().count(run) for run in finished] == [1, 1] and len(set(runs())) == 6
    assert 'measured = "measured.csv"' in call("study -q").stdout

    made = len(runs()) + 6 + 2  # one continuous run in place of the two events, and two checks
    edit("study.toml", "# measured", "measured")
    assert steps_done() == EVERY and len(runs()) == made
    np.testing.assert_allclose(np.loadtxt("out/calibrated/input.txt"), [1.3, 0.6], atol=1e-3)
    assert {"before, simulated", "flow: held back"} <= set(Report("out/calibration.html").texts)
    assert steps_done() == []

    Path("out/calibration.html").unlink()  # as if it had been killed just before the end
    assert steps_done() == ["Calibration"] and len(runs()) == made
    edit("flow.csv", "\n1.000,", "\n1.000,5")
    assert steps_done() == ["Calibration"]
    edit("study.toml", "starts = 1", "starts = 1\nbefore = { gain = 1.3, base = 0.6 }")
    assert "held-back events the calibrated model has a lower NSE" in call("study -q").stderr
    with monkeypatch.context() as upgraded:
        upgraded.setattr("mde_jax._study.cache._package", lambda: "another version")
        made = len(runs())
        assert steps_done() == EVERY and len(runs()) == made

    made = len(runs())
    edit("study.toml", "measured", "# measured")
    assert steps_done() == EVERY[:-1]
    edit("study.toml", "[design]", "[fit]\nquick = true\n[design]")
    assert steps_done() == ["Fit"]  # the same emulator came of it
    edit("model.py", "import math", "import math  # the same")
    assert steps_done("--accept-changes") == [] and len(runs()) == made
    edit("model.py", "gain < 5", "gain < 1.75")
    assert steps_done(status=3)[:2] == ["Runs", "Fit"] and len(runs()) == made + 6
    assert len(rows_of("out/params.csv")) == 5
    assert steps_done("--retry", 3) == ["Runs"] and len(runs()) == made + 7
    edit("model.py", "gain < 1.75", "gain < 5")
    assert steps_done()[:2] == ["Runs", "Fit"] and len(runs()) == made + 7


def test_a_program_is_searched_locally_from_the_values_before(runs, monkeypatch):
    monkeypatch.setattr("mde_jax._study.routes.base.Study.fit", lambda *_: None)
    edit("study.toml", "# measured", "measured")
    edit("study.toml", 'search = "global"', "before = { gain = 1, base = 1 }")
    edit("study.toml", "runs = 6", "")
    edit("study.toml", "budget = 2", "")
    assert steps_done() == ["Design", "Runs", "Calibration"] and len(runs()) < 10
    np.testing.assert_allclose(np.loadtxt("out/calibrated/input.txt"), [1.3, 0.6], atol=2e-3)
    made = len(runs())
    Path("out/calibration.html").unlink()
    assert steps_done() == ["Runs", "Calibration"] and len(runs()) == made


def test_a_study_folder_of_the_first_release_opens_whole(tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored" / "study-v1"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    old = mde.load("study-results/model.mde")
    np.testing.assert_allclose(old(old.runs.params[0]), old.runs.outputs[0], rtol=1e-2)
    [folder] = Path("study-results").glob("runs-*")
    monkeypatch.setattr("mde_jax._fitting.fit", lambda *_, **__: old)
    monkeypatch.setattr("mde_jax._study.routes.base.validate_emulator", lambda *x: x[2].touch())
    without_figures(monkeypatch)
    assert steps_done() == EVERY and mde.Campaign(None, folder).counts() == (6, 0, 0)
    assert [*Path("study-results").glob("runs-*")] == [folder]
    assert float(rows_of("study-results/calibrated.csv")[0]["gain"]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs = 6", "run = 6", "[design]: `run` is no setting here. Did you mean `runs`?"),
        ("runs = 6", "runs = 0", "`runs` holds 0; give a whole number that is at least 1."),
        ("runs = 6", 'method = "grid"', 'give "lhs" or "sobol".'),
        ("end = 80", "end = 80\nwarmup = nan", "[event 2]: `warmup` holds nan"),
        ("runs = 6", 'measured = "flow.csv"', "above the first [table]"),
        ("held_back", "heldback", "Did you mean `held_back`?"),
        ('job = "job.toml"', "", "`job` is missing"),
        ('bounds = "bounds.csv"', "", "needs `bounds`"),
        ('forcing = "record.csv"', "", "needs a forcing"),
        ('# measured = "flow.csv"', 'measured = "gone.csv"', "gone.csv, which does not exist"),
        ("starts = 1", "fix = { depth = 1 }", "no parameter 'depth'"),
        ("starts = 1", "power = 3", "`power` is 3"),
        ("starts = 1", "posterior = true", 'needs objective = "likelihood"'),
        ("budget = 2", "budget = 1", "takes 2 runs"),
        ("end = 80", "end = 90", "later end within 0 to 80"),
        ("end = 80", "end = 2024-01-01", "the record has no dates"),
        ('folder = "out"', 'folder = "."', "holds other files"),
    ],
)
def test_a_mistake_is_named_before_any_run(runs, old, new, message):
    edit("study.toml", old, new)
    assert message in call("study study.toml -q", 1).stderr and not runs()
