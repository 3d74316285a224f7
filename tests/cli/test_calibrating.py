"""`calibrate` and `history-match` on an exact emulator, whose flow is linear in two parameters."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
import systems
from commands import Report, call, rows_of, without_figures, write_reservoir_job
from numpy.testing import assert_allclose
from reservoir import basis, linear_emulator

TRUTH = np.array([1.3, 0.6])
RAIN = np.ravel(systems.RAIN)
NOISE = 0.002 * np.cos(7 * np.arange(40.0))
LINE = "calibrate model.mde --fix idle=2e-7 --starts 2 -q"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.mde").touch()
    use(monkeypatch, 1)
    without_figures(monkeypatch)


def use(monkeypatch, outputs):
    """Its prior is a function, which no file can hold."""
    monkeypatch.setattr("mde_jax._storage.load", lambda _: linear_emulator(outputs))


def day(number):
    return date(2021, 1, 1) + timedelta(days=int(number))


def write(name, days, **columns):
    rows = [["date", *columns], *zip(map(day, days), *columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def flow(rain=RAIN):
    return basis(rain[:, None]) @ TRUTH + NOISE


def best():
    [row] = rows_of("calibrated.csv")
    return [float(row["gain"]), float(row["base"])]


def test_events_of_one_record_and_one_held_back():
    rains = [RAIN, RAIN[::-1], RAIN]
    write("rain.csv", 400 + np.arange(120), rain=np.concatenate(rains))
    flows = np.concatenate([flow(rains[0]), flow(rains[1]), 2 * flow(rains[2])])
    write("flow.csv", 401 + np.arange(120), flow=flows)
    Path("events.toml").write_text(f'[[event]]\nname = "<b>"\nstart = {day(400)}\nend = {day(440)}')
    events = f"--events events.toml --event {day(440)} {day(480)} --hold-back {day(480)} {day(520)}"
    line = f"{LINE} --measured flow.csv --forcing rain.csv {events}"
    assert "event3 (held back): 40 of 40 are used" in call(line).stdout
    assert_allclose(best(), TRUTH, atol=2e-3)  # so the doubled flow had no say
    texts = Report("calibration.html").texts
    assert {"<b>", "flow (L/s): held back", f"Command: mde-jax {line}"} <= set(texts)
    assert "later end within" in call(f"{line} --event 2030-01-01 2030-02-01", 1).stderr


def test_gauges_in_two_files_one_of_them_with_totals(monkeypatch):
    use(monkeypatch, 2)
    write("flow.csv", np.arange(1, 41, 3), flow=flow()[::3])
    write("load.csv", np.arange(5, 41, 5), load=2 * flow().reshape(-1, 5).sum(axis=1))
    said = call(f"{LINE} --measured flow.csv --measured load.csv --measured-as load=total").stdout
    assert "22 of 22 are used" in said
    assert_allclose(best(), TRUTH, atol=2e-3)


def test_a_prior_gives_the_conjugate_estimate():
    write("flow.csv", np.arange(1, 41), flow=flow())
    call(f"{LINE} --measured flow.csv --noise 2 --prior gain=1,0.05 --prior base=1,0.2")
    precision = np.diag([0.05**-2, 0.2**-2])
    expected = np.linalg.solve(
        precision + basis().T @ basis() / 4, precision @ [1, 1] + basis().T @ flow() / 4
    )
    assert_allclose(best(), expected, atol=1e-3)
    assert abs(expected - TRUTH).min() > 0.05


def test_the_power_is_inferred():
    exact = basis() @ TRUTH
    write("flow.csv", np.arange(1, 41), flow=exact * np.exp(25 * NOISE))
    said = call(f"{LINE} --measured flow.csv --power infer").stdout
    [power] = [float(line.split()[-1]) for line in said.splitlines() if "error_power" in line]
    assert power < 0.3


@pytest.mark.slow
def test_storms_with_a_job_which_gets_its_template_back_filled():
    runs = write_reservoir_job("gain", "base", "idle")
    rain = np.zeros(40)
    rain[[3, 4, 23, 24]] = 5, 3, 4, 6
    write("rain.csv", np.arange(40), rain=rain)
    write("flow.csv", np.arange(1, 41), flow=flow(rain * np.repeat([1, 1.25], 20)))
    call(
        f"{LINE} --measured flow.csv --forcing rain.csv --storms 5 --fix gain=1.3 --job job.toml "
        "--budget 1 --before base=1.5"
    )
    texts = Report("calibration.html").texts
    factors = [float(texts[k + 1]) for k, text in enumerate(texts) if "factor on the rain" in text]
    assert_allclose(factors, [1, 1.25], atol=0.01)
    assert texts[texts.index("after, simulated") + 1] == "1.0000" and "1.5" in texts
    assert len(runs()) == 1
    assert_allclose(np.loadtxt("calibrated/input.txt")[:2], best(), rtol=1e-12)


def test_history_matching_keeps_what_is_near_the_measurements():
    write("flow.csv", np.arange(1, 41), flow=flow())
    line = "history-match model.mde --measured flow.csv --samples 512 --quantile 1 -q"
    call(f"{line} --error flow=0.3 --bounds-out next.csv --plot plot.png")
    sets = np.array([[float(x["gain"]), float(x["base"])] for x in rows_of("plausible.csv")])
    assert 0.8 < abs(sets @ basis().T - flow()).max() <= 0.901
    gain = rows_of("next.csv")[0]
    assert float(gain["lower"]) == sets[:, 0].min() < 1.3 < sets[:, 0].max() == float(gain["upper"])
    call("design --bounds next.csv -n 2 -o params.csv")
    assert "None of 512" in call(f"{line} --error 0.3 --fix gain=0.5", 1).stderr
