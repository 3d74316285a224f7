"""Workbooks, arrays and objects in; CSV out."""

import csv
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import openpyxl.chart
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax import _files as files

DATES = pd.date_range("2024-01-01", periods=4, freq="5min")
PARAMS = pd.DataFrame({"k": [0.1, 0.2], "s": [1.125, 2.0]}, index=pd.Index(["a", "b"], name="run"))
OUTPUTS = pd.DataFrame({"b": [4, 5, np.nan], "a": [1, 2, 3]}, index=DATES[1:])
FORCING = pd.Series([7.0, 0, 9], index=DATES[:-1], name="rain")
BOUNDS = pd.DataFrame({"lower": [1, 0], "upper": [3, 1]}, index=["s", "k"])


def check(runs):
    assert (runs.run_names, runs.param_names) == (("a", "b"), ("k", "s"))
    assert (runs.time_unit, runs.time_origin) == ("min", "2024-01-01T00:00:00")
    assert_array_equal(runs.params, PARAMS)
    assert_array_equal(runs.times, [5, 10, 15])
    assert_array_equal(runs.outputs, [[1, 2, 3], [4, 5, np.nan]])
    assert_array_equal(runs.forcing, [[7], [0], [9]])
    assert_array_equal(runs.bounds, [[0, 1], [1, 3]])


def read_all(source, **options):
    return mde.read_runs(source, source, forcing=source, bounds=source, **options)


def test_pandas():
    long = OUTPUTS.rename_axis(index="time", columns="run").unstack().rename("flow")
    for outputs in (OUTPUTS, OUTPUTS.T, OUTPUTS.convert_dtypes(), long, long.reset_index()):
        check(mde.read_runs(PARAMS, outputs, forcing=FORCING, bounds=BOUNDS))
    bounds = {"s": (1, 3), "k": (0, 1)}
    check(mde.read_runs(PARAMS.reset_index(), OUTPUTS, forcing=FORCING, bounds=bounds))


def test_pandas_with_numbered_runs():
    params = PARAMS.reset_index(drop=True)
    outputs = pd.DataFrame({1: [3.0, 4], 0: [1.0, 2]}, index=pd.to_timedelta([1, 2], "h"))
    runs = mde.read_runs(params, outputs, time_unit="h")
    assert_array_equal(runs.outputs, [[1, 2], [3, 4]])
    assert_array_equal(runs.times, [1, 2])
    assert_array_equal(mde.read_runs(params[::-1], outputs).outputs, [[3, 4], [1, 2]])


def test_pandas_time_zones():
    forcing = FORCING.tz_localize("UTC").tz_convert("Asia/Kolkata")
    runs = mde.read_runs(PARAMS, OUTPUTS.tz_localize("UTC"), forcing=forcing)
    assert_array_equal(runs.forcing, [[7], [0], [9]])


def test_workbook(tmp_path):
    path = tmp_path / "all.xlsx"
    with pd.ExcelWriter(path) as book:
        PARAMS.to_excel(book, sheet_name="Design", startrow=2, startcol=1)
        for name, frame in (("Outputs", OUTPUTS), ("forcing", FORCING), ("bounds", BOUNDS)):
            frame.to_excel(book, sheet_name=name)
    with pytest.raises(ValueError, match=r"'Design'.*`sheet`"):
        read_all(path)
    check(read_all(path, sheet={"params": "design"}))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="cut off"):
        read_all(path)


def test_formula_without_a_result(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "flow"], [1, 2], [2, "=B2*2"]):
        book.active.append(row)
    book.save(tmp_path / "out.xlsx")
    with pytest.raises(ValueError, match="B3 is a formula"):
        files.read_run_output(tmp_path / "out.xlsx")


