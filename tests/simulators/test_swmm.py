import shutil
from pathlib import Path

import numpy as np
import pytest

import mde_jax as mde

pytest.importorskip("swmm.toolkit")

EXAMPLE = Path(__file__).parents[2] / "examples" / "tank"
TRUTH = [[1.12, 0.8, 1.4, 0.9]]


@pytest.fixture
def sewer(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "my sewer")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    campaign = mde.Campaign(EXAMPLE / "job.toml", tmp_path_factory.mktemp("sewer"))
    return campaign.run(TRUTH, forcing=EXAMPLE / "forcing.csv", bounds=EXAMPLE / "bounds.csv")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def open_campaign(sewer):
    return mde.Campaign(sewer / "job.toml", sewer / "campaign", progress=False)


def test_the_example_measurement_is_the_stated_run_plus_noise(reference):
    times, measured = np.genfromtxt(EXAMPLE / "measured.csv", delimiter=",", skip_header=1).T
    np.testing.assert_array_equal(reference.times, times)
    flow = reference.outputs[0]
    assert 0.7 < np.sqrt(np.nanmean(((measured - flow) / (2 + 0.03 * flow)) ** 2)) < 1.2


def test_parameters_equal_the_same_edits_made_in_the_file(sewer):
    (sewer / "job.toml").write_text("""
swmm = "model.inp"
time_unit = "h"
[parameters]
paved = { section = "subcatchments", column = "%imperv", rows = ["hill", "Centre"], cap = 100 }
area = { section = "[STORAGE]", column = 8, mode = "set" }
[outputs]
river = { node = "river", factor = 0.001 }
spill = { link = "Overflow" }
throttle = { link = "Throttle" }
depth = { node = "Tank", variable = "invert_depth" }
rain = { subcatchment = "Hill", variable = "rainfall" }
all = { system = "outfall_flows" }
""")
    runs = open_campaign(sewer).run([[2, 450]])
    edit(sewer / "model.inp", "9     30 ", "9     60 ")
    edit(sewer / "model.inp", "5     80 ", "5     100 ")
    edit(sewer / "model.inp", "0  0  600", "0  0  450")
    with pytest.raises(ValueError, match=r"job has changed.*model\.inp"):
        open_campaign(sewer)
    by_hand = mde.Campaign(sewer / "job.toml", sewer / "other").run([[1, 450]])
    np.testing.assert_array_equal(runs.outputs, by_hand.outputs)

    river, spill, throttle, depth, rain, total = runs.outputs[0].T
    np.testing.assert_allclose(runs.times, np.arange(1, 145) / 12)
    np.testing.assert_allclose(1000 * river, total, rtol=1e-4, atol=1e-3)
    assert spill.sum() + throttle.sum() == pytest.approx(total.sum(), rel=0.02)
    np.testing.assert_array_equal(spill > 0, depth > 2.2)
    forcing = np.loadtxt(EXAMPLE / "forcing.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(rain[::3], forcing, atol=1e-4)


def test_windows_files_with_linked_rain_and_a_late_report(sewer, reference):
    model = sewer / "model.inp"
    edit(model, "REPORT_START_TIME    00:00:00", "REPORT_START_TIME    02:00:00")
    head, _, rain = model.read_text().partition("storm   0:00")
    (sewer / "the rain.dat").write_text(f"06/01/2020 0:00{rain}".replace("storm", ""))
    text = f'{head}storm FILE "the rain.dat"\n[REPORT]\nNODES NONE\n; °C'
    model.write_text(text, encoding="utf-16", newline="\r\n")
    job = sewer / "job.toml"
    job.write_text(job.read_text(), encoding="utf-8-sig", newline="\r\n")
    runs = open_campaign(sewer).run(TRUTH)
    np.testing.assert_array_equal(runs.times, reference.times[23:])
    np.testing.assert_allclose(runs.outputs, reference.outputs[:, 23:], rtol=1e-5)

    model.write_text(f"; a remark\n{text}", encoding="cp1252")
    assert open_campaign(sewer).pending() == []
    edit(sewer / "the rain.dat", " 22", " 23")
    with pytest.raises(ValueError, match=r"job has changed.*the rain\.dat"):
        open_campaign(sewer)


def test_the_engines_complaint_is_in_the_log(sewer):
    campaign = open_campaign(sewer)
    with pytest.warns(UserWarning):
        assert np.isnan(campaign.simulate([[1, -1, 1, 1]], [5, 10])).all()
    assert "ERROR 211" in campaign.failures()[0].log


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("job.toml", '"Width"', '"Breadth"', "no column 'Breadth'.*Width"),
        ("job.toml", '"Width"', '"CurbLen"', "every cell is 0"),
        ("job.toml", '"Width"', '"%Imperv"', "same cell"),
        ("job.toml", '"Width"', "2", "holds 'Gauge'"),
        ("job.toml", '"Width"', '"Width", rows = ["Moon"]', "no 'Moon'"),
        ("job.toml", '"ORIFICES"', '"PUMPS"', r"no rows in \[PUMPS\]"),
        ("job.toml", '"River"', '"Sea"', "no node 'Sea'"),
        ("job.toml", '"total_inflow"', '"flow"', "total_inflow"),
        ("model.inp", "GREEN_AMPT", "HORTON", "no column 'Ksat'.*MaxRate"),
        ("model.inp", "0.62", "0,62", r"line \d+.*decimal point"),
    ],
)
def test_a_bad_job_is_refused_before_any_run(sewer, file, old, new, message):
    edit(sewer / file, old, new)
    with pytest.raises(ValueError, match=message):
        open_campaign(sewer)


