"""From an FMU and its gauges to a study, and on to the calibrated values."""

import runpy
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from commands import call
from fmus import ROOM, write_tank


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drafted(line):
    said = call(f"init tank.fmu {line}").output
    return tomllib.loads(Path("job.toml").read_text()), said


def test_a_log_of_inputs_and_outputs_names_both(tmp_path):
    write_tank(tmp_path, 3)
    Path("log.csv").write_text("time (min),Inflow,LEVEL (cm),wind\n0,1,0,3\n1,2,5,3.5\n2,2,6,4\n")
    job, said = drafted("--forcing log.csv --measured log.csv")
    assert job["parameters"]["rate"]["range"] == [0.1, 2]
    assert job["parameters"]["pump.gain"]["range"] == [1, 4]
    assert job["outputs"] == {"LEVEL": {"variable": "level", "unit": "cm"}}
    assert job["forcing"] == {"Inflow": {"variable": "inflow"}}
    assert job["time_unit"] == "min" and "no variable named like 'wind'" in said


def test_without_a_forcing_the_gauges_set_the_period(tmp_path):
    write_tank(tmp_path)
    rows = [f"2025-03-01 08:{minute}0,0.{minute + 1}" for minute in range(4)]
    Path("log.csv").write_text("\n".join(["time,level", *rows]))
    job, said = drafted("--measured log.csv")
    assert job["times"] == {"first": 600, "last": 1800, "step": 600}
    assert job["start"].isoformat() == "2025-03-01T08:00:00"
    assert "keep their start values" in said


@pytest.mark.slow
def test_the_example_is_calibrated(monkeypatch):
    # The emulator and the figures come after the search, and have tests of their own.
    monkeypatch.setattr("mde_jax._study.routes.base.Study.fit", lambda *_: None)
    monkeypatch.setattr("mde_jax._reports.page.Page.figure", lambda *_: None)
    made = runpy.run_path(str(ROOM / "make_measured.py"))
    for name in ("inputs.csv", "measured.csv"):
        assert Path(name).read_text() == (ROOM / name).read_text()
    runpy.run_path(str(ROOM / "build.py"), run_name="__main__")
    call("init room.fmu --forcing inputs.csv --measured measured.csv")
    assert "can be trusted" in call("study study.toml").output
    values = ElementTree.parse("study-results/calibrated.ssv").iterfind(".//{*}Parameter")
    found = {each.get("name").upper(): float(each[0].get("value")) for each in values}
    assert found == pytest.approx({name: made[name] for name in found}, rel=0.03)
    assert len(found) == 3
