"""Commands under any clock, and with forcing of any length."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from commands import call, rows_of, without_figures
from numpy.testing import assert_allclose, assert_array_equal
from reservoir import BOUNDS, NAMES, RAIN, TIMES, simulate

import mde_jax as mde
from mde_jax._files import read_forcing_records, write_params, write_table
from mde_jax._study.steps.periods import describe_runs

START = datetime(2024, 2, 28, 12)
CLOCKS = {
    "s": lambda hour: 3600 * hour,
    "min": lambda hour: 60 * hour,
    "h": lambda hour: hour,
    "dates": lambda hour: START + timedelta(hours=float(hour)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bounds.csv").write_text("name,lower,upper\nrate,0.2,0.6\ngain,0.5,2\n")


def write(name, clock, hours, **columns):
    rows = zip(map(CLOCKS[clock], hours), *columns.values(), strict=True)
    header = ["date" if clock == "dates" else f"time ({clock})", *columns]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


def read(clock):
    params = mde.design(BOUNDS, 12)
    write_params("params.csv", None, NAMES, params)
    write("outputs.csv", clock, TIMES, **{f"run{i + 1}": y for i, y in enumerate(simulate(params))})
    write("rain.csv", clock, TIMES - 1, **{"rain (mm/h)": RAIN[:, 0]})
    return mde.read_runs("params.csv", "outputs.csv", forcing="rain.csv", bounds="bounds.csv")


def store(runs):
    per_hour = 1 / runs.times[0]
    prior = mde.LinearPrior([[-0.4 * per_hour]], [0.0], [[1.0]], [0.0])
    mde.save(emulator := mde.condition(runs, prior), "model.mde")
    return emulator


def test_every_clock_gives_the_same_calibration(monkeypatch):
    without_figures(monkeypatch)
    found = []
    for clock, measured_in in zip(CLOCKS, ("min", "h", "s", "dates"), strict=True):
        runs = read(clock)
        assert "total 27 mm" in describe_runs(runs)[1]
        store(runs)
        flow = simulate([0.35, 1.2])[0]
        write("measured.csv", measured_in, [*TIMES[2:], 30], flow=[*flow[2:], 1])
        line = "calibrate model.mde --measured measured.csv --objective least_squares --starts 2"
        assert "Measurements: 18 of 19 are used" in call(f"{line} -q").stdout
        found.append([float(rows_of("calibrated.csv")[0][name]) for name in NAMES])
    assert_allclose(found, [found[0]] * 4, rtol=1e-4)
    assert_allclose(found[0], [0.35, 1.2], rtol=0.02)


def test_design_cuts_storms_from_a_record():
    rain = np.zeros(3000)
    for index, begin in enumerate(range(30, 2900, 90)):
        rain[begin : begin + 2 + index % 9] = 1 + index
    wet = np.flatnonzero(rain)
    write("record.csv", "dates", wet, rain=rain[wet])
    line = "design --bounds bounds.csv -n 8 --forcing record.csv --absent-rows zero -o params.csv"
    for flags, lengths in (("", range(26, 36)), (" --length 2d", [48])):
        assert "8 of the record's 32 storms" in call(line + flags).stdout
        for row in rows_of("params.forcing.csv"):  # each storm keeps its dates
            hour = (datetime.fromisoformat(row["time"]) - START) // timedelta(hours=1)
            assert float(row["rain"]) == (rain[hour] if hour < len(rain) else 0)
        names = [row["run"] for row in rows_of("params.csv")]
        events = [
            each.values[:, 0] for each in read_forcing_records("params.forcing.csv", names)[3]
        ]
        assert len({event.max() for event in events}) == 8
        for event in events:
            assert_array_equal(event[event > 0], rain[rain == event.max()])
            assert len(event) in lengths or event.max() in (1, 32)  # the record's ends
    assert "would overwrite" in call(f"{line} --forcing-out record.csv", 1).stderr


def test_design_mixes_in_long_runs():
    rain = np.zeros(3000)
    for index, begin in enumerate(range(1200, 2900, 60)):  # after a drought
        rain[begin : begin + 5] = 1 + index
    write("record.csv", "dates", np.arange(3000), rain=rain)
    line = "design --bounds bounds.csv -n 48 --forcing record.csv -o params.csv"

    def long_runs():
        rows = rows_of("params.csv")
        records = read_forcing_records("params.forcing.csv", [row["run"] for row in rows]).records
        return [(row, x) for row, x in zip(rows, records, strict=True) if len(x.values) > 48]

    assert "Made 4 of the 48 runs long, 240 h each" in call(line).stdout
    found, used = long_runs(), np.zeros(3000)
    for _, record in found:
        first = (datetime.fromisoformat(record.clock.origin) - START) // timedelta(hours=1)
        assert_array_equal(record.values[:, 0], rain[first : first + 240])
        assert record.values.any()
        used[first : first + 240] += 1
    assert len(found) == 4 and used.max() == 1
    spread = np.ptp([[float(row[name]) for name in NAMES] for row, _ in found], axis=0)
    assert (spread > 0.7 * np.ptp(BOUNDS, axis=1)).all()
    for flags, count in (
        ("--long-runs 0", 0),
        ("--length 2d", 0),
        ("--length 2d --long-runs 9", 9),
    ):
        assert ("runs long" in call(f"{line} {flags}").stdout) == (count > 0)
        assert len(long_runs()) == count
    assert "--long-runs is 48" in call(f"{line} --long-runs 48", 1).stderr
    assert "too short" in call(f"{line} --length 20d --long-runs 1", 1).stderr


def test_commands_take_a_longer_forcing_on_its_own_dates():
    emulator, rain = store(read("h")), np.tile(RAIN, (2, 1))
    hours = 1000 + np.arange(40)
    write("long.csv", "dates", np.arange(1000, 1040, 0.5), rain=np.repeat(rain, 2))
    write_params("new.csv", ["a"], NAMES, [[0.35, 1.2]])
    assert (
        "averaged" in call("predict model.mde --params new.csv --forcing long.csv -o o.csv").stderr
    )
    rows, last = rows_of("o.csv"), CLOCKS["dates"](1040).isoformat()
    flow = mde.emulate(emulator, [[0.35, 1.2]], rain)[0]
    assert_allclose([float(row["a"]) for row in rows], flow, atol=1e-9)
    assert rows[-1]["time"] == last

    write("measured.csv", "dates", hours + 1, flow=flow + 0.01 * np.cos(hours))
    sampling = "--posterior --draws 30 --tune 30 --chains 1 --draws-out draws.csv"
    said = call(
        f"calibrate model.mde --measured measured.csv --forcing long.csv {sampling} --starts 2"
    )
    assert f"to {last}, in 40 steps of 1 h" in said.stdout and "40 of 40" in said.stdout
    assert np.median([float(x["gain"]) for x in rows_of("draws.csv")]) == pytest.approx(
        1.2, abs=0.1
    )

    call("sensitivity model.mde --forcing long.csv --samples 64 --table indices.csv")
    assert rows_of("indices.csv")[-1]["time"] == last
    write("test.csv", "dates", hours + 1, a=flow)
    call("validate model.mde --params new.csv --outputs test.csv --forcing long.csv --table s.csv")
    assert float(rows_of("s.csv")[0]["rmse"]) < 1e-6


def test_an_emulator_of_format_1_takes_the_length_of_its_runs():
    model = Path(__file__).parents[1] / "stored" / "emulator-v1" / "learnt.mde"
    emulator = mde.load(model)
    Path("old.mde").write_bytes(model.read_bytes())
    runs = emulator.runs
    write_params("new.csv", ["a"], runs.param_names, runs.params[:1])
    longer = np.tile(runs.forcing, (2, 1))
    times = runs.start + (runs.times[0] - runs.start) * np.arange(len(longer))
    write_table("long.csv", ["time", *runs.forcing_names], np.c_[times, longer].tolist())
    assert (
        "fit again" in call("predict old.mde --params new.csv --forcing long.csv -o o.csv").stderr
    )
    found = [float(row["a"]) for row in rows_of("o.csv")]
    assert_allclose(found, emulator(runs.params[0]), rtol=1e-8, atol=1e-10)