def test_a_pattern_takes_every_element_with_its_place(sewer):
    job = (sewer / "job.toml").read_text().partition("[outputs]")[0]
    (sewer / "job.toml").write_text(f"""{job}
[outputs]
depth = {{ node = "*", variable = "invert_depth" }}
flow = {{ link = ["overflow", "o*w"] }}
runoff = {{ subcatchment = "h?ll" }}
river = {{ node = "River", variable = "invert_depth" }}
tank = {{ node = "Tank", variable = "invert_depth" }}
""")
    with (sewer / "model.inp").open("a") as file:
        file.write("[COORDINATES]\ntank 0 2\nJ5 10 4\nJ1 ? 1\n")
        file.write("[Polygons]\nHill 0 0\nHill 3 0\nHill 0 6\nHill 0 0\n")
    campaign = open_campaign(sewer)
    runs = campaign.run(TRUTH)
    series = dict(zip(runs.output_names, runs.outputs[0].T, strict=True))
    assert list(series)[-5:] == ["depth Tank", "flow Overflow", "runoff Hill", "river", "tank"]
    assert len(series) == 11
    np.testing.assert_array_equal(series["depth Tank"], series["tank"])
    assert series["tank"].max() > 1 and not np.array_equal(series["depth J1"], series["tank"])
    stored = mde.Campaign(None, campaign.folder)
    for again in (runs, *(mde.read_runs(*stored.export(format=x)) for x in ("csv", "nc"))):
        places = dict(zip(again.output_names, again.coordinates.tolist(), strict=True))
        assert (places["depth Tank"], places["flow Overflow"]) == ([0, 2], [5, 3])
        assert places["runoff Hill"] == [1, 2] and np.isnan(places["depth J1"]).all()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ('depth = { node = "X*" }', r"no node of model.inp matches 'X\*'"),
        ("depth = { node = [] }", "`node` is empty"),
        ('d = { node = "*" }\n"d J1" = { link = "Overflow" }', "two outputs are called 'd J1'"),
    ],
)
def test_a_pattern_that_cannot_be_meant_is_refused(sewer, outputs, message):
    job = (sewer / "job.toml").read_text().partition("[outputs]")[0]
    (sewer / "job.toml").write_text(f"{job}\n[outputs]\n{outputs}")
    with pytest.raises(ValueError, match=message):
        open_campaign(sewer)


def test_results_too_large_to_return_are_refused_before_any_run(sewer, monkeypatch):
    monkeypatch.setattr("mde_jax._simulators.gathering.MAX_VALUES", 200)
    with pytest.raises(ValueError, match="Take fewer outputs"):
        open_campaign(sewer).run([*TRUTH, [1, 1, 1, 1]])
    assert open_campaign(sewer).counts().finished == 0