@pytest.mark.parametrize("first", ["chart", "moved"])
def test_a_formula_is_looked_for_on_the_sheet_that_is_read(tmp_path, first):
    book = openpyxl.Workbook()
    for sheet, last in ((book.active, "=B2*2"), (book.create_sheet("typed"), 4)):
        for row in (["time", "flow"], [1, 2], [2, last]):
            sheet.append(row)
    chart = openpyxl.chart.LineChart()
    chart.add_data(openpyxl.chart.Reference(book["typed"], 2, 2, 2, 3))
    if first == "chart":
        book.create_chartsheet("plot", 0).add_chart(chart)
    book.save(tmp_path / "saved.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "saved.xlsx") as saved,
        zipfile.ZipFile(tmp_path / "out.xlsx", "w") as out,
    ):
        for name in saved.namelist():  # a spreadsheet keeps its files' names when tabs are moved
            new = "sheet7.xml" if first == "moved" else "sheet1.xml"
            content = saved.read(name).replace(b"sheet1.xml", new.encode())
            out.writestr(name.replace("sheet1.xml", new), content)
    with pytest.raises(ValueError, match="'Sheet', cell B3 is a formula"):
        files.read_run_output(tmp_path / "out.xlsx", options=files.Options(sheet="Sheet"))
    typed = files.read_run_output(tmp_path / "out.xlsx", options=files.Options(sheet="typed"))
    assert typed.values.tolist() == [[2], [4]]


def test_xarray_and_netcdf(tmp_path):
    data = xr.Dataset(
        {
            "flow": xr.DataArray(OUTPUTS, dims=("time", "run")),
            "rain": xr.DataArray(FORCING, dims="time"),
            "params": xr.DataArray(PARAMS, dims=("run", "parameter")).T,
            "bounds": xr.DataArray(BOUNDS, dims=("parameter", "side")),
        }
    )
    check(read_all(data))
    data.to_netcdf(tmp_path / "all.nc")
    check(read_all(tmp_path / "all.nc"))
    check(mde.read_runs(PARAMS.to_xarray(), data.flow, forcing=data.rain, bounds=data.bounds))


def test_npz(tmp_path):
    np.savez(
        tmp_path / "all.npz",
        params=PARAMS.to_numpy(),
        outputs=OUTPUTS[["a", "b"]].to_numpy().T,
        times=DATES[1:].to_numpy(),
        forcing=FORCING.to_numpy()[:, None],
        bounds=[[0, 1], [1, 3]],
        run_names=["a", "b"],
        param_names=["k", "s"],
    )
    check(read_all(tmp_path / "all.npz"))


def test_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "objects.npz", params=np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        files.read_params(tmp_path / "objects.npz")


