"""Files with a dimension or a column for the place."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files
from mde_jax._runs import Clock, Period, replace_runs

PARAMS = {"run": ["1", "2"], "k": [1.0, 2.0]}
NODES, X, Y = ["2", "J/1", "time"], [10.0, -9999.0, 30.0], [1.0, 2.0, 3.0]
DEPTH = np.arange(24.0).reshape(2, 4, 3) / 8
FORMATS = ["nc", "parquet", "csv"]


def network(**about):
    """A node and a link share the name 2, and the spill has no place."""
    names = [*(f"depth {node}" for node in NODES), "flow 2", "flow C7", "spill (m3)"]
    outputs = np.concatenate([DEPTH, -DEPTH], axis=2)
    outputs[0, 1, 1] = np.nan
    places = [*zip(X, Y, strict=True), (15, 1.5), (np.nan, np.nan), (np.nan, np.nan)]
    labels = {"output_names": names, "output_units": [*"mmm", "L/s", "L/s", ""]}
    labels |= {"run_names": PARAMS["run"], "coordinates": places, "time_unit": "min"}
    return mde.Runs([[1.0], [2.0]], outputs, [5, 10, 15, 20], **labels | about)


def long_form():
    index = pd.MultiIndex.from_product(
        [PARAMS["run"], [5, 10, 15, 20], NODES], names=["run", "time", "node"]
    )
    table = pd.DataFrame({"x": X * 8, "y": Y * 8, "depth (m)": DEPTH.ravel()}, index)
    return table.reset_index()


def written(path, runs):
    files.write_ensemble(runs, path, None, files.forcing_beside(path), as_dates=False)
    return mde.read_runs(PARAMS, path)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "about",
    [
        {},
        {"start": 2.0},
        {"time_origin": "2024-03-01T06:00:00"},
        {"time_origin": "2024-03-01T06:00:00", "calendar": "noleap"},
        {"output_names": [f"n{i}" for i in range(6)]},
        {"output_names": ["a b", "x", "outputs", "é/*", "value", "a_b"], "coordinates": None},
    ],
)
def test_what_is_written_is_read_back(tmp_path, suffix, about):
    runs = network(**about)
    again = written(tmp_path / f"out.{suffix}", runs)
    for name in ("outputs", "times", "coordinates"):
        assert_array_equal(getattr(again, name), getattr(runs, name))
    for name in ("output_names", "output_units", "start", "clock"):
        assert getattr(again, name) == getattr(runs, name)


def test_other_programs_find_the_places(tmp_path):
    runs = network(time_origin="2024-03-01T06:00:00")
    for name in ("out.nc", "out.parquet"):
        bands = {"upper": runs.outputs + 1}
        files.write_outputs(tmp_path / name, runs, runs.run_names, runs.outputs, bands=bands)
    moment = np.datetime64("2024-03-01T06:15")
    found = xr.load_dataset(tmp_path / "out.nc").sel(run="2", time=moment, depth_place="J/1")
    assert (found.depth, found.depth_upper) == (DEPTH[1, 2, 1], DEPTH[1, 2, 1] + 1)
    assert (found.depth.depth_x, found.depth.units) == (X[1], "m")
    table = pd.read_parquet(tmp_path / "out.parquet").set_index(
        ["run", "time", "variable", "place"]
    )
    row = table.loc["2", moment, "depth", "J/1"]
    assert row.tolist() == [X[1], Y[1], "m", DEPTH[1, 2, 1], DEPTH[1, 2, 1] + 1]


@pytest.mark.parametrize("suffix", ["nc", "parquet"])
def test_runs_keep_their_own_periods(tmp_path, suffix):
    runs, path = network(), tmp_path / f"out.{suffix}"
    clock = Clock("min", "2024-03-01T00:00:00")
    forced = files.Forced(
        Period(runs.times, 0.0, clock), clock, np.array([0, 60]), np.array([4, 2])
    )
    files.write_outputs(path, runs, runs.run_names, runs.outputs, forced=forced)
    if suffix == "nc":
        data = xr.load_dataset(path, decode_timedelta=True).sel(run="2").dropna("time", how="all")
        times = (data.start + data.time).values
    else:
        times = pd.read_parquet(path).query("run == '2'")["time"].unique()
    assert list(pd.DatetimeIndex(times).strftime("%H:%M")) == ["01:05", "01:10"]


def test_stations_of_the_cf_conventions(tmp_path):
    data = xr.Dataset(
        {
            "depth": (("station", "member", "time"), DEPTH.transpose(2, 0, 1), {"units": "m"}),
            "label": ("station", np.array(NODES, "S"), {"cf_role": "timeseries_id"}),
            "north": ("station", Y, {"standard_name": "projection_y_coordinate"}),
            "east": ("station", X, {"standard_name": "projection_x_coordinate"}),
            "k": ("member", PARAMS["k"]),
        },
        {"time": [5, 10, 15, 20]},
    )
    data.to_netcdf(path := tmp_path / "all.nc", format="NETCDF3_CLASSIC")
    runs = mde.read_runs(path, path)
    assert (runs.output_names, runs.param_names) == (tuple(NODES), ("k",))
    assert_array_equal(runs.outputs, DEPTH)
    assert_array_equal(runs.coordinates, np.c_[X, Y])
    picked = mde.read_runs(path, path, output_names=["depth_time", "J/1"])
    assert_array_equal(picked.coordinates, np.c_[X, Y][[2, 1]])


def test_a_column_of_places_in_any_table(tmp_path):
    table = long_form().sample(frac=1, random_state=0)
    table.loc[1, ["node", "x"]] = " J/1 ", np.nan
    table.to_parquet(tmp_path / "out.parquet")
    table.to_csv(tmp_path / "out.csv", sep=";", decimal=",", index=False)
    for source in (table, tmp_path / "out.parquet", tmp_path / "out.csv"):
        runs = mde.read_runs(PARAMS, source, output_names=NODES)
        assert_array_equal(runs.outputs, DEPTH)
        assert_array_equal(runs.coordinates, np.c_[X, Y])
        assert runs.output_units == ("m",) * 3
    both = mde.read_runs(PARAMS, long_form().assign(flow=1.0).drop(index=4))
    assert both.output_names[2:4] == ("depth time", "flow 2")
    assert np.argwhere(np.isnan(both.outputs)).tolist() == [[0, 1, 1], [0, 1, 4]]


def test_parquet_may_have_columns_of_any_type(tmp_path):
    table = long_form().assign(tags=[["a"]] * 24, day=pd.Period("2024-03-01"), note=None)
    table.astype({"node": "category"}).to_parquet(tmp_path / "out.parquet", row_group_size=5)
    names = [f"depth {node}" for node in NODES]
    runs = mde.read_runs(PARAMS, tmp_path / "out.parquet", output_names=names)
    assert_array_equal(runs.outputs, DEPTH)


def test_a_place_that_moves_is_an_output():
    runs = mde.read_runs(PARAMS, long_form().assign(x=np.arange(24.0)))
    assert runs.coordinates is None and "x J/1" in runs.output_names


def test_a_place_written_twice_is_refused():
    table = long_form()
    table.loc[4, "node"] = "2"
    with pytest.raises(ValueError, match=r"row 5, column 'depth \(m\)'.* already at .*row 4\."):
        mde.read_runs(PARAMS, table.drop(columns=["x", "y"]))


def test_gauges_in_long_form_find_their_outputs():
    gauges = long_form().query("run == '2' and node != 'time'").drop(columns="run")
    measured = files.read_measured(gauges, network())
    assert_array_equal(measured.values[:, :2], DEPTH[1, :, :2])
    assert np.isnan(measured.values[:, 2:]).all()


def test_a_table_of_coordinates(tmp_path):
    runs = network(coordinates=None)
    written(path := tmp_path / "out.csv", runs)
    table = pd.DataFrame({"Node": ["2", "flow 2"], "Lat": [1, 2], "Lon": [3, 4]})
    found = mde.read_runs(PARAMS, path, coordinates=table).coordinates
    assert_array_equal(found[[0, 1, 3]], [[3, 1], [np.nan, np.nan], [4, 2]])
    with pytest.raises(ValueError, match="but the outputs are 'depth 2'"):
        mde.read_runs(PARAMS, path, coordinates=table.assign(Node=["a", "b"]))
    with pytest.raises(ValueError, match="name, x and y"):
        mde.read_runs(PARAMS, path, coordinates=table.drop(columns="Lat"))
    arrays = {"outputs": DEPTH, "times": runs.times, "coordinates": np.c_[X, Y]}
    assert_array_equal(mde.read_runs(PARAMS, arrays).coordinates, np.c_[X, Y])


def test_a_code_for_a_gap_is_found_among_many_places():
    outputs = {"outputs": np.where(DEPTH == 2, -9999, DEPTH), "times": [5, 10, 15, 20]}
    with pytest.raises(ValueError, match="step 2: -9999 looks like a code"):
        mde.read_runs(PARAMS, outputs)
    assert_array_equal(np.isnan(mde.read_runs(PARAMS, outputs, missing=-9999).outputs), DEPTH == 2)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_long_run_does_not_lengthen_the_short_ones(tmp_path, suffix):
    lengths, random = [2000, *[20] * 19], np.random.default_rng(0)
    outputs = [random.random((length, 40)) for length in lengths]
    runs = mde.Runs(np.arange(20)[:, None], outputs, np.arange(1, 2001))
    runs = replace_runs(runs, output_names=[f"depth {i}" for i in range(40)])
    files.write_outputs(path := tmp_path / f"out.{suffix}", runs, runs.run_names, runs.outputs)
    assert path.stat().st_size < 17 * 40 * sum(lengths)
    assert_allclose(mde.read_runs(runs.params, path).outputs, runs.outputs, rtol=1e-11)
