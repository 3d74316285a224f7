"""Layouts, times and forcing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files

PARAMS = "run,k\nrun1,0.1\nrun2,0.2\n"
WIDE = "time,run1,run2\n1,1,4\n2,2,5\n3,3,6\n"
OUTPUTS = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.fixture
def save(tmp_path):
    def save(name, text):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    return save


@pytest.fixture
def read(save):
    def read(outputs=WIDE, forcing=None, params=PARAMS, **options):
        if isinstance(outputs, str):
            outputs = save("outputs.csv", outputs)
        if isinstance(forcing, str):
            forcing = save("forcing.csv", forcing)
        return mde.read_runs(save("params.csv", params), outputs, forcing=forcing, **options)

    return read


def series(times, values=None, header="time,flow"):
    values = range(1, len(times) + 1) if values is None else values
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))])


def wide(times):
    return series(times, [f"{i},{i}" for i in range(len(times))], "time,run1,run2")


LONG = [(f"run{r + 1}", t + 1, OUTPUTS[r, t]) for t in (2, 0, 1) for r in (1, 0)]


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "RUN 2,Run_1,Time\n6,3,3\n5,2,2\n4,1,1\n",
        "time,2,1\n1,4,1\n2,5,2\n3,6,3\n",
        "Tiempo,run002,run001\n1,4,1\n2,5,2\n3,6,3\n",
        ",time,run1,run2\n0,1,1,4\n1,2,2,5\n2,3,3,6\n",
        ",Flow,Flow\n" + WIDE,
        "time,run1,run2\n0,9,9\n1,1,4\n2,2,5\n3,3,6\n",
        "1 1 4\n2 2 5\n3 3 6\n",
        "run,1,2,3\nrun2,4,5,6\nrun1,1,2,3\n",
        ",1,2,3\nrun2,4,5,6\nrun1,1,2,3\n",
        "Lauf,1,2,3\nrun2,4,5,6\nrun1,1,2,3\n",
        "run,t1,t2,t3\n2,4,5,6\n1,1,2,3\n",
        "run,time,flow\n" + "\n".join(f"{r},{t},{y}" for r, t, y in LONG),
        "time,output,run,value\n" + "\n".join(f"{t},flow,{r},{y}" for r, t, y in LONG),
        "\n".join(f"{r},{t},{y}" for r, t, y in LONG),
    ],
)
def test_layouts(read, text):
    runs = read(text)
    assert_array_equal(runs.outputs, OUTPUTS)
    assert_array_equal(runs.times, [1, 2, 3])
    assert (runs.start, runs.run_names) == (0, ("run1", "run2"))


def test_several_outputs(read, save):
    rows = [f"{r},{t},{n},{s * y}" for r, t, y in LONG for n, s in (("flow", 1), ("level", -1))]
    tidy = "run,time,variable,value\n" + "\n".join(rows)
    long = "run,time,flow,level\n" + "\n".join(f"{r},{t},{y},{-y}" for r, t, y in LONG)
    tables = [save("flow.csv", WIDE), save("level.csv", "run,1,2,3\nrun1,-1,-2,-3\nrun2,-4,-5,-6")]
    for source in (tidy, long, tables):
        runs = read(source)
        assert runs.output_names == ("flow", "level")
        assert_array_equal(runs.outputs, np.stack([OUTPUTS, -OUTPUTS], axis=-1))
    assert_array_equal(read(long, output_names=["Level"]).outputs, -OUTPUTS)


@pytest.mark.parametrize("name", ["run{}.csv", "out_run{}_v3.txt", "run{}/flow.csv", "{}.dat"])
def test_a_file_per_run(read, save, tmp_path, name):
    paths = [save("out/" + name.format(i + 1), series([1, 2, 3], OUTPUTS[i])) for i in (1, 0)]
    for source in (paths, tmp_path / "out", tmp_path / "out" / name.format("*")):
        assert_array_equal(read(source).outputs, OUTPUTS)


def test_unnamed_runs_go_in_natural_order(read, save, tmp_path):
    for number, values in zip((2, 10), OUTPUTS, strict=True):
        save(f"out/case{number}.csv", series([1, 2, 3], values))
    runs = read(tmp_path / "out", params="k\n0.1\n0.2\n")
    assert runs.run_names == ("case2", "case10")
    assert_array_equal(runs.outputs, OUTPUTS)


def test_own_grids(read, save):
    def runs_on(*grids, **options):
        texts = [series(grid, [2 * time for time in grid]) for grid in grids]
        return read([save(f"run{i + 1}.csv", text) for i, text in enumerate(texts)], **options)

    assert_array_equal(runs_on([1, 2, 3], [1, 2]).outputs, [[2, 4, 6], [2, 4, np.nan]])
    assert_array_equal(runs_on([1, 1.4, 2, 3], [1, 2, 2.7, 3]).times, [1, 2, 3])
    with pytest.warns(UserWarning, match="interpolated"):
        runs = runs_on([0, 0.7, 2.2, 3], [0, 1.1, 1.9, 3])
    assert_allclose(runs.outputs, [[2, 4, 6]] * 2)
    runs = runs_on([0, 0.7, 2.2, 3], [0, 1.1, 1.9], times=[1.5, 3])
    assert_allclose(runs.outputs, [[3, 6], [3, np.nan]])


def test_batches_of_runs(read, save):
    parts = [series([1, 2, 3], OUTPUTS[i], f"time,run{i + 1}") for i in (0, 1)]
    assert_array_equal(read([save("x.csv", parts[1]), save("y.csv", parts[0])]).outputs, OUTPUTS)


def test_failed_runs(read, save):
    good = save("run2.csv", series([1, 2, 3], OUTPUTS[1]))
    sources = [
        "time,run2\n1,4\n2,5\n3,6\n",
        "time,run1,run2\n1,,4\n2,NA,5\n3,,6\n",
        "run,1,2,3\nrun1,NA,NA,NA\nrun2,4,5,6\n",
        [save("run1.csv", "time,flow\n"), good],
        [good],
    ]
    for source in sources:
        with pytest.warns(UserWarning, match="'run1'"):
            runs = read(source)
        assert_array_equal(runs.outputs, OUTPUTS[1:])
        assert_array_equal(runs.params, [[0.2]])


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (WIDE.replace("run", "test"), "lacks the runs 'run1', 'run2'"),
        (WIDE.replace("run2", "run1"), "'run1' twice"),
        (WIDE.replace("\n3,", "\n2,"), "line 4: this time is already at .*line 3"),
        (WIDE.replace("\n1,", "\nx,"), "line 2"),
        ("run1,run2\n1,4\n2,5\n3,6\n", "no column of times"),
        ("1,4\n2,5\n3,6\n", "1 runs, but there are 2"),
        ("run1,1,2,3\nrun2,4,5,6\n", "no times"),
        (wide(["01/02/2024", "02/02/2024"]), "line 2.*`day_first`"),
        (wide(["13/02/2024", "02/14/2024"]), "line 3.*day first"),
        (wide(["2024-02-28", "2024-02-30"]), "line 3.*not a date"),
        (wide(["2024-01-01T00:00Z", "2024-01-01T01:00"]), "only one has a time zone"),
    ],
)
def test_bad_outputs(read, outputs, message):
    with pytest.raises(ValueError, match=message):
        read(outputs)


@pytest.mark.parametrize(
    ("times", "rates", "options", "expected"),
    [
        ([0, 1, 2], [1, 0, 3], {}, [1, 0, 3]),
        ([0, 2], [1, 5], {}, [1, 1, 5]),
        ([0, 0.5, 1, 1.5, 2, 2.5], [1, 3, 0, 0, 5, 6], {}, [2, 0, 5.5]),
        ([-1.5, 0, 1.5, 3], ["NA", 2, 4, "NA"], {}, [2, 3, 4]),
        ([1, 2, 3], [1, 0, 3], {"forcing_stamp": "end"}, [1, 0, 3]),
        ([1, 2, 3], [1, 0, 3], {"start": 1}, [1, 0]),
    ],
)
def test_forcing_keeps_its_total(read, times, rates, options, expected):
    runs = read(forcing=series(times, rates, "time,rain"), **options)
    assert_array_equal(runs.forcing[:, 0], expected)


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (series([1, 2, 3]), "line 2.*covers 1 to 4.*0 to 3.*`forcing_stamp`"),
        (series([0, 1]), "line 3.*covers 0 to 2"),
        (series([0, 1, 2], [1, "", 1]), "line 3.*no gap"),
        (series([0]), "how long"),
        (series([0, 1, 2], header="time,run1"), "lacks the runs 'run2'"),
        (series(["2024-01-01", "2024-01-02"]), "`start`.*`time_unit`"),
        ("rain,pet\n0,1\n2,1\n0,1\n", "no column of times"),
    ],
)
def test_bad_forcing(read, forcing, message):
    with pytest.raises(ValueError, match=message):
        read(forcing=forcing)


def test_forcing_by_run(read, save):
    long = "run,time,rain\n" + "\n".join(f"{r},{t - 1},{y}" for r, t, y in LONG)
    rain = save("rain.csv", "time,run2,run1\n0,4,1\n1,5,2\n2,6,3\n")
    each = [save(f"run{i + 1}.csv", series([0, 1, 2], OUTPUTS[i], "t,rain")) for i in (1, 0)]
    for source in (long, rain, each):
        runs = read(forcing=source)
        assert runs.forcing_names == ("rain",)
        assert_array_equal(runs.forcing[..., 0], OUTPUTS)
        forced = files.read_forcing(source if source != long else rain, runs, ["run2"])
        assert_array_equal(forced.period.forcing, runs.forcing[1:])
    runs = read(forcing=[rain, save("pet.csv", series([0, 2], [7, 8], "time,pet"))])
    assert_array_equal(runs.forcing[1], [[4, 7], [5, 7], [6, 8]])


def test_declared_time_units_are_converted(read):
    runs = read(WIDE.replace("time", "time (h)"), "time,rain\nmin,mm/h\n0,1\n90,3\n")
    assert_array_equal(runs.forcing[:, 0], [1, 2, 3])


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["2024-01-31T23:00", "2024-02-01 00:00:00"], {}),
        (["31/01/2024 23:00", "31/01/2024 24:00"], {}),
        (["1/31/2024 11:00 PM", "2/1/2024 12:00 AM"], {}),
        (["31.01.24 23:00", "01.02.24 00:00"], {"day_first": True}),
        (["31-Jan-2024 23:00", "Feb 1 2024"], {}),
        (["2024/1/31 23:00", "2024/2/1 0:00"], {}),
    ],
)
def test_dates(read, times, options):
    runs = read(wide(times), **options)
    assert (runs.time_unit, runs.time_origin, runs.start) == ("h", "2024-01-31T22:00:00", 0)
    assert_array_equal(runs.times, [1, 2])


@pytest.mark.parametrize(
    "forcing",
    [
        "date,time,rain\n2024-01-01,00:00,1\n2024-01-02,12:00,3\n",
        "time rain\n2024-01-01 00:00 1\n2024-01-02 12:00 3\n",
        "year,month,day,hour,rain\n2024,1,1,0,1\n2024,1,2,12,3\n",
        "date,rain\n20240101,1\n20240102,2\n20240103,3\n",
    ],
)
def test_dated_forcing(read, forcing):
    dated = read(wide(["2024-01-02", "2024-01-03", "2024-01-04"]), forcing)
    counted = read(WIDE, forcing, start="2024-01-01", time_unit="d")
    for runs in (dated, counted):
        assert (runs.time_unit, runs.time_origin) == ("d", "2024-01-01T00:00:00")
        assert_array_equal(runs.forcing, [[1], [2], [3]])


@pytest.mark.parametrize("days", [("02-01", "03-01", "04-01"), ("01-31", "02-29", "03-31")])
def test_calendar_months(read, days):
    dates = [f"2024-{day}" for day in days]
    runs = read(wide(dates), series(dates), forcing_stamp="end")
    assert_array_equal(runs.times, [31, 60, 91])
    assert_array_equal(runs.forcing, [[1], [2], [3]])


def test_dated_initial_state(read):
    days = [f"2024-01-0{day}" for day in (1, 2, 3, 4)]
    runs = read(wide(days), series(days[:-1]))
    assert_array_equal(runs.outputs[0], [1, 2, 3])
    assert runs.time_origin == "2024-01-01T00:00:00"
    with pytest.raises(ValueError, match=r"`forcing_stamp`.*`start`"):
        read(wide(days), series(days))


@pytest.mark.parametrize(("day", "hours"), [("03-31", [0, 1, 3, 4]), ("10-27", [1, 2, 2, 3])])
def test_clock_changes(read, day, hours):
    outputs = wide([f"2024-{day} {hour:02}:00" for hour in hours])
    with pytest.raises(ValueError, match=r"line 4.*`time_zone`"):
        read(outputs)
    assert_array_equal(read(outputs, time_zone="Europe/Zurich").times, [1, 2, 3, 4])


def test_time_zones(read):
    outputs = wide(["2024-06-01T03:00+02:00", "2024-06-01T02:00Z"])
    forcing = series([f"2024-06-01 0{hour}:00" for hour in range(5)])
    with pytest.raises(ValueError, match="`time_zone`"):
        read(outputs, forcing)
    assert_array_equal(read(outputs, forcing, time_zone="Europe/Zurich").forcing, [[3], [4]])
    with pytest.raises(ValueError, match="does not exist"):
        read(wide(["2024-03-31 01:30", "2024-03-31 02:30"]), time_zone="Europe/Zurich")


@pytest.fixture
def dated():
    return mde.Runs(
        [[0.0], [1.0]],
        np.zeros((2, 2, 2)),
        [1, 2],
        forcing=np.zeros((2, 2)),
        output_names=["flow", "level"],
        forcing_names=["rain", "pet"],
        time_unit="d",
        time_origin="2024-01-01T00:00:00",
    )


def test_new_forcing(save, dated):
    path = save(
        "new.csv", "date,PET,wind,Rain\n2024-01-01,1,0,2\n2024-01-02,3,0,4\n2024-01-03,5,0,6"
    )

    def forcing(**settings):
        return files.read_forcing(path, dated, **settings).period.forcing

    assert_array_equal(forcing(), [[2, 1], [4, 3], [6, 5]])
    assert_array_equal(forcing(start="2024-01-02"), [[4, 3], [6, 5]])
    with pytest.warns(UserWarning, match="fit again"):
        path.write_text(path.read_text() + "\n2024-01-04,0,0,0")
        assert_array_equal(forcing(any_length=False), [[2, 1], [4, 3]])
    with pytest.raises(ValueError, match="no forcing 'pet'"):
        files.read_forcing(save("new.csv", series([0, 1], header="time,rain")), dated)


def test_measured(save, dated):
    path = save("gauge.csv", "date,Level,flag\n2024-01-01 06:00,3,ok\n2024-01-02 12:00,NA,ice\n")
    times, values, names = files.read_measured(path, dated)
    assert_array_equal(times, [0.25, 1.5])
    assert_array_equal(values, [[np.nan, 3], [np.nan, np.nan]])
    assert names == ("flow", "level")
    with pytest.raises(ValueError, match=r"line 2.*spreadsheet"):
        files.read_measured(save("gauge.csv", "date,flow\n45293,1\n"), dated)
    path = save("gauge.csv", "time,h,q\n0.5,1,2\n")
    with pytest.raises(ValueError, match="`columns`"):
        files.read_measured(path, dated)
    assert_array_equal(files.read_measured(path, dated, ["q", "h"]).values, [[2, 1]])


def test_run_output_with_dates(save):
    path = save("out.txt", series(["2024-01-01 00:05", "2024-01-01 00:10"]))
    options = files.Options(time_unit="min")
    record = files.read_run_output(path, time_origin="2024-01-01", options=options)
    assert_array_equal(record.times, [5, 10])
