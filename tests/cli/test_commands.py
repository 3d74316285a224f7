import errno
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import Report, call, rows_of
from reservoir import BOUNDS, RAIN, TIMES, simulate

import mde_jax as mde
from mde_jax._cli import main
from mde_jax._files import write_outputs, write_params

NAMES = ("$\\rate$", "_<b>gain</b>")
OUTPUTS = ("=flow $x^$", "<script>水位</script>")
RUNS = ("<i>$a$", "b", "c")
PARAMS = np.array([[0.3, 1.0], [0.5, 1.7], [0.4, 0.6]])


def two_outputs(params):
    return np.stack([simulate(params), simulate(params).cumsum(axis=1)], axis=2)


@cache
def emulator():
    """With dates, two outputs and awkward names; its prior is of arrays, so a file can hold it."""
    params = mde.design(BOUNDS, 8)
    names = {"param_names": NAMES, "output_names": OUTPUTS, "forcing_names": ["rain"]}
    clock = {"time_unit": "d", "time_origin": "2024-02-20T00:00:00"}
    runs = mde.Runs(
        params, two_outputs(params), TIMES, forcing=RAIN, bounds=BOUNDS, **names | clock
    )
    return mde.condition(runs, mde.LinearPrior(-np.eye(2), [0, 0], np.eye(2), [1, 1]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bounds.csv").write_text("name;lower;upper\nrate;0,2;0,6\ngain;0,5;2\n")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "model.mde"
    mde.save(emulator(), path)
    return path.read_bytes()


@pytest.fixture
def model(folder, stored):
    Path("model.mde").write_bytes(stored)
    write_params("new.csv", RUNS, NAMES[::-1], PARAMS[:, ::-1])


@pytest.mark.parametrize("name", main.commands)
def test_each_example_uses_real_options(name):
    example = call(f"{name} --help").output.split("Example:")[1].split("Options:")[0]
    flags = {flag for each in main.commands[name].params for flag in each.opts}
    assert f"mde-jax {name}" in example and set(re.findall(r" (--?[a-z-]+)", example)) <= flags


def test_design_fills_the_bounds():
    call("design --bounds bounds.csv -n 5 --seed 3 -o params.csv")
    rows = rows_of("params.csv")
    found = [[float(row["rate"]), float(row["gain"])] for row in rows]
    np.testing.assert_array_equal(found, mde.design(BOUNDS, 5, seed=3))


def test_design_with_scales_categories_and_replicates():
    Path("bounds.csv").write_text(
        "name,lower,upper,scale,levels\nk,1e-4,1,log,\ncells,1,4,integer,\nsoil,,,,clay|sand\n"
    )
    call("design --bounds bounds.csv -n 4 --replicates 2 -o params.csv")
    rows = rows_of("params.csv")
    assert [row.pop("run") for row in rows][:3] == ["run1-1", "run1-2", "run2-1"]
    assert rows[::2] == rows[1::2]
    assert sorted(np.floor(np.log10(float(row["k"]))) for row in rows[::2]) == [-4, -3, -2, -1]
    assert sorted(row["cells"] for row in rows[::2]) == ["1", "2", "3", "4"]
    assert sorted(row["soil"] for row in rows[::2]) == ["clay", "clay", "sand", "sand"]


@pytest.mark.parametrize(
    ("flags", "limits", "keep"),
    [
        ("--limits -1,", (-1, None), False),
        ("--limits a=0,1 --limits b=,5 --keep all", {"a": (0, 1), "b": (None, 5)}, True),
        ("--keep b,c", None, ["b", "c"]),
    ],
)
def test_fit_hands_on_limits_and_runs_to_keep(model, monkeypatch, flags, limits, keep):
    asked = {}
    monkeypatch.setattr("mde_jax._fitting.fit", lambda _, **x: asked.update(x) or emulator())
    write_outputs("outputs.csv", emulator().runs, RUNS, two_outputs(PARAMS))
    call(f"fit --params new.csv --outputs outputs.csv -o out.mde {flags}")
    assert (asked["limits"], asked["keep"]) == (limits, keep)


@pytest.mark.parametrize("name", ["out.nc", "out.parquet"])
def test_predict_writes_arrays(model, name):
    call(f"predict model.mde --params new.csv -o {name} -q")
    found = mde.read_runs("new.csv", name)
    assert (found.output_names, found.time_origin) == (OUTPUTS, emulator().runs.time_origin)
    np.testing.assert_allclose(found.outputs, mde.emulate(emulator(), PARAMS), atol=1e-9)


def test_info_gives_each_range_once(model):
    described = call("info model.mde").stdout
    assert [len(re.findall(f"{re.escape(x)}:? [0-9.]+ to ", described)) for x in NAMES] == [1, 1]


def test_predict_writes_bands_and_dates(model):
    assert call("predict model.mde --params new.csv -o out.csv --bands --level 0.8 -q").stderr == ""
    rows = rows_of("out.csv")
    mean, std = mde.emulate(emulator(), PARAMS, std=True)
    for suffix, reach in (("", 0), ("_lower", -1.281551565545), ("_upper", 1.281551565545)):
        found = [float(row[f"'{OUTPUTS[0]}{suffix}"]) for row in rows]
        np.testing.assert_allclose(found, (mean + reach * std)[..., 0].ravel(), atol=1e-9)
    assert (rows[29]["run"], rows[29]["time"]) == ("b", "2024-03-01")


def test_predict_warns_outside_the_design_and_moves_in_time(model):
    write_params("new.csv", RUNS, NAMES, PARAMS * [1, 2])
    result = call("predict model.mde --params new.csv -o out.csv --bands --start 2030-01-01 -q")
    [warning] = result.stderr.splitlines()
    assert warning.startswith("Warning: '_<b>gain</b>' is outside the design (0.5 to 2) in 1 of 3")
    assert rows_of("out.csv")[0]["time"] == "2030-01-02"


def test_the_validation_report_keeps_names_as_text(model):
    write_outputs("test.csv", emulator().runs, RUNS, two_outputs(PARAMS))
    result = call("validate model.mde --params new.csv --outputs test.csv --table scores.csv -q")
    errors = mde.emulate(emulator(), PARAMS, std=True)[0] - two_outputs(PARAMS)
    found = [float(row["rmse"]) for row in rows_of("scores.csv")]
    np.testing.assert_allclose(found, np.sqrt((errors**2).mean(axis=1)).ravel(), rtol=1e-7)
    report = Report("validation.html")
    assert result.stderr == "" and not report.tags & {"script", "b", "i"}
    assert {*OUTPUTS, *RUNS} <= set(report.texts) and set(OUTPUTS) <= set(report.drawn)


def test_sensitivity_with_a_fixed_parameter(model):
    call(f"sensitivity model.mde --fix {NAMES[0]}=0.3 --samples 256 --table indices.csv")
    rows = [row for row in rows_of("indices.csv") if row["output"] == OUTPUTS[1]]
    totals = [float(row["total"]) for row in rows if row["of"] == "volume"]
    np.testing.assert_allclose(totals, [0, 1], atol=0.02)
    dry = {(row["varies"], row["total"]) for row in rows if row["time"] == "2024-02-22"}
    assert dry == {("False", "")}
    assert set(NAMES) <= set(Report("sensitivity.html").drawn)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("predict model.mde --params new.csv -o new.csv", 1, "would overwrite '--params'"),
        ("predict model.mde --params new.csv -o no/out.csv", 1, "create the folder no first"),
        ("predict model.mde --params new.csv -o out.xlsx", 1, "Name it .csv"),
        ("predict model.mde --params bounds.csv -o out.csv", 1, "has no parameter"),
        ("predict new.csv --params new.csv -o out.csv", 1, "not an emulator"),
        ("predict model.mde --params new.csv -o o.csv --encoding x", 1, "--encoding is 'x'"),
        ("predict model.mde --params absent.csv -o out.csv", 2, "does not exist"),
        ("fit --params new.csv --outputs absent.csv -o out.mde", 1, "No such file for --outputs"),
        ("fit --params new.csv --outputs absent.csv -o no/out.mde", 1, "create the folder"),
        ("fit --params new.csv", 2, "Missing '--outputs', '-o' / '--out'."),
        ("validate model.mde --params new.csv", 2, "both --params and --outputs"),
        ("sensitivity model.mde --fix depth=1", 1, "no parameter 'depth'"),
        ("calibrate model.mde --measured new.csv --budget 3", 2, "--budget needs --job"),
        ("calibrate model.mde --measured new.csv --objective nse --posterior", 2, "likelihood"),
        ("calibrate model.mde --measured new.csv --power 2", 1, "--power is 2.0"),
        ("calibrate model.mde", 2, "Missing option '--measured'"),
        ("calibrate model.mde --measured new.csv --table new.csv", 1, "would overwrite"),
        ("calibrate model.mde --measured new.csv --hold-back 1 2", 2, "needs --event"),
        ("calibrate model.mde --measured new.csv --measured-as sum", 2, "instant, mean, total"),
        ("history-match model.mde --measured new.csv --error big", 2, "give a number"),
        ("fit --params new.csv --outputs new.csv -o o.mde --limits 1", 2, "LOWER,UPPER"),
        ("design -o out.csv", 2, "either --bounds or --emulator"),
        ("design --emulator model.mde -o out.csv", 2, "needs --forcing"),
        ("init new.csv", 1, "Give a SWMM input file"),
        ("study new.csv", 1, "not valid TOML"),
        ("demo -o demo.txt", 1, "end its name with .png"),
    ],
)
def test_errors_take_one_line_and_change_nothing(model, line, status, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    lines = call(f"{line} -q", status).stderr.splitlines()
    assert lines[-1].startswith("Error: ") and message in lines[-1]
    assert status == 2 or len(lines) == 1
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "Error: No space left on device"),
    ],
)
def test_a_write_that_is_cut_short_keeps_the_old_file(monkeypatch, fault, status, message):
    def fail(_):
        raise fault

    Path("params.csv").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    assert call("design --bounds bounds.csv -o params.csv", status).stderr.strip() == message
    assert Path("params.csv").read_text() == "old" and len(list(Path().iterdir())) == 2


