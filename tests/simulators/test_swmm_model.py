"""SWMM's own conventions, on a model of one paved hectare and one pipe."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax._simulators import draft_swmm_job, job_ranges, write_model
from mde_jax._simulators.swmm.rain import swmm_rain
from mde_jax._simulators.workers import runner

pytest.importorskip("swmm.toolkit")

MODEL = """\
[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING DYNWAVE
START_DATE JUL-04-2019
START_TIME 22.5
END_DATE 07/05/2019
END_TIME 00:30
REPORT_STEP 00:10:00
WET_STEP 00:01:00
ROUTING_STEP 20
[RAINGAGES]
Mast VOLUME 0:20 1 TIMESERIES burst
[TIMESERIES]
burst 0:20 6
burst 1:00 3
[SUBCATCHMENTS]
Lot  Mast  Gully  1.0  100  80  2  0  ; paved, 20 °C
[SUBAREAS]
Lot 0.012 0.1 1 0 0 OUTLET
[INFIL]
Lot 60 20 4 7 0
[JUNCTIONS]
;;               Invert     Max.
;;Name           Elev.      Depth
;;-------------- ---------- ----------
Gully            5          2
[OUTFALLS]
Creek 4 FREE
[CONDUITS]
;;Name From Node To Node Length ManningN
Drain Gully Creek 60 0.013 0 0
[XSECTIONS]
Drain CIRCULAR 0.4 0 0 0 1
"""
RAIN = [0, 0, 18, 18, 0, 0, 9, 9, 0, 0, 0, 0]
AREA = 'k = { section = "SUBCATCHMENTS", column = "Area" }'
CREEK = 'flow = { node = "Creek" }'


def job(folder, model=MODEL, parameters=AREA, outputs=CREEK, more="", encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "lot.inp").write_bytes(model.encode(encoding))
    text = f'swmm = "lot.inp"\n{more}\n[parameters]\n{parameters}\n[outputs]\n{outputs}\n'
    (folder / "job.toml").write_text(text, encoding="utf-8")
    return folder / "job.toml"


def campaign(path, **options):
    return mde.Campaign(path, path.parent / "runs", progress=False, **options)


@pytest.fixture(scope="module")
def lot(tmp_path_factory):
    return campaign(job(tmp_path_factory.mktemp("lot")))


@pytest.fixture(scope="module")
def plain(lot):
    return lot.run([[1]])


def test_runs_carry_the_models_date_units_and_rain(lot, plain):
    assert (plain.time_origin, plain.time_unit, plain.start) == ("2019-07-04T22:30:00", "min", 0)
    assert (plain.output_units, plain.forcing_units) == (("L/s",), ("mm/h",))
    assert_allclose(plain.forcing[:, 0], RAIN)
    hours = lot.run([[1]], time_unit="h", times=[0.5, 1, 2])
    assert_allclose(hours.outputs, plain.outputs[:, [2, 5, 11]])
    assert_allclose(hours.forcing[:, 0], [6, 6, 3])
    assert_allclose(lot.simulate([[1]], like=hours), hours.outputs)
    midnight = np.array(["2019-07-05T00:00"], "datetime64[m]")
    assert_allclose(lot.simulate([[1]], midnight), plain.outputs[:, [8]])


def test_a_report_that_begins_late_and_between_steps(tmp_path, plain):
    late = f"{MODEL}[OPTIONS]\nREPORT_START_DATE 07/04/2019\nREPORT_START_TIME 23:05\n"
    runs = campaign(job(tmp_path, late)).run([[1]])
    assert runs.start == 0
    assert_array_equal(runs.times, plain.times[3:])
    assert_allclose(runs.outputs, plain.outputs[:, 3:])
    assert_allclose(runs.forcing[:, 0], [9, *RAIN[4:]])


def test_a_forcing_equals_the_same_rain_and_end_written_in_the_model(tmp_path, lot, plain):
    storm = np.repeat([0.0, 30, 0, 0, 0, 0, 0, 12, 0], 2)
    runs = lot.run([[1]] * 3, forcing=[storm, storm[:5], np.array(RAIN)])
    typed = MODEL.replace("0:20 6", "0:20 10").replace("1:00 3", "2:20 4").replace("00:30", "1:30")
    expected = campaign(job(tmp_path, typed)).run([[1]])
    assert_array_equal(runs.times, expected.times)
    assert_allclose(runs.outputs[0], expected.outputs[0], atol=1e-3)
    assert_allclose(runs.forcing[0], expected.forcing)
    assert_array_equal(np.isfinite(runs.outputs).sum(axis=1), [18, 5, 12])
    assert runs.run_names[2] == plain.run_names[0]


def test_rain_in_another_unit_than_the_models(tmp_path):
    inches = MODEL.replace("LPS", "CFS")
    rain = 'wet = { subcatchment = "Lot", variable = "rainfall" }'
    declared = campaign(job(tmp_path / "a", inches, AREA, rain, 'forcing.rain.unit = "mm/h"'))
    assert_allclose(declared.simulate([[1]], forcing=[0, 50.8, 0])[0, 0], 2)

    silent = campaign(job(tmp_path / "b", inches, AREA, rain))
    typed = {"times": np.arange(0, 120, 10), "forcing": 25.4 * np.array(RAIN)[:, None]}
    runs = silent.run([[1]], forcing=typed)
    assert_allclose(silent.simulate([[1]], like=runs, forcing=2 * runs.forcing), 2 * runs.outputs)


def test_a_description_that_is_not_the_models_rain_is_reported(lot, plain):
    fresh = campaign(job(lot.folder.parent / "fresh"))
    with pytest.warns(UserWarning, match="not the model's own rain"):
        fresh.run([[1]], forcing={"times": plain.times - 10, "forcing": 2 * plain.forcing})


@pytest.mark.parametrize(("of_model", "of_rain"), [("cp1252", "utf-8"), ("utf-16", "cp1252")])
def test_linked_files_in_any_folder_and_encoding(tmp_path, plain, of_model, of_rain):
    model = MODEL.replace("TIMESERIES burst", 'FILE "data\\mäst.dat" Mäst MM')
    outputs = CREEK.replace("Creek", "Créek")
    path = job(tmp_path / "a; b", model.replace("Creek", "Créek"), AREA, outputs, "", of_model)
    (path.parent / "data").mkdir()
    rows = "Mäst 2019 7 4 22 50 6\r\nMäst 2019 7 4 23 30 3\r\n"
    (path.parent / "data" / "mäst.dat").write_bytes(rows.encode(of_rain))
    runs = campaign(path).run([[1]])
    assert_allclose(runs.outputs, plain.outputs, atol=1e-3)
    assert_allclose(runs.forcing, plain.forcing, rtol=1e-6)


def test_pollutants_by_name_and_one_constituent_of_an_inflow(tmp_path):
    model = f"{MODEL}[POLLUTANTS]\nSilt MG/L 0 0 0 0\nZinc UG/L 0 0 0 0\n"
    model += "[DWF]\nGully FLOW 3\nGully Silt 80\nGully Zinc 5\n"
    sewage = 'k = { section = "DWF", column = "Baseline", only = "FLOW" }'
    outputs = f'{CREEK}\nzinc = {{ link = "Drain", variable = "zinc" }}'
    runs = campaign(job(tmp_path, model, sewage, outputs)).run([[2]])
    assert_allclose(runs.outputs[0, 1], [6, 5], rtol=0.02)
    assert runs.output_units == ("L/s", "ug/L")
    with pytest.warns(UserWarning, match="FLOW and SILT and ZINC alike"):
        campaign(job(tmp_path / "all", model, sewage.replace(', only = "FLOW"', "")))
    with pytest.raises(ValueError, match="no pollutants"):
        campaign(job(tmp_path / "none", MODEL, AREA, outputs.replace('"zinc"', '"pollut_conc_0"')))


@pytest.mark.parametrize(
    ("section", "column", "old", "new"),
    [
        ("JUNCTIONS", "Invert Elev.", "Gully            5 ", "Gully            14 "),
        ("JUNCTIONS", "invert", "Gully            5 ", "Gully            14 "),
        ("CONDUITS", "ManningN", "0.013", "0.0364"),
        ("INFILTRATION", "Param2", "60 20", "60 56"),
        ("XSECTIONS", "Barrels", "0.4 0 0 0 1", "0.4 0 0 0 3"),
    ],
)
def test_the_cell_that_a_heading_names(tmp_path, section, column, old, new):
    path = job(tmp_path, MODEL, f'k = {{ section = "{section}", column = "{column}" }}')
    [written] = write_model(path, {"k": 2.8}, tmp_path / "new.inp")
    assert written.read_text("utf-8") == MODEL.replace(old, new)


@pytest.mark.parametrize(
    ("section", "column", "rows"),
    [
        ("OUTLETS", "QTable/Qcoeff", "Pipe Gully Creek 0 FUNCTIONAL/DEPTH {} 0.5 NO"),
        ("OUTFALLS", "Stage Data", "Sea 1 FIXED {} NO"),
    ],
)
def test_a_heading_for_all_that_may_follow_a_keyword(tmp_path, section, column, rows):
    text, name = f"{MODEL}[{section}]\n{rows}\n", rows.split()[0]
    knob = f'k = {{ section = "{section}", column = "{column}", rows = ["{name}"] }}'
    [written] = write_model(job(tmp_path, text.format(2.5), knob), {"k": 2}, tmp_path / "new.inp")
    assert written.read_text("utf-8") == text.format(5)


def test_a_heading_that_the_row_does_not_follow_is_refused(tmp_path):
    tank = "[STORAGE]\n;;Name  Elev.  MaxDepth  InitDepth  Shape  Params  Ponded\n"
    tank += "Tank 1 2 0 FUNCTIONAL 10 1 50 0 0\n"
    with pytest.raises(ValueError, match=r"no column 'Ponded'.*Constant"):
        campaign(job(tmp_path, MODEL + tank, 'k = { section = "STORAGE", column = "Ponded" }'))


def test_a_parameter_without_effect_is_found_among_others(tmp_path):
    idle = f'{AREA}\nsoil = {{ section = "INFILTRATION", column = "MaxRate" }}'
    paved = campaign(job(tmp_path, MODEL, idle))
    with pytest.warns(UserWarning, match="^'soil' had no effect"):
        paved.run([[1, 1], [2, 2]])
    assert paved.counts() == (2, 0, 0)
    with pytest.warns(UserWarning, match="no dimension but Geom1"):
        knob = 'k = { section = "XSECTIONS", column = "Geom3", mode = "set" }'
        campaign(job(tmp_path / "round", MODEL, knob))


def test_workers_share_the_cores(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(runner, "usable_cores", lambda: 2)
    pipes = "".join(  # the engine wants four links for each thread
        f"[JUNCTIONS]\nG{i} 6 2\n[CONDUITS]\nD{i} G{i} Gully 50 0.013 0 0\n"
        f"[XSECTIONS]\nD{i} CIRCULAR 0.3 0 0 0\n"
        for i in range(8)
    )
    campaign(job(tmp_path, f"{MODEL}{pipes}[OPTIONS]\nTHREADS 2\n")).simulate([[1], [2]])
    reports = "".join(path.read_text() for path in tmp_path.rglob("model.rpt"))
    assert re.findall(r"Number of Threads \W+(\d+)", reports) == ["1", "1"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_the_calibrated_model_differs_only_in_its_values_and_paths(tmp_path, encoding):
    model = MODEL.replace("TIMESERIES burst", "FILE rain.dat M MM").replace("\n", "\r\n")
    path = job(tmp_path / "model", model, encoding=encoding)
    (path.parent / "rain.dat").write_text("M 2019 7 4 22 50 6\n")
    [written] = write_model(path, {"k": 1.25}, tmp_path / "best")
    expected = model.replace("1.0  100", "1.25  100").replace("rain.dat", '"../model/rain.dat"')
    assert written.read_bytes() == expected.encode(encoding)
    [same] = write_model(path, {"k": 1}, path.parent / "same.inp")
    assert same.read_bytes() == model.encode(encoding)
    with pytest.raises(ValueError, match="the job's own model"):
        write_model(path, {"k": 2}, path.parent)


def test_a_drafted_job_runs_at_the_corners_of_its_ranges(tmp_path):
    (tmp_path / "lot.inp").write_text(MODEL.replace("1.0  100", "1.0  90"), encoding="utf-8")
    path = tmp_path / "study" / "job.toml"
    path.parent.mkdir()
    path.write_text("probe = false\n" + draft_swmm_job(tmp_path / "lot.inp", path.parent).text)
    ranges = job_ranges(path)
    assert {"imperviousness", "min_infiltration", "n_conduit"} <= set(ranges)
    assert not {"conductivity", "storage_pervious"} & set(ranges)
    lower, upper = np.array(list(ranges.values())).T
    crossed = np.where(np.array(list(ranges)) == "max_infiltration", lower, upper)
    runs = campaign(path).run([lower, crossed])
    assert (len(runs), runs.output_names) == (2, ("Creek",))
    assert_array_equal(runs.bounds.T, [lower, upper])


def test_cumulative_rain_as_a_record(tmp_path):
    job(tmp_path, MODEL.replace("VOLUME", "CUMULATIVE").replace("1:00 3", "0:40 8"))
    rain, _ = swmm_rain(tmp_path / "lot.inp")
    assert_array_equal(rain.edges, [0, 1200, 2400, 3600, 7200])
    assert_allclose(rain.values[:, 0], [0, 18, 6, 0])
