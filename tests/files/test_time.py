"""One case, written on any clock by any writer, gives the emulator the same input."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files
from mde_jax._runs import SECONDS, run_lengths

PARAMS = {"k": [1.0, 2.0]}
START = pd.Timestamp("2020-02-28 21:00")
WORDS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}


def as_dates(path, table, unit, origin):
    table.to_csv(path)


def as_offset_dates(path, table, unit, origin):
    table.tz_localize("UTC").tz_convert("America/St_Johns").to_csv(path)


def as_numbers(path, table, unit, origin):
    times = (table.index - START).total_seconds() / SECONDS[unit]
    table.set_axis(times).to_csv(path, index_label=f"time ({WORDS[unit]})")


def as_workbook(path, table, unit, origin):
    with path.open("wb") as file:
        table.to_excel(file, engine="openpyxl")


def as_parquet(path, table, unit, origin):
    table.to_parquet(path)


def as_netcdf(path, table, unit, origin):
    times = (table.index - origin).total_seconds() / SECONDS[unit]
    time = ("time", times, {"units": f"{WORDS[unit]} since {origin}"})
    if "rain" in table:
        data = {"rain": ("time", table["rain"].to_numpy())}
    else:
        data = {"flow": (("time", "run"), table.to_numpy())}
    xr.Dataset(data, {"time": time}).to_netcdf(path)


def as_our_own(path, table, unit, origin):
    times = np.asarray((table.index - origin).total_seconds() / SECONDS[unit])
    clock, step = {"time_unit": unit, "time_origin": origin.isoformat()}, times[1] - times[0]
    if "rain" in table:
        runs = mde.Runs([[0]], [times], times + step, forcing=table, **clock)
        files.write_forcing(path, runs, as_dates=False)
    else:
        runs = mde.Runs([[0], [1]], table.to_numpy().T, times, **clock)
        files.write_outputs(path, runs, runs.run_names, runs.outputs, as_dates=False)


WRITERS = as_dates, as_offset_dates, as_numbers, as_workbook, as_parquet, as_netcdf, as_our_own


@pytest.mark.parametrize(("first", "second"), list(itertools.product(WRITERS, repeat=2)))
def test_every_pairing_gives_the_same_input(tmp_path, first, second):
    rng = np.random.default_rng([WRITERS.index(first), WRITERS.index(second)])
    flow = pd.DataFrame(
        rng.random((6, 2)), START + pd.to_timedelta(np.arange(1, 7), "h"), ["run1", "run2"]
    ).rename_axis("time")
    thirds = START + pd.to_timedelta(20 * np.arange(-3, 21), "min")
    rain = pd.DataFrame({"rain": rng.random(24)}, thirds).rename_axis("time")
    expected = rain["rain"].to_numpy()[3:21].reshape(6, 3).mean(axis=1)
    pairs = list(itertools.product(SECONDS, repeat=2))
    if not {first, second} <= {as_numbers, as_our_own}:  # slower writers take turns
        pairs = [pairs[index] for index in rng.choice(16, 2, replace=False)]
    for units in pairs:
        origins = [START - pd.Timedelta(hours=int(x)) for x in rng.integers(0, 9000, 2)]
        if second is as_numbers:  # plain numbers count from the outputs' time 0
            origins[0] = START
        first(tmp_path / "flow", flow, units[0], origins[0])
        second(tmp_path / "rain", rain, units[1], origins[1])
        options = {"time_zone": "UTC"} if as_offset_dates in (first, second) else {}
        options |= {"start": str(START)} if as_numbers in (first, second) else {}
        runs = mde.read_runs(PARAMS, tmp_path / "flow", forcing=tmp_path / "rain", **options)
        assert_allclose(runs.outputs, flow.to_numpy().T, atol=1e-10)
        assert_allclose(runs.forcing[:, 0], expected, atol=1e-7)
        moments = runs.clock.datetimes([runs.start, *runs.times])
        assert abs(moments - np.array([START, *flow.index], "M8[us]")).max() < np.timedelta64(
            1, "ms"
        )


@pytest.fixture
def read(tmp_path):
    def read(outputs, forcing, **options):
        (tmp_path / "o.csv").write_text(outputs)
        (tmp_path / "f.csv").write_text(forcing)
        return mde.read_runs(PARAMS, tmp_path / "o.csv", forcing=tmp_path / "f.csv", **options)

    return read


def table(heading, times, cells):
    return heading + "".join(f"\n{t},{x}" for t, x in zip(times, itertools.cycle(cells)))


@pytest.mark.parametrize(
    ("outputs", "hour", "forcing", "other"),
    [("time (h)", 1, "time", 60), ("time", 1, "time (min)", 60), ("time (s)", 3600, "time", 1)],
)
def test_a_unit_named_once_is_inferred_aloud(read, outputs, hour, forcing, other):
    outputs = table(f"{outputs},run1,run2", hour * np.arange(1, 4), ["1,2"])
    with pytest.warns(UserWarning, match="names no unit of time. It was read in"):
        runs = read(outputs, table(f"{forcing},rain", other * np.arange(3), [0, 7, 2]))
    assert_allclose(runs.forcing[:, 0], [0, 7, 2])
    assert runs.clock.convert(1, mde.Runs([[0]], [[1, 1]], [1, 2], time_unit="h").clock) == hour


def test_forcing_that_fits_no_unit_is_refused(read):
    outputs, rain = (
        table("time (h),run1,run2", [1, 2, 3], ["1,2"]),
        table("time,rain", range(0, 3000, 60), [0, 7]),
    )
    with pytest.raises(ValueError, match=r"only 0\.1% of the forcing.*`time_unit`"):
        read(outputs, rain)
    assert_allclose(read(outputs, rain, time_unit="min").forcing[:, 0], [0, 7, 0])


def test_measurements_that_fit_another_unit_are_refused():
    runs = mde.Runs([[0]], [[1, 2]], [3600, 7200], time_unit="s")
    measured = {"time": [60, 120], "q": [1, 2]}
    with pytest.raises(ValueError, match="`time_unit`"):
        files.read_measured(measured, runs)
    record = files.read_measured(measured, runs, options=files.Options(time_unit="min"))
    assert_array_equal(record.times, runs.times)


@pytest.mark.parametrize("dated", [False, True])
def test_each_run_has_its_own_period(read, dated):
    def rows(run, begin, values, shift):
        times = begin + shift + np.arange(len(values))
        times = START + pd.to_timedelta(times, "h") if dated else times
        return "".join(f"\n{run},{time},{value}" for time, value in zip(times, values, strict=True))

    outputs = "run,time,q" + rows("run1", 0, [1, 2], 1) + rows("run2", 500, [3, 4, 5], 1)
    forcing = "run,time,p" + rows("run1", 0, [6, 7], 0) + rows("run2", 500, [8, 9, 0], 0)
    runs = read(outputs, forcing)
    assert_array_equal(runs.times, [1, 2, 3])
    assert_array_equal(runs.outputs, [[1, 2, np.nan], [3, 4, 5]])
    assert_array_equal(runs.forcing[..., 0], [[6, 7, 7], [8, 9, 0]])
    assert runs.time_origin is None
    elapsed = read("time (h),run1,run2\n1,1,3\n2,2,4\n3,,5", forcing) if dated else runs
    assert_array_equal(elapsed.forcing, runs.forcing)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("as_dates", [False, True])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_clock_names_and_units_survive_our_files(tmp_path, outputs, as_dates, calendar):
    values = np.arange(8.0 * outputs).reshape(2, 4, outputs)
    values[0, 3] = np.nan
    runs = mde.Runs(
        [[1], [2]],
        values,
        [30, 35, 40, 45],
        start=0,
        forcing=np.array([[1, 2, 3, 3], [4, 5, 6, 7]])[..., None],
        output_names=["h", "flow (L/s)"][:outputs],
        output_units=["m", "L/s"][:outputs],
        forcing_names=["rain"],
        forcing_units=["mm/h"],
        time_unit="min",
        time_origin="2020-02-29T23:30:00",
        calendar=calendar,
    )
    path = tmp_path / "out.csv"
    files.write_outputs(path, runs, runs.run_names, runs.outputs, as_dates=as_dates)
    files.write_forcing(files.forcing_beside(path), runs, as_dates=as_dates)
    again = mde.read_runs(PARAMS, path)
    for name in (
        "clock",
        "start",
        "output_names",
        "output_units",
        "forcing_names",
        "forcing_units",
    ):
        assert getattr(again, name) == getattr(runs, name)
    assert_array_equal(again.times, runs.times)
    assert_array_equal(again.forcing, runs.forcing)
    assert_array_equal(run_lengths(again), [3, 4])


def test_results_follow_the_times_of_their_forcing(tmp_path):
    runs = mde.Runs(
        [[0]], [[1, 2]], [30, 60], forcing=[0, 1], forcing_names="rain", time_unit="min"
    )

    def emulated(text, names):
        (tmp_path / "f.csv").write_text(text)
        with pytest.warns(UserWarning, match="steps of 60 min, so it was held over .* 30 min"):
            forced = files.read_forcing(tmp_path / "f.csv", runs, names)
        values = np.broadcast_to(forced.period.forcing, (len(names), len(forced.period.times), 1))
        files.write_outputs(tmp_path / "o.csv", runs, names, values, forced=forced)
        return (tmp_path / "o.csv").read_text().splitlines()

    assert emulated("time (h),rain\n7,1\n8,2\n", ["a"]) == [
        "time (h),a",
        "7.5,1",
        "8,1",
        "8.5,2",
        "9,2",
    ]
    dated = (
        "a,2020-01-01 00:00,1\na,2020-01-01 01:00,2\nb,2021-05-01 00:00,3\nb,2021-05-01 01:00,4\n"
    )
    lines = emulated(f"run,time,rain\n{dated}b,2021-05-01 02:00,5\n", ["b", "a"])
    assert (lines[6], lines[-1]) == ("b,2021-05-01T03:00:00,5", "a,2020-01-01T02:00:00,2")
    assert len(lines) == 11


def test_start_moves_runs_that_a_simulator_dated_otherwise(read):
    heading = "time (h since 2000-01-01T00:00:00)"
    texts = (
        table(f"{heading},run1,run2", [1, 2, 3], ["1,2"]),
        table(f"{heading},p", range(3), [4, 5, 6]),
    )
    assert_array_equal(read(*texts, start="2000-01-01 01:00").forcing, [[5], [6]])
    with pytest.warns(UserWarning, match="date of its time 0"):
        runs = read(*texts, start="2024-05-01")
    assert runs.clock.dates(runs.times[:1]) == ["2024-05-01T01:00:00"]
    assert_array_equal(runs.forcing, [[4], [5], [6]])