def write_job(settings=""):
    Path("model.py").write_text(
        "import sys\nrate = float(sys.argv[1])\nassert rate < 1, 'too fast'\n"
        "rows = [f'{t},{rate * t},{-t}' for t in range(12, 60, 12)]\n"
        "open('out.csv', 'w').write('\\n'.join(['time,a,b', *rows]))\n"
    )
    command = 'command = ["python", "model.py", "{{rate}}"]\noutput = "out.csv"\n'
    Path("job.toml").write_text(command + settings)


def test_run_keeps_the_good_runs_and_reports_the_rest():
    write_job('columns = ["a"]')
    Path("params.csv").write_text("run;rate\nslow;0,5\nfast;1,5\n")
    result = call("run job.toml --params params.csv -o outputs.csv --params-out good.csv -q", 3)
    assert "1 of 2 runs failed" in result.stderr
    assert "good.csv leaves out the parameters of 1 failed run" in result.stderr
    with pytest.warns(UserWarning) as caught:
        mde.Campaign(None, "campaign").export()
    assert "params.csv leaves out the parameters of 1 failed run" in str(caught[-1].message)
    lines = Path("outputs.csv").read_text().splitlines()
    assert lines[:3] == ["time \\ a,slow", "12,6", "24,12"]
    described = call("info campaign").stdout
    assert "1 runs done, 1 failed, 0 to do" in described and "too fast" in described
    Path("model.py").write_text("")
    assert "--accept-changes" in call("run job.toml -o outputs.csv -q", 1).stderr


def test_a_fresh_process_predicts_in_float64_with_few_imports(model):
    line = "-X importtime -m mde_jax predict model.mde --params new.csv -o out.csv"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "jax" in imported and not imported & {"pandas", "matplotlib", "optax", "scipy"}
    found = [float(row[OUTPUTS[1]]) for row in rows_of("out.csv")]
    expected = mde.emulate(emulator(), PARAMS, std=True)[0][..., 1]
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-9)
