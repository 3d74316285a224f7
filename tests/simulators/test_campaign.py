import numpy as np
import pytest
from campaigns import TIMES, Simulator, assert_gains, table

import mde_jax as mde


@pytest.fixture
def simulator(tmp_path):
    return Simulator(tmp_path)


def test_failures_are_recorded_and_retried_only_on_request(simulator):
    params = table("good", "crash", "silent", "half", "nan", "killed", "garbage", "good")
    campaign = simulator.campaign()
    with pytest.warns(UserWarning) as said:
        runs = campaign.run(params)
    assert "5 of 8 runs failed" in str(said[0].message)
    assert "run004: stopped at time 3, before 6" in str(said[1].message)
    expected = [TIMES, np.where(TIMES > 3, np.nan, 4 * TIMES), 8 * TIMES]
    np.testing.assert_array_equal(runs.outputs, expected)
    crash, silent, nan, killed, garbage = campaign.failures()
    assert runs.failed_params[:, runs.param_names.index("gain")].tolist() == [2, 3, 5, 6, 7]
    assert (crash.run, crash.reason) == ("run002", "exited with code 1")
    assert crash.log.split("\n")[:2] == ["running crash", "the solver diverged"]
    assert silent.reason == "wrote no out.csv"
    assert nan.reason == "gave NaN for 'level' at time 4"
    assert "signal 9" in killed.reason
    assert "out.csv" in garbage.reason

    simulator.mend()
    with pytest.warns(UserWarning):
        np.testing.assert_array_equal(simulator.campaign().run(params).outputs, expected)
    assert len(simulator.notes("started")) == 8
    assert_gains(campaign.run(retry=True), *range(1, 9))
    assert simulator.notes("started") == sorted([*range(1, 9), *range(2, 8)])
    assert campaign.failures() == []


def test_tables_go_by_name_and_export_reads_back(simulator, tmp_path):
    (tmp_path / "a.csv").write_text("run;Mode;Gain\n../up;0;1,5\n=b;0;2\n")
    (tmp_path / "b.csv").write_text("run,gain,mode\n=b,2,0\nc,3,0\n")
    (tmp_path / "rain.csv").write_text("time,rain\n0,1\n3,5\n")
    campaign = simulator.campaign()
    assert_gains(campaign.run(tmp_path / "a.csv"), 1.5, 2)
    assert campaign.add(tmp_path / "b.csv") == ["=b", "c"]
    assert campaign.pending() == ["c"]
    runs = campaign.run(forcing=tmp_path / "rain.csv")
    assert simulator.notes("started") == [1.5, 2, 3]
    np.testing.assert_array_equal(runs.forcing[:, 0], [1, 1, 1, 5, 5, 5])
    again = mde.read_runs(*campaign.export())
    assert_gains(again, 1.5, 2, 3)
    assert again.run_names == runs.run_names == ("../up", "=b", "c")


def test_simulate_interpolates_marks_failures_and_repeats_nothing(simulator):
    params = [*table("good", "crash", "half"), [1, 0]]
    for _ in range(2):
        with pytest.warns(UserWarning, match="1 of 4 runs (failed|ended early)"):
            outputs = simulator.campaign().simulate(params, [1.5, 6])
        np.testing.assert_array_equal(outputs, [[1.5, 6], [np.nan] * 2, [4.5, np.nan], [1.5, 6]])
    assert simulator.notes("started") == [1, 2, 3]


def test_a_lone_short_run_is_judged_against_the_times(simulator):
    with pytest.warns(UserWarning, match="stopped at time 3, before 6"):
        runs = simulator.campaign(times=TIMES).run(table("half"))
    np.testing.assert_array_equal(runs.outputs, [[1, 2, 3, np.nan, np.nan, np.nan]])
    with pytest.raises(RuntimeError, match="stopped at time 3, before 6"):
        simulator.campaign(times=TIMES[3:]).run(table("half"))


@pytest.mark.parametrize(
    ("file", "addition", "named"),
    [
        ("model.py", "pass\n", "file model.py"),
        ("input.txt", " ", "template input.txt"),
        ("job.toml", 'columns = ["level"]\n', "output"),
    ],
)
def test_a_changed_job_is_noticed(simulator, file, addition, named):
    simulator.campaign().run(table("good"))
    with (simulator.root / file).open("a") as text:
        text.write(addition)
    with pytest.raises(ValueError, match=f"job has changed.*{named}"):
        simulator.campaign()
    simulator.campaign(accept_changes=True).run()
    assert_gains(simulator.campaign().run(), 1)
    assert simulator.notes("started") == [1]


def test_changed_values_are_noticed_but_comments_and_time_outs_are_no_change(simulator):
    simulator.campaign().run([[1, 0]], ["a"])
    simulator.job.write_text(f"# remark\ntimeout = 500\n{simulator.job.read_text()}")
    with pytest.raises(ValueError, match=r"'a'.*gain = 1.0.*says 1.001"):
        simulator.campaign().run([[5, 0], [1.001, 0]], ["b", "a"])
    assert_gains(simulator.campaign().run(), 1)


def test_a_script_edited_while_the_campaign_is_open_stops_it(simulator):
    campaign = simulator.campaign()
    (simulator.root / "model.py").write_text("pass")
    with pytest.raises(ValueError, match=r"model\.py changed"):
        campaign.run(table("good"))


def test_a_job_or_a_run_without_a_result_can_be_mended_in_place(simulator):
    good = simulator.job.read_text()
    simulator.job.write_text(good.replace("out.csv", "typo.csv"))
    with pytest.raises(RuntimeError, match=r"wrote no typo\.csv"):
        simulator.campaign().run(table("good", "crash"))
    simulator.job.write_text(good)
    with pytest.warns(UserWarning):
        assert_gains(simulator.campaign().run(), 1)
    assert_gains(simulator.campaign().run([[7, 0]], ["run002"]), 7)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"gain": [1.0]}, "needs the parameter 'mode'"),
        ({"gain": [1.0], "mode": [0], "other": [0]}, "does not use 'other'"),
        ([[1, 2, 3]], "3 columns"),
        ([1, 2], "shape"),
        ([[np.nan, 0]], "parameter 'gain'"),
    ],
)
def test_bad_parameters_run_nothing(simulator, params, message):
    with pytest.raises(ValueError, match=message):
        simulator.campaign().run(params)
    assert simulator.notes("started") == []
