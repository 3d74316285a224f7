"""Studies on the real SWMM engine. The measurements are one continuous run of the true model."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import Report, call, rows_of, without_figures
from numpy.testing import assert_allclose
from yard import JOB, SEWAGE, START, dated, engine, model, rain

import mde_jax as mde

pytest.importorskip("swmm.toolkit")

EXAMPLE = Path(__file__).parents[2] / "examples" / "sewer"
STUDY = 'job = "job.toml"\nforcing = "rain.csv"\nmeasured = "flow.csv"\n'
RAIN, RIGHT = rain(6), pytest.approx(1.2, abs=0.005)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bare(monkeypatch):
    """Without the figures, and without the emulator that a local search leaves behind."""
    without_figures(monkeypatch)
    monkeypatch.setattr("mde_jax._study.routes.base.Study.fit", lambda *_: None)


def prepare(values=RAIN, extra=SEWAGE, more="", text=None):
    Path("yard.inp").write_text(text or model(values, extra))
    Path("job.toml").write_text(JOB)
    Path("study.toml").write_text(STUDY + more)
    dated({"rain (mm)": values / 3}).to_csv("rain.csv")
    flow = engine(model(values, extra, paved=60))
    dated({"Creek (m3/h)": 3.6 * flow}, 1).to_csv("flow.csv")
    return flow


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new, 1))


def best():
    return float(rows_of("study-results/calibrated.csv")[0]["paved"])


def made():
    return len(list(Path().glob("study-results/runs-*/runs/*")))


@pytest.mark.slow
def test_the_example_with_three_factors():
    shutil.copytree(EXAMPLE, ".", dirs_exist_ok=True)
    for name in ("rain.csv", "gauges.csv"):  # its first eleven days
        Path(name).write_text("".join(Path(name).read_text().splitlines(True)[: 11 * 96 + 1]))
    known = "width = 0.7, n_impervious = 1.1, n_pervious = 1.3, storage_impervious = 1.4"
    known += ", storage_pervious = 0.8, conductivity = 0.6, n_conduit = 1.1"
    edit("study.toml", "[calibrate]", f"[calibrate]\nfix = {{ {known} }}")
    said = call("study study.toml -q").stdout
    assert "Verdict: this calibration can be trusted." in said
    found = pd.read_csv("study-results/parameters.csv", index_col=0)
    free = found.loc[["imperviousness", "sewer_inflow", "dry_weather_flow"]]
    assert (abs(free["best"] - [1.15, 1.4, 0.9]) < 3 * free["std"]).all() and free[
        "std"
    ].max() < 0.05
    [(before, after)] = re.findall(r"\(held back\): Trunk (\S+) before, (\S+) after", said)
    assert float(before) < 0.98 < float(after)

    report = Report("study-results/calibration.html")
    texts = [text for text in report.texts if text.strip()]
    assert texts[texts.index("Calibration of model.inp", 2) + 1].startswith("Verdict")
    depth = pd.read_csv("rain.csv")["North (mm)"][:400].sum()
    wanted = {before, after, f"{depth:.1f}", "2024-05-07T12:00:00", "flow routing", "10 to 70"}
    assert wanted <= set(texts) and {"volume of Trunk (m³)", "the whole record: Tank"} <= set(
        report.drawn
    )
    emulator = mde.load("study-results/model.mde")
    assert (
        emulator.runs.output_names == ("Trunk", "Tank")
        and "sewer_inflow" in emulator.runs.param_names
    )
    assert not re.findall(r"(?m)^\[[246]/6\] \w+$", call("study study.toml -q").stdout)


def test_windows_save_time_and_give_what_the_continuous_run_does(bare, monkeypatch):
    """The first storm fills the depression storage for good, and no window holds that."""
    # More than the usual error is let through, so that only its correction gives the right value.
    monkeypatch.setattr("mde_jax._study.routes.sequential._LEAD_IN_ERROR", 0.2)
    flow = prepare(
        rain(24, storms=(1.55, 9.3, 17.8)), more="[events]\nheld_back = 0\nlength = '8h'"
    )
    said = call("study -q").stdout
    assert "are 17% of the record" in said and best() == RIGHT
    sets, effort = re.search(r"for (\d+) parameter sets.*as long as (\S+) runs", said).groups()
    assert float(effort) < 0.75 * int(sets)
    assert_allclose(
        engine(Path("study-results/calibrated-as-run.inp")), flow, atol=0.005 * flow.max()
    )


def test_a_past_that_no_lead_in_holds_is_simulated_whole(bare):
    extra = "[SUBAREAS]\nYard 0.014 0.2 9 6 0 OUTLET\n"
    prepare(rain(24, storms=(1.55, 9.3, 17.8)), extra, "[events]\nheld_back = 0\nlength = '8h'")
    said = call("study -q").stdout
    assert "which is too much" in said and "of the record." not in said and best() == RIGHT


def test_a_model_of_other_dates_that_reports_hourly_and_writes_a_hot_start(bare):
    text = model(
        RAIN[:72], f'{SEWAGE}[FILES]\nSAVE HOTSTART "hot/end.hsf"\n', start=START.replace(2019)
    )
    flow = prepare(text=text.replace("REPORT_STEP 00:20:00", "REPORT_STEP 01:00:00"))
    Path("hot").mkdir()
    Path("hot/end.hsf").write_text("the user's")
    call("study -q")
    assert best() == RIGHT
    assert len(engine(Path("study-results/calibrated.inp"))) == 24
    assert_allclose(
        engine(Path("study-results/calibrated-as-run.inp")), flow, atol=0.005 * flow.max()
    )
    assert Path("hot/end.hsf").read_text() == "the user's"


def test_the_model_keeps_its_own_rain_until_the_record_begins(bare):
    prepare()
    for name in ("rain.csv", "flow.csv"):
        pd.read_csv(name)[3 * 72 :].to_csv(name, index=False)
    assert "as one run, 2023-03-06 to" in call("study -q").stdout and best() == RIGHT


def test_the_models_own_gauges_in_another_order_and_unit(bare):
    second = "[RAINGAGES]\nPole INTENSITY 0:20 1 TIMESERIES Other\n[TIMESERIES]\nOther 20:00 9\n"
    second += (
        "[SUBCATCHMENTS]\nRoof Pole Gully 1 100 50 1 0\n[SUBAREAS]\nRoof 0.01 0.1 0 0 0 OUTLET\n"
    )
    prepare(extra=second)
    edit("study.toml", "rain.csv", "yard.inp")
    edit("job.toml", "range", 'rows = ["Yard"], range')
    with Path("job.toml").open("a") as job:
        job.write('[forcing]\nb = { gauge = "Pole", unit = "in/h" }\na = { gauge = "Mast" }\n')
    call("study -q")
    assert best() == RIGHT


def test_a_gap_in_the_rain_between_storms_stops_nothing(bare):
    prepare()
    table = pd.read_csv("rain.csv")
    table.loc[10:12, "rain (mm)"] = np.nan
    table.to_csv("rain.csv", index=False)
    assert "no value from 2023-03-06T03:20:00" in call("study -q").stderr and best() == RIGHT
    edit("study.toml", STUDY, f"{STUDY}[[event]]\nstart = 2023-03-06T01:00:00\nend = 2023-03-08")
    assert "in the event 'event1'. Fill it in" in call("study -q", 1).stderr


def test_a_logger_on_summer_time_is_named_and_criteria_are_the_users(bare):
    flow = prepare(more="[accept]\nnse = 0.9\n[refine]\nbudget = 3")
    dated({"Creek (L/s)": flow}, 4).to_csv("flow.csv")
    result = call("study -q")
    assert "Warning: The measurements of 'Creek' are 60 min late" in result.stderr
    assert "cannot be trusted" in result.stdout and "an NSE of 0.9 or more" in result.stdout


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("flow.csv", "Creek (m3/h)", "Creek (m)", "cannot be converted to L/s"),
        ("rain.csv", "rain (mm)", "rain (L/s)", "cannot be converted to mm/h"),
        ("job.toml", "Creek = {", 'a = { link = "Drain" }\nb = {', "but the outputs are 'a', 'b'"),
        ("flow.csv", "2023-", "2021-", "were measured from 2021-03-06"),
        ("study.toml", STUDY, f"{STUDY}[accept]\npeak = [0.1, 0.2]", "shares below and above"),
        (
            "study.toml",
            STUDY,
            f"{STUDY}[calibrate]\nfix = {{ paved = 1 }}",
            "Every parameter is fixed",
        ),
    ],
)
def test_a_mistake_is_named_before_any_run(name, old, new, message):
    prepare()
    Path(name).write_text(Path(name).read_text().replace(old, new))
    assert message in call("study -q", 1).stderr and not made()


@pytest.mark.slow
def test_the_search_on_an_emulator_has_the_calendar_too(monkeypatch):
    without_figures(monkeypatch)
    monkeypatch.setattr(
        "mde_jax._study.routes.base.validate_emulator", lambda *given: given[2].touch()
    )
    more = "[design]\nruns = 6\n[fit]\nquick = true\n[refine]\nbudget = 2\n"
    more += "[calibrate]\nobjective = 'kge'\nstarts = 1\n[events]\nheld_back = 1"
    values = rain(3, storms=(0.55, 1.9))
    prepare(values, more=more, text=model(values, SEWAGE, start=START.replace(2019, hour=5)))
    said = call("study -q").stdout
    assert best() == RIGHT and made() == 8
    assert re.search(r"\(held back\): Creek 0\.9\d+ before, 1\.0000 after", said)


def test_without_measurements_the_storms_keep_their_dates(monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("mde_jax._study.routes.base.Study.fit", stop)
    prepare(more="[design]\nruns = 2\n[events]\nlength = '4h'")
    edit("study.toml", "measured", "# measured")
    edit("job.toml", "[parameters]", "probe = false\n[parameters]")
    assert "the same command resumes" in call("study -q", 130).stderr
    runs = mde.read_runs("study-results/params.csv", "study-results/outputs.csv")
    assert runs.forcing_names == ("rain", "hour_of_day_cos", "hour_of_day_sin")
    assert sorted(runs.outputs[:, 1].round(1)) == [2.4, 12.8]  # the sewage at 6:40 and at 12:40
