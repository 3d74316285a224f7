"""The CF conventions, with xarray's and netCDF4's own decoding as the reference."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files

PARAMS = {"k": [1.0, 2.0]}


def dataset(name, values, times, **about):
    dims = ("run", "time")[-np.ndim(values) :]
    return xr.Dataset({name: (dims, values)}, {"time": ("time", times, about)})


@pytest.mark.parametrize(
    "units",
    [
        "days since 1850-1-1",
        "hours since 2020-03-01 06:00:00 -05:00",
        "minutes since 2020-03-01T06:30:00Z",
        "seconds since 2020-03-01 06:00:00.5",
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_times_agree_with_xarray(tmp_path, units, calendar):
    raw = dataset("q", [1.0, 2, 3], [58.0, 59.5, 61], units=units, calendar=calendar)
    raw.to_netcdf(tmp_path / "q.nc")
    decoded = xr.load_dataset(tmp_path / "q.nc")
    expected = [moment.isoformat()[:19] for moment in decoded.indexes["time"]]
    for source in (tmp_path / "q.nc", raw, decoded):
        record = files.read_run_output(source)
        assert [text[:19] for text in record.clock.dates(record.times)] == expected
        assert record.clock.calendar == calendar


def test_an_origin_before_the_gregorian_calendar():
    record = files.read_run_output(
        dataset("q", [1, 2], [17067072, 17067078], units="hours since 1-1-1 00:00:0.0")
    )
    assert record.clock.origin == "1948-01-01T00:00:00"


def test_packing_and_gaps_agree_with_netcdf4(tmp_path):
    with netCDF4.Dataset(tmp_path / "q.nc", "w") as file:
        file.createDimension("obs", 4)
        file.createDimension("lat", 1)
        file.createDimension("lon", 1)
        file.createVariable("when", "f4", ("obs",))[:] = np.arange(4) / 24 + 30
        file["when"].units = "days since 2020-01-01"
        packed = file.createVariable("q", "i2", ("obs", "lat", "lon"))
        packed[:3] = np.reshape([10, 500, 20], (3, 1, 1))
        packed.setncatts({"scale_factor": 0.5, "add_offset": 3.0, "valid_max": np.int16(100)})
        packed.units = "m3 s-1"
        expected = packed[:].filled(np.nan).ravel()
    record = files.read_run_output(tmp_path / "q.nc")
    assert_array_equal(record.values[:, 0], expected)
    assert np.isnan(expected).sum() == 2 and record.units == ("m3 s-1",)
    assert_array_equal(record.times, 3600 * np.arange(4))


def test_bounds_give_the_intervals():
    def daily(name, values, first):
        days = first + np.arange(np.shape(values)[-1])
        data = dataset(name, values, days + 0.5, units="days since 2020-01-01", bounds="cells")
        return data.assign(cells=(("time", "side"), np.c_[days, days + 1]))

    runs = mde.read_runs(
        PARAMS, daily("q", np.ones((2, 3)), 4), forcing=daily("p", np.arange(9.0), 0)
    )
    assert (runs.time_origin, runs.output_names) == ("2020-01-05T00:00:00", ("q",))
    assert_array_equal(runs.forcing[:, 0], [4, 5, 6])


def test_real_weather_meets_a_model_calendar():
    flow = dataset(
        "q", np.ones((2, 3)), [58, 59, 60], units="days since 2020-01-01", calendar="noleap"
    )
    days = pd.date_range("2020-02-26", periods=7)
    runs = mde.read_runs(PARAMS, flow, forcing=pd.Series(days.day, days, name="p"))
    assert_allclose(runs.forcing[:, 0], [27, 28, 1])
    assert runs.calendar == "noleap"


def test_cf_times_are_utc_beside_local_dates():
    flow = dataset("q", np.ones((2, 2)), [1, 2], units="hours since 2020-07-01")
    with pytest.warns(UserWarning, match="no time zone"):
        local = mde.read_runs(PARAMS, flow, time_zone="Europe/Zurich")
    utc = mde.read_runs(PARAMS, flow.assign_attrs(Conventions="CF-1.8"), time_zone="Europe/Zurich")
    assert (local.time_origin[11:], utc.time_origin[11:]) == ("00:00:00+02:00", "02:00:00+02:00")