def test_sizes_are_checked_before_unpacking(tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("params.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = 2**30
    import netCDF4

    with netCDF4.Dataset(tmp_path / "big.nc", "w") as data:
        data.createDimension("time", 10**10)
        data.createVariable("time", "f8", ("time",), chunksizes=(1000,))
    for name in ("big.npz", "big.xlsx", "big.nc"):
        with pytest.raises(ValueError, match="past the limit"):
            files.read_params(tmp_path / name)


NAMES = ["=1+1", "@sum", "-x", "'+y", 'a,"b";=c', "#5", "two\nlines", "débit", "NA"]


def test_names_stay_text_and_come_back(tmp_path):
    path, values = tmp_path / "params.csv", np.random.default_rng(0).normal(size=(9, 9))
    files.write_params(path, NAMES, NAMES, values)
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert not any(cell[0] in "=+-@" for cell in rows[0] + [row[0] for row in rows])
    params = files.read_params(path)
    assert params.run_names == params.param_names == tuple(NAMES)
    assert_array_equal(params.values, values)


@pytest.mark.parametrize("origin", [None, "2024-03-31T00:00:00", "2024-03-31T00:00:00+01:00"])
@pytest.mark.parametrize("shape", [(9, 3), (9, 3, 2)])
def test_outputs_come_back(tmp_path, origin, shape):
    values = np.random.default_rng(0).normal(size=shape)
    values[0, 0] = np.nan
    runs = mde.Runs(np.eye(9), values, [1, 2, 3], time_unit="h", time_origin=origin)
    files.write_params(tmp_path / "p.csv", NAMES, runs.param_names, runs.params)
    files.write_outputs(tmp_path / "o.csv", runs, NAMES, values)
    again = mde.read_runs(tmp_path / "p.csv", tmp_path / "o.csv")
    assert_allclose(again.outputs, values, rtol=1e-11)
    assert_array_equal(again.times, runs.times)
    assert (again.time_origin is None) == (origin is None)
    assert not origin or pd.Timestamp(again.time_origin) == pd.Timestamp(origin)


def test_bands(tmp_path):
    runs, path = mde.Runs([[0], [1]], [[1, 2], [3, 4]], [0.5, 1]), tmp_path / "o.csv"
    files.write_outputs(path, runs, ["a", "b"], runs.outputs, bands={"upper": runs.outputs + 0.5})
    assert path.read_text() == "time,a,a_upper,b,b_upper\n0.5,1,1.5,3,3.5\n1,2,2.5,4,4.5\n"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    files.write_table(path, ["name", "value"], [["a", -1.5], ["b", None]])
    with pytest.raises(ValueError, match="1 cells"):
        files.write_table(path, ["name", "value"], [["c", 1], ["d"]])
    assert path.read_text() == "name,value\na,-1.5\nb,\n"
    assert list(tmp_path.iterdir()) == [path]


def test_csv_needs_no_heavy_import(tmp_path):
    PARAMS.to_csv(tmp_path / "p.csv")
    code = (
        "import sys; from mde_jax._files import read_params; read_params('p.csv');"
        "assert not {'pandas', 'python_calamine', 'xarray', 'cftime'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_parquet(tmp_path):
    tables = {"params": PARAMS, "outputs": OUTPUTS, "forcing": FORCING.to_frame(), "bounds": BOUNDS}
    for name, table in tables.items():
        table.to_parquet(tmp_path / name)
    check(mde.read_runs(**{name: tmp_path / name for name in tables}))
    OUTPUTS.tz_localize("Asia/Tokyo").to_parquet(tmp_path / "outputs")
    assert mde.read_runs(PARAMS, tmp_path / "outputs").time_origin == "2023-12-31T15:00:00+00:00"
    (tmp_path / "params").write_bytes((tmp_path / "params").read_bytes()[:200])
    with pytest.raises(ValueError, match="cut off"):
        files.read_params(tmp_path / "params")


def test_open_document_sheet(tmp_path):
    text = '<table:table-cell office:value-type="string"><text:p>k</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="2.5"/>'
    rows = "".join(f"<table:table-row>{cell}</table:table-row>" for cell in (text, number))
    with zipfile.ZipFile(tmp_path / "p.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="A">{rows}</table:table>')
    assert files.read_params(tmp_path / "p.ods", ["k"]).values == [[2.5]]


def test_a_stray_cell_far_away_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ900000"] = 1, 2
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(ValueError, match="past the limit"):
        files.read_params(tmp_path / "p.xlsx")


def test_categories_are_read_as_their_positions():
    table = {"soil": ["Sand", "clay"], "k": [3, 4]}
    found = files.read_labelled_params(table, None, files.Options(), {"soil": ("clay", "sand")})
    assert_array_equal(found[2], [[1, 3], [0, 4]])


def test_a_file_held_open_does_not_lose_the_result(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr("pathlib.Path.replace", refuse)
    monkeypatch.setattr("time.sleep", lambda _: None)
    for name in ("table.new.csv", "table.new1.csv"):
        with pytest.raises(PermissionError, match=f"The result is in {name}"):
            files.write_table(path, ["a"], [[name]])
        assert (tmp_path / name).read_text() == f"a\n{name}\n"
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 3
