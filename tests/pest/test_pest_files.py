"""Control files and ensembles of PEST++ and pyEMU, read as bounds, measurements and runs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call, rows_of
from numpy import nan
from numpy.testing import assert_array_equal
from pest_case import CLASSIC, FORMS, NAME, write

import mde_jax as mde
from mde_jax import _files as files

RUNS = ["0", "1", "2", "base"]
PARAMS = pd.DataFrame(
    {"hk": [1, 10, 20, 5], "depth": 3, "rech": [0.1, 0.2, 0.3, 0.5], "vk": [0.1, 1, 2, 0.5]}, RUNS
)
NAMES = [NAME.format(well, day) for well in ("east", "west") for day in (20.0, 10)]
HEADS = pd.DataFrame([[2, 1, 4, 3], [6, 5, 8, 7], [0.2, 0.1, 0.4, 0.3]], ["2", "0", "base"], NAMES)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(names, **options):
    """One run, in which the observations are 1, 2, 3 and so on."""
    values = ",".join(str(number) for number in range(1, len(names) + 1))
    Path("case.obs.csv").write_text(f",{','.join(names)}\n0,{values}\n")
    return mde.read_runs({"run": ["0"], "k": [1.5]}, "case.obs.csv", **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("corner", ["real_name", "var_name", None])
def test_an_ensemble_with_its_control_file(form, corner):
    write(".", FORMS[form])
    for name, table in (("case.3.par.csv", PARAMS), ("case.3.obs.csv", HEADS)):
        (table.T if corner == "var_name" else table).to_csv(name, index_label=corner)
    with pytest.warns(UserWarning, match="no output at all: '1'"):
        runs = mde.read_runs("case.3.par.csv", "case.3.obs.csv", bounds="case.pst")
    assert (runs.run_names, runs.param_names) == (("0", "2", "base"), ("hk", "rech"))
    assert (runs.output_names, runs.scales) == (("east", "west"), ("log", "linear"))
    assert_array_equal(runs.params, [[1, 0.1], [20, 0.3], [5, 0.5]])
    assert_array_equal(runs.bounds, [[0.1, 100], [-1, 2]])
    assert_array_equal(runs.times, [10, 20])
    assert_array_equal(runs.outputs, [[[5, 7], [6, 8]], [[1, 3], [2, 4]], [[0.1, 0.3], [0.2, 0.4]]])
    measured = files.read_measured("case.pst", runs)
    assert_array_equal(measured.times, [10, 20])
    assert_array_equal(measured.values, [[1.5, nan], [2.5, 8]])
    assert files.read_params("case.pst").values.tolist() == [[5, 0.5]]


def test_a_design_gives_each_decade_of_a_log_parameter_as_many_runs():
    write(".", FORMS["classic"])
    call("design --bounds case.pst --runs 9 -o design.csv")
    decades = np.floor(np.log10([float(row["hk"]) for row in rows_of("design.csv")]))
    assert sorted(decades) == [-1] * 3 + [0] * 3 + [1] * 3


def test_a_parameter_that_varies_is_not_left_out_in_silence():
    write(".", FORMS["classic"])
    with pytest.raises(ValueError, match=r"'depth' is fixed in case\.pst, but varies"):
        mde.read_runs(PARAMS.assign(depth=[3, 3, 4, 3]), HEADS, bounds="case.pst")
    with pytest.raises(ValueError, match=r"has 'ss', which case\.pst lacks"):
        mde.read_runs(PARAMS.assign(ss=[1, 2, 3, 4]), HEADS, bounds="case.pst")


def test_an_ensemble_that_was_rearranged_and_annotated():
    table = HEADS.assign(real_name=HEADS.index, remark="checked").reset_index(drop=True)
    runs = mde.read_runs(PARAMS.loc[["base", "2", "0"]], table)
    assert_array_equal(runs.outputs[1], [[1, 3], [2, 4]])


def test_names_tell_the_series_and_the_time():
    names = [
        "oname:hds_otype:lst_usecol:well_0_2_kper:0_totim:1.5",
        "oname:sfr_otype:lst_usecol:well_0_2_time:1.5_k:3",
        "oname:a_otype:lst_usecol:flow_time:3",
        "oname:b_otype:lst_usecol:flow_time:1.5",
        "oname:travel_otype:arr_i:0_j:0",
    ]
    with pytest.warns(UserWarning, match="left out 'oname:travel"):
        runs = read(names)
    assert runs.output_names == ("well_0_2", "well_0_2 k:3", "a flow", "b flow")
    assert_array_equal(runs.outputs[0], [[1, 2, nan, 4], [nan, nan, 3, nan]])


@pytest.mark.parametrize(
    "names",
    [
        ["usecol:w1_datetime:2024-01-30t00:00:00", "usecol:w1_datetime:2024-01-31t00:00:00"],
        ["w1_20240130", "w1_20240131"],
        ["W1_2024-01-30", "w1_2024-01-31"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*the end of each name")
def test_dates_in_names(names):
    runs = read(names)
    assert (runs.output_names, runs.time_origin) == (("w1",), "2024-01-29T00:00:00")
    assert_array_equal([runs.times, runs.outputs[0]], [[1, 2], [1, 2]])


def test_a_number_at_the_end_is_taken_for_the_time_with_a_warning():
    with pytest.warns(UserWarning, match="'q2_010' is 'q2' at 10"):
        runs = read(["q2_2.5", "q2_010"])
    assert_array_equal(runs.times, [2.5, 10])
    with pytest.raises(ValueError, match="name no time"):
        read(["east", "west"])
    with pytest.raises(ValueError, match="'h1' and 'h01' are both 'h' at time 1"):
        read(["h1", "h01"])


def test_a_column_for_each_run_is_no_ensemble_whatever_the_file_is_called():
    Path("flow.obs.csv").write_text(",run1,run2\n5,1,3\n10,2,4\n")
    assert mde.read_runs([[0.1], [0.2]], "flow.obs.csv").outputs.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.0 .1", "5.0 0", "line 10: the bounds run from 0 to 100"),
        ("5.0 .1", "5.0 0,1", "line 10: PARLBND is '0,1'"),
        ("HK log", "HK ln", "PARTRANS is 'ln'"),
        ("vk hk", "vk depth", "'vk' is tied. Name its parent"),
        ("depth fixed", "hk fixed", "'hk' is listed twice"),
        ("2.5 1 heads", "2.5", "has no WEIGHT"),
        (CLASSIC[CLASSIC.index(NAME.format("west", 20)) :], "", "ends after 3 of 4"),
        ("* observation data", "* observation data external\nlost.csv", "names lost.csv"),
    ],
)
def test_a_faulty_control_file(old, new, message):
    Path("case.pst").write_text(CLASSIC.replace(old, new))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        files.read_bounds("case.pst")
