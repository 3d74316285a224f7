"""The example on the real SWMM engine, made small, and the commands that go on from it."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from commands import Report, call, rows_of

import mde_jax as mde

EXAMPLE = Path(__file__).parents[2] / "examples" / "sewer"


@pytest.fixture(autouse=True)
def sewer(tmp_path, monkeypatch):
    pytest.importorskip("swmm.toolkit")
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "sewer"))


@pytest.mark.slow
def test_from_a_model_on_disk_to_the_calibrated_model():
    text = Path("study.toml").read_text().replace('length = "8h"', 'length = "5h"\ncount = 3')
    text = re.sub(r"runs = \d+", "runs = 12", re.sub(r"budget = \d+", "budget = 6", text))
    Path("study.toml").write_text(f"{text}[calibrate]\nstarts = 2\n")
    Path("job.toml").write_text("probe = false\n" + Path("job.toml").read_text())
    known = "width,0.8,0.8\nconductivity,1.4,1.4\nthrottle,0.9,0.9"  # few runs must do
    Path("bounds.csv").write_text(f"name,lower,upper\nimperviousness,0.7,1.3\n{known}\n")
    said = call("study study.toml").stdout
    [(before, after)] = re.findall(r"\(held back\): flow (\S+) before, (\S+) after", said)
    assert float(before) < float(after) and float(after) > 0.97
    assert "18 runs done" in call(f"info {next(Path().glob('study-results/runs-*'))}").stdout
    report = Report("study-results/calibration.html")
    assert {before, after, "Command: mde-jax study study.toml"} <= set(report.texts)
    assert re.search(r"NSE ([\d.]+)", said)[1] in Report("study-results/validation.html").texts

    [best] = rows_of("study-results/calibrated.csv")
    assert float(best["imperviousness"]) == pytest.approx(1.12, abs=0.06)
    old, new = (
        Path(x).read_text().splitlines() for x in ("model.inp", "study-results/calibrated.inp")
    )
    changed = [b.split() for a, b in zip(old, new, strict=True) if a != b]
    assert len(changed) == 9  # four catchments in two sections, and the throttle
    assert float(changed[-1][5]) == pytest.approx(0.62 * 0.9)
    assert float(changed[0][4]) == pytest.approx(30 * float(best["imperviousness"]))

    model = "study-results/model.mde"
    assert "imperviousness: 0.7 to 1.3" in call(f"info {model}").stdout
    rows = [f"2031-01-01 {hour:02}:00,{150 * (hour == 2)}" for hour in range(5)]
    Path("flood.csv").write_text("\n".join(["date,rain", *rows]))
    line = f"predict {model} --params study-results/calibrated.csv --forcing flood.csv --bands"
    assert "outside what the runs saw" in call(f"{line} -o o.csv").stderr
    assert min(float(row["best_lower"]) for row in rows_of("o.csv")) == 0

    call(f"design --emulator {model} -n 2 --forcing rain.csv --absent-rows zero -o more.csv")
    campaign = next(Path().glob("study-results/runs-*"))
    call(f"run job.toml --params more.csv --forcing more.forcing.csv --folder {campaign} -o o.csv")
    call(f"run job.toml --folder {campaign} -o all.csv --params-out all-params.csv")
    runs, own = mde.read_runs("all-params.csv", "all.csv"), mde.load(model).runs
    assert runs.run_names[-2:] == ("run12-more1", "run12-more2") and len(runs) == 20
    np.testing.assert_allclose(runs.forcing[:12], own.forcing)
    np.testing.assert_allclose(runs.outputs[:12], own.outputs)


def test_init_writes_a_study_that_reaches_its_runs(monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("mde_jax.Campaign.run", stop)
    job = Path("job.toml").read_text()
    assert "no measurements yet" in call("init model.inp -o own.toml").stdout
    assert "exists already" in call("init model.inp", 1).stderr
    assert "River" in tomllib.loads(Path("own-job.toml").read_text())["outputs"]
    assert "the same command resumes" in call("study own.toml", 130).stderr
    assert all(0.3 <= float(row["width"]) <= 3 for row in rows_of("own-results/design.csv"))
    assert Path("job.toml").read_text() == job

    # Every setting that it suggests is a real one.
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", Path("own.toml").read_text())
    text = re.sub(r"held_back = 2|posterior = true|objective = .*", "", text).replace(
        "rain.csv", "model.inp"
    )
    Path("own.toml").write_text(text.replace('"24h"', '"6h"'))
    assert "storm1: 2020-06-01" in call("study own.toml", 130).stdout
