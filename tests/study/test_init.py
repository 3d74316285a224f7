"""What `init` makes of a SWMM model and of the gauges' headings."""

import re
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from commands import call
from yard import SEWAGE, dated, model, rain

from mde_jax._simulators import job_ranges, write_model
from mde_jax._study.plan import read_plan

pytest.importorskip("swmm.toolkit")

EXAMPLE = Path(__file__).parents[2] / "examples" / "sewer"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE / "model.inp", ".")


def init(flags=""):
    call(f"init model.inp {flags}")
    return tomllib.loads(Path("job.toml").read_text())


def test_the_example_is_what_init_writes():
    for name in ("rain.csv", "gauges.csv"):
        shutil.copy(EXAMPLE / name, ".")
    init("--forcing rain.csv --measured gauges.csv")
    for name in ("job.toml", "study.toml"):
        assert Path(name).read_text() == (EXAMPLE / name).read_text()
    assert "exists already" in call("init model.inp", 1).stderr
    # Every setting that it suggests is a real one.
    Path("study.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", Path("study.toml").read_text()))
    assert read_plan(Path("study.toml")).events.windows is False


def test_outputs_come_from_headings_and_units():
    headings = {"flow_c2 (cfs)": 1, "Tank level (ft)": 3, "J3 (m)": 105.7, "C1 (m/s)": 1}
    headings |= {"Plant": 1, "FM9 (L/s)": 1}
    dated({name: [value] * 3 for name, value in headings.items()}).to_csv("gauges.csv")
    assert "'FM9 (L/s)'" in call("init model.inp --measured gauges.csv").stderr
    assert tomllib.loads(Path("job.toml").read_text())["outputs"] == {
        "flow_c2": {"link": "C2", "variable": "flow_rate"},
        "Tank level": {"node": "Tank", "variable": "invert_depth"},
        "J3": {"node": "J3", "variable": "hydraulic_head"},
        "C1": {"link": "C1", "variable": "flow_velocity"},
        "Plant": {"node": "Plant", "variable": "total_inflow"},
    }


def test_a_gauge_with_a_faulty_cell_is_not_left_out_in_silence():
    dated({"C2 (L/s)": [1, "about 2", 3], "Tank (m)": [1, 2, 3]}).to_csv("gauges.csv")
    said = call("init model.inp --measured gauges.csv").stderr
    assert "Left out 'C2 (L/s)'" in said and "'about 2' is not a number" in said


def test_a_workbook_with_a_sheet_for_each_gauge_and_one_record_of_rain():
    with pd.ExcelWriter("gauges.xlsx") as book:
        dated({"depth (mm)": [1, 2, 3]}).to_excel(book, sheet_name="J2")
        dated({"Q (L/s)": [1, 2], "level (m)": [1, 2]}, 5).to_excel(book, sheet_name="C2")
    dated({"airport (mm)": [0, 1, 0]}).to_csv("rain.csv")
    job = init("--measured gauges.xlsx --forcing rain.csv --day-first")
    variables = {name: output["variable"] for name, output in job["outputs"].items()}
    assert variables == {"J2": "invert_depth", "C2 Q": "flow_rate", "C2 level": "flow_depth"}
    assert job["forcing"] == {"rain": {"unit": "mm/h"}}
    assert read_plan(Path("study.toml")).reading == {"day_first": True}


@pytest.mark.parametrize("groups", ["tags", "groups.csv"])
def test_each_group_gets_its_own_factor(groups):
    Path("groups.csv").write_text(
        "name,group\nhill,housing\nTerraces,housing\nMarket,business\nWorks,business"
    )
    init(f"--groups {groups}")
    values = dict.fromkeys(job_ranges("job.toml"), 1)
    assert {"imperviousness_housing", "width_business", "width_ungrouped"} <= set(values)
    [written] = write_model("job.toml", values | {"imperviousness_housing": 1.2}, "new.inp")
    rows = re.findall(r"(?m)^\w+ +(?:North|South) +J\d +\d+ +(\d+)", written.read_text())
    assert rows == ["36", "54", "70", "55", "10"]


@pytest.mark.parametrize(
    ("extra", "absent"),
    [
        ("[OPTIONS]\nIGNORE_ROUTING YES", {"n_conduit", "dry_weather_flow"}),
        ("[OPTIONS]\nFLOW_ROUTING STEADY", {"n_conduit"}),
        ("[OPTIONS]\nIGNORE_RAINFALL YES", {"imperviousness", "width", "max_infiltration"}),
    ],
)
def test_nothing_is_offered_that_the_engine_ignores(extra, absent):
    Path("model.inp").write_text(model(rain(6), SEWAGE))
    call("init model.inp -o all.toml")
    every = set(job_ranges("all-job.toml"))
    Path("model.inp").write_text(model(rain(6), SEWAGE + extra))
    job = init()
    assert absent <= every and not absent & set(job["parameters"])
    assert ("node" in next(iter(job["outputs"].values()))) == ("ROUTING YES" not in extra)
