from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from campaigns import Simulator, from_files, table
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde

BUCKET = """
import numpy as np
def simulate(gain, forcing, times):
    return np.stack([gain * np.cumsum(forcing[:, 0]), times], axis=1)
"""
JOB = 'function = "model.py:simulate"\noutputs = ["level", "clock"]\ntime_unit = "h"\n'
TIMES = "times = { first = 1, last = 3, step = 1 }\n"


@pytest.fixture
def bucket(tmp_path):
    return from_files(tmp_path, JOB + TIMES, model_py=BUCKET)


def test_each_run_has_its_own_forcing_and_length(bucket):
    storms = [np.array([1.0, 2]), np.array([1.0, 0, 0, 4])]
    runs = bucket.run({"gain": [2, 2]}, forcing=storms, forcing_names=["rain"])
    assert_array_equal(runs.times, [1, 2, 3, 4])
    assert_array_equal(runs.outputs[..., 0], [[2, 6, nan, nan], [2, 2, 2, 10]])
    assert_array_equal(runs.forcing[..., 0], [[1, 2, 2, 2], [1, 0, 0, 4]])

    assert_array_equal(bucket.simulate([[2]], forcing=storms[0])[0, :, 0], [2, 6])
    assert bucket.counts() == (2, 0, 0)
    with pytest.raises(ValueError, match=r"'run001'.*another forcing"):
        bucket.run([[2]], ["run001"], forcing=storms[1])
    for again in (mde.Campaign(None, bucket.folder).runs(), mde.read_runs(*bucket.export())):
        assert_array_equal(again.outputs, runs.outputs)
        assert_array_equal(again.forcing, runs.forcing)
        assert (again.forcing_names, again.time_unit) == (("rain",), "h")


def test_long_runs_are_begun_first(bucket):
    begun = []

    class Noting(ThreadPoolExecutor):
        def submit(self, function, task):
            begun.append(len(task.inputs.forcing.values))
            return super().submit(function, task)

    with Noting(2) as pool:
        campaign = mde.Campaign(bucket.folder.parent / "job.toml", bucket.folder, executor=pool)
        campaign.run({"gain": [1, 1]}, forcing=[np.ones(2), np.ones(9)])
    assert begun == [9, 2]


def test_a_dated_long_table_is_put_on_the_jobs_steps(bucket):
    begins = {"b": "2020-07-01 10:00", "a": "2019-03-01"}
    rows = [
        (run, moment, rain)
        for (run, first), count in zip(begins.items(), (4, 6), strict=True)
        for rain, moment in enumerate(pd.date_range(first, periods=count, freq="30min"))
    ]
    params = pd.DataFrame({"run": ["a", "b"], "gain": [1, 10]})
    bucket.add(params, forcing=pd.DataFrame(rows, columns=["run", "time", "rain"]))
    runs = bucket.run(time_unit="min")
    assert_array_equal(runs.times, [60, 120, 180])
    assert_allclose(runs.outputs[..., 0], [[0.5, 3, 7.5], [5, 30, nan]])
    assert runs.time_origin is None
    assert bucket.run(params[1:]).time_origin == "2020-07-01T10:00:00"


def test_simulating_like_other_runs_takes_their_clock_and_names(bucket):
    like = mde.Runs(
        [[1.0]],
        np.zeros((1, 2, 2)),
        [660, 720],
        forcing=[[1.0], [2.0]],
        param_names=["Gain"],
        output_names=["clock", "level"],
        time_unit="min",
    )
    assert_allclose(bucket.simulate([[3]], like=like), [[[1, 3], [2, 9]]])
    longer = bucket.simulate([[3]], [690, 840], like=like, forcing=np.ones((4, 1)))
    assert_allclose(longer, [[[1.5, 4.5], [4, 12]]])
    found = bucket.simulate([[3]], pd.to_timedelta(["90min"]), forcing=[1, 2], output_names="level")
    assert_allclose(found, [[6]])
    assert bucket.counts().finished == 2


def test_a_program_gets_its_forcing_as_a_file_and_may_end_before_it(tmp_path):
    script = """
import sys
head, *rows = [line.split(",") for line in open("in/rain.csv").read().split()]
assert head == ["time", "rain", "pet"]
rows = [f"{int(t) + 10},{int(sys.argv[1]) * int(r) - int(e)}" for t, r, e in rows[:3]]
open("out.csv", "w").write("\\n".join(["time,net", *rows]))
"""
    job = 'command = ["python", "m.py", "{{k}}"]\noutput = "out.csv"\nforcing = "in/rain.csv"'
    campaign = from_files(tmp_path, job, m_py=script)
    lengths = {"short": 2, "whole": 3, "long": 5}
    rows = [f"{run},{10 * i},{i},1" for run, count in lengths.items() for i in range(count)]
    (tmp_path / "storms.csv").write_text("\n".join(["run,time,rain,pet", *rows]))
    with pytest.warns(UserWarning, match="long: stopped at time 30, before 50"):
        runs = campaign.run({"k": [2, 3, 4]}, list(lengths), forcing=tmp_path / "storms.csv")
    assert_array_equal(runs.outputs[:, :3], [[-1, 1, nan], [-1, 2, 5], [-1, 3, 7]])
    assert np.isnan(runs.outputs[:, 3:]).all() and runs.times[-1] == 50
    assert (runs.start, runs.forcing_names) == (0, ("rain", "pet"))
    swapped = pd.DataFrame({"time": [0, 10], "pet": [1, 1], "rain": [0, 1]})
    assert campaign.add([[2]], forcing=swapped) == ["short"]


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (None, "needs a forcing"),
        ([np.ones(2), np.ones(3), np.ones(4)], "one for each of the 2"),
        ([np.ones((2, 1)), np.ones((3, 2))], "same columns"),
        ([np.ones(2), np.array([1, 1, nan])], "run2.*row 2"),
    ],
)
def test_a_bad_forcing_runs_nothing(bucket, forcing, message):
    with pytest.raises(ValueError, match=message):
        bucket.run({"gain": [1, 2]}, forcing=forcing)
    assert not (bucket.folder / "runs").exists()


def test_a_job_that_takes_no_forcing_never_pretends_to(tmp_path):
    campaign = Simulator(tmp_path).campaign()
    runs = campaign.run(table("good"), forcing=pd.DataFrame({"time": [0, 3], "rain": [1, 5]}))
    assert_array_equal(
        campaign.simulate(runs.params, like=runs, forcing=runs.forcing), runs.outputs
    )
    with pytest.raises(ValueError, match="takes no forcing"):
        campaign.simulate(runs.params, like=runs, forcing=2 * runs.forcing)
    with pytest.warns(UserWarning, match="no run is given"):
        campaign.run(forcing=pd.DataFrame({"run": "run001", "time": [0, 3], "rain": [1, 5]}))
    with pytest.raises(ValueError, match="last from 1 to 6, but the emulator's from 1 to 9"):
        campaign.simulate(runs.params, [1, 9], like=runs)
