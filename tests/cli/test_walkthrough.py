"""The walk-through of docs/command-line.md on the real SWMM engine, and the demo; both small."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import Report, call, rows_of
from matplotlib.image import imread

import mde_jax as mde
from mde_jax._cli.command import compiling_quickly

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "sewer"


@pytest.fixture(autouse=True)
def compile_quickly():
    with compiling_quickly():
        yield


def columns_of(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:].T


def test_from_a_model_on_disk_to_calibrated_parameters(tmp_path, monkeypatch):
    pytest.importorskip("swmm.toolkit")
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "sewer"))
    call("design --bounds bounds.csv -n 12 -o params.csv")
    call("run job.toml --params params.csv -o outputs.csv")
    said = call(
        "fit --params params.csv --outputs outputs.csv --bounds bounds.csv --quick -o model.mde"
    )
    assert re.search(
        r"Period: 2020-06-01 .* of 5 min\nForcing rain .* total [\d.]+ mm", said.stdout
    )
    nse = re.search(r"NSE ([\d.]+)", call("validate model.mde").stdout)[1]
    assert float(nse) > 0.9 and nse in Report("validation.html").texts

    call("predict model.mde --params params.csv -o predicted.csv")
    emulator = mde.load("model.mde")
    expected = mde.emulate(emulator, emulator.runs.params)
    np.testing.assert_allclose(columns_of("predicted.csv"), expected, rtol=1e-10)
    again = mde.read_runs("params.csv", "predicted.csv")
    assert (again.clock, again.output_units) == (emulator.runs.clock, ("L/s",))

    edges = [f"2031-01-{1 + hour // 24:02} {hour % 24:02}:00" for hour in range(72)]
    rows = [f"{edge},{8 * (hour == 50)}" for hour, edge in enumerate(edges)]
    Path("days.csv").write_text("\n".join(["date,rain", *rows]))
    assert (
        "held" in call("predict model.mde --params params.csv --forcing days.csv -o o.csv").stderr
    )
    peak = np.argmax(columns_of("o.csv").mean(axis=0))
    assert "2031-01-03T02:30" < next(iter(rows_of("o.csv")[peak].values())) < "2031-01-03T04:00"

    result = call(
        "calibrate model.mde --measured measured.csv --power 0.5 --offset 20 --fix Width=0.8 "
        "--warmup 60 --starts 2 --job job.toml --budget 3 --tolerance 0 --refined refined.mde"
    )
    [best] = rows_of("calibrated.csv")
    assert float(best["width"]) == 0.8
    assert float(best["imperviousness"]) == pytest.approx(1.12, abs=0.05)
    assert len(mde.load("refined.mde").runs) == 14

    call("run job.toml --params calibrated.csv -o best.csv")
    (flow,), (measured,) = columns_of("best.csv")[:, 12:], columns_of("measured.csv")[:, 12:]
    nse = 1 - np.nanmean((flow - measured) ** 2) / np.nanvar(measured)
    assert nse > 0.99 and f"own NSE there: {nse:.4f}" in result.stdout
    assert f"{nse:.4f}" in Report("calibration.html").texts
    assert "throttle: 0.6 to 1.4" in call("info model.mde").stdout


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = call("demo --runs 16 --days 30 --steps 2").stdout
    error, spread = map(float, re.findall(r"([\d.e-]+) mm/d", said))
    assert error < 0.2 * spread and imread("demo.png").std() > 0.05
