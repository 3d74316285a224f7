"""Files laid out as agencies, loggers and simulators write them. All values are made up."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files

HOURS = ["2019-06-30T22:00:00", "2019-06-30T23:00:00", "2019-07-01T00:00:00", "2019-07-01T01:00:00"]
DAYS = ["2019-06-29", "2019-06-30", "2019-07-01", "2019-07-02"]
VALUES = [1.5, 2.25, np.nan, 0.5]
BY_HOUR = [(6, 30, 22), (6, 30, 23), (7, 1, 0), (7, 1, 1)]
TO_24 = [(6, 30, 22), (6, 30, 23), (6, 30, 24), (7, 1, 1)]
BY_DAY = [(6, 29, 0), (6, 30, 0), (7, 1, 0), (7, 2, 0)]

# The lines above the data, a row of it, its times, and the mark of a gap.
FORMATS = {
    "USGS instantaneous": (
        "# Provisional\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_00065\t7_00065_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\n",
        "USGS\t01230000\t2019-{m:02}-{d:02} {h:02}:00\tEDT\t{v}\tP",
        BY_HOUR,
        "",
    ),
    "TOA5": (
        '"TOA5","Weir","CR300","77","CR300.Std.10","CPU:w.CR300","4711","Hour"\n'
        '"TIMESTAMP","RECORD","Stage"\n"TS","RN","m"\n"","","Smp"\n',
        '"2019-{m:02}-{d:02} {h:02}:00:00",{i},{v}',
        BY_HOUR,
        '"NAN"',
    ),
    "GRDC": ("# DATA\nYYYY-MM-DD;hh:mm; Value\n", "2019-{m:02}-{d:02};--:--;{v:>9}", BY_DAY, -999),
    "DWD ten minutes": (
        "STATIONS_ID;MESS_DATUM;  QN;RWS_10;eor\n",
        "         44;2019{m:02}{d:02}{h:02}00;    3;{v:>7};eor",
        BY_HOUR,
        -999,
    ),
    "NRFA": (
        "file,timestamp,2020-01-01T09:00:00\nstation,id,1\ndataType,units,m3/s\n"
        "data,first,2019-06-29\ndata,last,2019-07-02\n",
        "2019-{m:02}-{d:02},{v}{flag}",
        BY_DAY,
        "",
    ),
    "SWMM gauge": ("", "G7 2019 {m} {d} {h} 0 {v}", BY_HOUR, -999),
    "CAMELS": ("", "01230000 2019 {m:02} {d:02} {v:>8} A", BY_DAY, -999),
    "NDBC": (
        "#YY  MM DD hh mm WVHT\n#yr  mo dy hr mn m\n",
        "2019 {m:02} {d:02} {h:02} 00 {v}",
        BY_HOUR,
        "NaN",
    ),
    "KNMI": (
        "# Uurgegevens\n# STN,YYYYMMDD,HH,RH\n",
        " 260,2019{m:02}{d:02},{h:>4},{v}",
        TO_24,
        "",
    ),
    "day of year": ("Year,DOY,HHMM,Q\n", "2019,{doy},{h}00,{v}", TO_24, -6999),
    "FLUXNET": ("TIMESTAMP_END,LE,LE_QC\n", "2019{m:02}{d:02}{h:02}00,{v},0", TO_24, -9999),
    "NOAA hourly": (
        "STATION,DATE,HPCP,Measurement Flag\n",
        "COOP:1,2019{m:02}{d:02} {h:02}:00,{v}, ",
        BY_HOUR,
        999.99,
    ),
    "Canada": (
        " ID,PARAM,Date,Value,SYM\n",
        "02AB001,1,2019/{m:02}/{d:02},{v},B",
        BY_DAY,
        "",
    ),
    "HOBO": (
        '"Plot Title: 1"\n"#","Date Time, GMT+01:00","Value"\n',
        "{i},{m:02}/{d:02}/2019 {h:02}:00:00,{v}",
        BY_HOUR,
        "",
    ),
    "notes in a table": (
        "latitude,longitude,zone\n47.4,8.5,GMT\n\ntime,rain (mm)\n",
        "2019-{m:02}-{d:02}T{h:02}:00,{v}",
        BY_HOUR,
        "NaN",
    ),
    "HEC-DSS": ("Date,Time,Flow\n,,CFS\n", "{d:02}{month}2019,{h:02}:00,{v}", TO_24, ""),
    "rows that end early": (
        "Date;Time;T;Note;More\n",
        "2019-{m:02}-{d:02};{h}:00;{v}",
        BY_HOUR,
        "",
    ),
    "German parts": ("Tag;Monat;Jahr;Stunde;Abfluss\n", "{d};{m};2019;{h};{v}", TO_24, "---"),
    "EnergyPlus": ("Date/Time,Zone [C](Hourly)\n", " {m:02}/{d:02}  {h:02}:00:00,{v}", TO_24, ""),
}


@pytest.fixture
def save(tmp_path):
    def save(text, name="table.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", FORMATS)
def test_formats_give_the_same_series(save, name):
    head, row, times, gap = FORMATS[name]
    rows = [
        row.format(
            month=["Jun", "Jul"][m - 6],
            i=i,
            m=m,
            d=d,
            h=h,
            doy=151 + d + 30 * (m - 6),
            v=v,
            flag=",E" * (i == 1),
        )
        for i, ((m, d, h), v) in enumerate(zip(times, [1.5, 2.25, gap, 0.5], strict=True))
    ]
    path, is_code = save(head + "\n".join(rows)), not isinstance(gap, str)
    names = {"Canada": "Value", "HOBO": "Value", "rows that end early": "T"}.get(name)
    runs = mde.Runs([[0]], [[1, 1]], [1, 2], time_unit="h", time_origin="2019-01-01")
    if is_code:
        with pytest.raises(ValueError, match="`missing`"):
            files.read_measured(path, runs)
    options = files.Options(missing=gap if is_code else None)
    record = files.read_measured(path, runs, names, options=options)
    assert record.clock.dates(record.times) == (DAYS if times is BY_DAY else HOURS)
    assert_array_equal(record.values, np.c_[VALUES])


def test_units_come_from_headings_and_from_rows_below(save):
    for head in ("time,q\nTS,m\n,Avg", "time,q [m](Hourly)", "time,q {m}"):
        assert files.read_run_output(save(f"{head}\n2019-01-01,1")).units == ("m",)


def test_zone_named_on_each_row(save):
    rows = ["00:00\tEDT", "01:00\tEDT", "01:00\tEST", "02:00\tEST"]
    path = save("datetime\ttz_cd\tq\n" + "".join(f"2019-11-03 {row}\t1\n" for row in rows))
    record = files.read_run_output(path, options=files.Options(time_unit="h"))
    assert_array_equal(record.times, [0, 1, 2, 3])
    assert record.clock.origin == "2019-11-03T04:00:00+00:00"


def test_several_stations_in_one_file(save):
    rows = [f"{name} 2019 6 30 {h} 0 {h * k}.5" for name, k in (("A", 1), ("B", 2)) for h in (1, 2)]
    record = files.read_run_output(save("\n".join(rows)), ["B", "A"])
    assert_array_equal(record.values, [[2.5, 1.5], [4.5, 2.5]])


def test_numbers_that_only_look_like_dates(save):
    for text in ("time,q\n20000000,1\n20000100,2\n", "time (s),q\n20190101,1\n20190102,2\n"):
        assert not files.read_run_output(save(text)).is_dated
    assert (
        files.read_run_output(save("date,q,HR\n2019-01-01,1,20\n2019-01-02,1,9\n")).names[1] == "HR"
    )


def test_a_year_without_a_number_runs_into_the_next(save):
    path = save("Date/Time,q\n 12/31  23:00:00,1\n 12/31  24:00:00,1\n 01/01  01:00:00,1\n")
    assert_array_equal(
        files.read_run_output(path, time_origin="2018-12-31").times / 3600, [23, 24, 25]
    )
    with pytest.raises(ValueError, match=r"no year.*`start`"):
        files.read_run_output(path)


def test_probes_with_vectors_and_fill_values(save):
    text = "# Probe 0 (0 0 1)\n# Time\n0.5   (1 2 3)\n1   (4 5 -1.79769e+308)\n"
    with pytest.warns(UserWarning, match="fill value"):
        assert_array_equal(files.read_run_output(save(text)).values, [[1, 2, 3], [4, 5, np.nan]])
    assert files.read_run_output(save("t,n\n1,3e29\n2,1e30\n")).values[1, 0] == 1e30


def test_a_time_written_twice(save):
    text = "time,h\n0,0\n1,5\n1,2\n2,3\n3,4\n3,4\n"
    assert_array_equal(files.read_run_output(save(text)).values[:, 0], [0, 2, 3, 4])
    with pytest.warns(UserWarning, match="run1.*written twice.*run2") as caught:
        runs = mde.read_runs({"k": [1, 2]}, [save(text, f"run{i}.csv") for i in (1, 2)])
    assert len(caught) == 1
    assert_array_equal(runs.outputs[0], [2, 3, 4])
    overlap = "time,h\n2019-01-01,1\n2019-01-02,2\n2019-01-01,1\n2019-01-03,3\n"
    assert_array_equal(files.read_run_output(save(overlap)).values[:, 0], [1, 2, 3])


@pytest.fixture
def forced(save):
    def forced(text, **options):
        outputs = {"outputs": np.ones((2, 10)), "times": np.arange(1, 11)}
        return mde.read_runs({"k": [1, 2]}, outputs, forcing=save(text), **options).forcing

    return forced


def test_rain_listed_only_where_it_falls(forced):
    text, dry = "time,rain\n1,2\n2,3\n6,4\n7,1\n", [0, 2, 3, 0, 0, 0, 4, 1, 0, 0]
    with pytest.warns(UserWarning, match="read as dry"):
        assert_allclose(forced(text)[:, 0], dry)
    with warnings.catch_warnings(action="error"):
        assert_allclose(
            forced(text, absent_rows="zero", forcing_stamp="end")[:, 0], np.roll(dry, -1)
        )
        assert forced(text + "0,0\n9,0\n", absent_rows="hold").sum() == 20
    with pytest.warns(UserWarning, match="rows seem to be missing"):
        assert forced(text.replace("rain", "heat") + "0,1\n9,1\n10,1\n").sum() == 22


def test_columns_that_are_not_used_cannot_fail(forced):
    text = "time,rain,wind,quality\n0,1,-9999,1\n5,2,calm,2\n"
    assert forced(text, forcing_names="rain").sum() == 15
    with pytest.warns(UserWarning, match="left out 'quality'"):
        assert forced(text.replace("-9999", "1").replace("calm", "1")).shape == (10, 2)


def test_one_error_names_every_option_that_is_missing(save):
    params = save("run;k\na;1,234\nb;2\n", "params.csv")
    outputs = save("time,a,b\n01/02/2024,1,-9999\n02/02/2024,1,2\n")
    with pytest.raises(ValueError, match=r"(?s)3 things.*`decimal`.*`day_first`.*`missing`"):
        mde.read_runs(params, outputs)
