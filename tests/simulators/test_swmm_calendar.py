"""A run at a forcing's dates, and forcing for the rest of a model, against the engine by itself."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from yard import JOB, SEWAGE, START, STEP, dated, engine, model, rain

import mde_jax as mde
from mde_jax._runs import as_forcing

pytest.importorskip("swmm.toolkit")

RAIN = rain(3, storms=[1.8])
INFLOW = "[INFLOWS]\nGully FLOW Up FLOW 1 2\n[TIMESERIES]\n"
DYNAMIC = "[OPTIONS]\nFLOW_ROUTING DYNWAVE\nROUTING_STEP 30\n"
TIDE = f"{DYNAMIC}[CURVES]\nSea TIDAL 0 19.1\nSea 9 19.7 15 19.2 24 19.1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def campaign(text, job=JOB + "[forcing]\nrain = {}\n"):
    Path("yard.inp").write_text(text)
    Path("job.toml").write_text(job)
    return mde.Campaign("job.toml", "runs", progress=False)


@pytest.mark.parametrize(
    "extra",
    [
        SEWAGE,
        f"{INFLOW}Up 03/06/2023 0:00 0\nUp 03/08/2023 0:00 30 12:00 5\nUp 03/10/2023 0:00 5\n",
        f"{INFLOW}Up 0:00 0 48:00 30\nUp 60.5 5\nUp 03/10/2023 0:00 9\n",
        f'{INFLOW}Up FILE "up.dat"\n',
    ],
    ids=["a pattern", "a dated series", "a series from the start", "one in a file"],
)
def test_a_window_equals_that_part_of_the_continuous_run(extra):
    Path("up.dat").write_text("; by the hour\n0:00 0\n48 30\n90:00 5\n")
    text, first = model(RAIN, extra), 72 + 40  # 13:20 on the second day
    runs = campaign(text).run([[1]], forcing=dated({"rain": RAIN[first:]}, first))
    assert runs.time_origin == "2023-03-07T13:20:00"
    assert_allclose(runs.outputs[0, 3:], engine(text)[first + 3 :], rtol=0.01, atol=0.02)


def test_a_tide_keeps_its_hours():
    text = model(RAIN, TIDE).replace("19 FREE", "19 TIDAL Sea")
    job = JOB.replace('"Creek" }', '"Creek", variable = "hydraulic_head" }')
    outputs = campaign(text, job).simulate([[1]], forcing=dated({"rain": RAIN[100:]}, 100))
    assert_allclose(outputs[0], engine(text, "HYDRAULIC_HEAD")[100:], atol=2e-3)


def test_an_inflow_a_stage_and_the_climate_are_fed_in_their_units():
    outputs = """level = { node = "Creek", variable = "hydraulic_head" }
inflow = { node = "Gully", variable = "lateral_inflow" }
air = { system = "air_temp" }
drying = { system = "ptnl_evap_rate" }
[forcing]
up = { inflow = "Gully", unit = "m3/h" }
sea = { stage = "Creek", unit = "ft" }
warmth = { temperature = true, unit = "degF" }
pet = { evaporation = true }
"""
    steps = np.repeat([1.0, 3, 2], 6)
    given = {"up (L/s)": steps, "sea (m)": 19.1 + steps / 10, "warmth (K)": 280 + steps}
    given["pet (mm/h)"] = steps / 24
    runs = campaign(model(0 * RAIN, DYNAMIC), JOB + outputs).run([[1]], forcing=dated(given, 500))
    expected = np.c_[19.1 + steps / 10, steps, 6.85 + steps, steps]
    assert_allclose(runs.outputs[0, 2::6, 1:], expected[2::6], rtol=1e-4)
    assert_allclose(runs.forcing[:, 0], 3.6 * steps)


def test_an_inflow_keeps_the_factor_that_the_model_gives_it():
    job = JOB + '[forcing]\nup = { inflow = "Gully" }\n'
    outputs = campaign(model(0 * RAIN, f"{INFLOW}Up 0:00 1\n"), job).simulate(
        [[1]], forcing=[7] * 9
    )
    assert outputs[0, -1] == pytest.approx(14, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('x = { stage = "Gully" }', "no outfall 'Gully'"),
        ('x = { inflow = "Gully", unit = "mm/h" }', "cannot be converted to the model's L/s"),
        ('x = { inflow = "Gully", gauge = "Mast" }', "exactly one"),
        ("x = { evaporation = true }\ny = { evaporation = true }", "the same evaporation"),
    ],
)
def test_a_forcing_that_has_no_place_is_refused(line, message):
    with pytest.raises(ValueError, match=message):
        campaign(model(RAIN), f"{JOB}[forcing]\n{line}\n")


def test_runs_at_other_hours_tell_an_emulator_the_clock():
    storm = [0, 9, 4, 0, 0, 0]
    tables = [dated({"rain": storm}, first) for first in (0, 18, 27)]
    runs = campaign(model(RAIN, SEWAGE)).run([[1]] * 3, forcing=tables)
    assert runs.forcing_names == ("rain", "hour_of_day_cos", "hour_of_day_sin")
    assert runs.outputs[2, 0] > 4 * runs.outputs[0, 0]  # the same rain, but the morning's sewage
    angles = 2 * np.pi * (9 + (np.arange(6) + 0.5) / 3) / 24
    assert_allclose(
        runs.forcing[2], np.c_[storm, 1 + np.cos(angles), 1 + np.sin(angles)] / [1, 2, 2]
    )

    assert_allclose(as_forcing(runs, dated({"rain": storm}, 72 * 50 + 27)), runs.forcing[2])
    assert_allclose(as_forcing(runs, runs.forcing[1]), runs.forcing[1])
    with pytest.warns(UserWarning, match="no dates"):
        assert_allclose(as_forcing(runs, np.array(storm, float)), runs.forcing[0])


def test_a_model_that_takes_no_notice_of_the_clock_gets_no_such_columns():
    tables = [dated({"rain": [0, k, 0]}, 9 * k) for k in (1, 2)]
    assert campaign(model(RAIN)).run([[1]] * 2, forcing=tables).forcing_names == ("rain",)


def test_runs_like_dated_ones_are_made_at_their_dates():
    simulator = campaign(model(RAIN, SEWAGE))
    runs = simulator.run([[1]], forcing=dated({"rain": [0, 9, 4, 0]}, 27))
    assert_allclose(simulator.simulate([[1]], like=runs), runs.outputs)
    assert simulator.counts().finished == 1
    later = model(np.array([0, 18, 8, 0]), SEWAGE, start=START + 27 * STEP)
    doubled = simulator.simulate([[1]], like=runs, forcing=2 * runs.forcing)
    assert_allclose(doubled[0], engine(later), rtol=1e-4)


def test_exported_runs_meet_a_forcing_in_plain_minutes_or_with_dates():
    simulator = campaign(model(RAIN), JOB)
    simulator.run([[1]])
    plain = {"times": 20.0 * np.arange(len(RAIN)), "forcing": RAIN[:, None]}
    for forcing in (plain, dated({"rain": RAIN})):
        assert_allclose(mde.read_runs(*simulator.export(), forcing=forcing).forcing[:, 0], RAIN)
