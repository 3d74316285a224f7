import functools
import shutil
import subprocess
import sys
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from campaigns import from_files

import mde_jax as mde
from mde_jax._simulators import write_model
from mde_jax._simulators.jobs.describe import describe
from mde_jax._simulators.jobs.template import Template

TIMES = np.array([1.0, 2.0, 4.0])


def line(slope):
    return lambda params: params[0] + slope * TIMES


def test_a_closure_runs_and_a_change_of_its_data_is_noticed(tmp_path):
    runs = mde.Campaign(line(2), tmp_path, times=TIMES).run([[1], [3]])
    np.testing.assert_array_equal(runs.outputs, [[3, 5, 9], [5, 7, 11]])
    assert mde.Campaign(line(2), tmp_path, times=TIMES).pending() == []
    with pytest.raises(ValueError, match=r"job has changed.*function"):
        mde.Campaign(line(3), tmp_path, times=TIMES)


def test_keywords_own_grids_and_several_outputs(tmp_path):
    def simulator(steps, gain):
        times = np.linspace(1, 4, int(steps))
        return times, np.stack([gain * times, -times], axis=1)

    campaign = mde.Campaign(simulator, tmp_path, output_names=["up", "down"], progress=False)
    runs = campaign.run({"Gain": [2.0, 3.0], "steps": [4, 3]})
    assert runs.output_names == ("up", "down")
    np.testing.assert_allclose(runs.outputs[1].T, [[3, 6, 9, 12], [-1, -2, -3, -4]])
    np.testing.assert_allclose(mde.read_runs(*campaign.export()).outputs, runs.outputs)
    np.testing.assert_allclose(campaign.simulate([[2, 4]], [1.5]), [[[3, -1.5]]])


def test_a_function_that_raises_or_returns_the_wrong_shape(tmp_path):
    campaign = mde.Campaign(lambda params: np.ones(6 // int(params[0])), tmp_path, times=TIMES)
    with pytest.warns(UserWarning, match="2 of 3"):
        outputs = campaign.simulate([[0], [1], [2]])
    np.testing.assert_array_equal(outputs[:, 0], [np.nan, np.nan, 1])
    raised, misshapen = campaign.failures()
    assert "ZeroDivisionError" in raised.log
    assert "shape (6,) for 3 times" in misshapen.log


def test_a_script_gets_its_order_and_files_but_not_jax(tmp_path):
    script = """
import sys
def simulate(params):
    return [params[0] - params[1], float(open("data.txt").read()), "jax" in sys.modules]
"""
    job = """
function = "model.py:simulate"
parameters = ["a", "b"]
files = ["data.txt"]
times = { first = 1, last = 2, step = 0.5 }
"""
    runs = from_files(tmp_path, job, model_py=script, data_txt="7").run({"b": [1.0], "a": [5.0]})
    np.testing.assert_array_equal(runs.outputs, [[4, 7, 0]])
    np.testing.assert_array_equal(runs.times, [1, 1.5, 2])


def test_arguments_pass_through_no_shell_and_dates_count_from_the_start(tmp_path):
    script = """
import sys
assert sys.argv[1] == "$HOME; *"
open("out.csv", "w").write(f"date,a,b\\n2024-03-02,0,{sys.argv[2]}\\n2024-03-03,0,{sys.argv[3]}")
"""
    job = """
command = ["python", "model.py", "$HOME; *", "{{k}}", "{{K:.1f}}"]
output = "out.csv"
columns = ["b"]
start = 2024-03-01
time_unit = "h"
"""
    runs = from_files(tmp_path, job, model_py=script).run({"K": [2.26], "k": [1e-7]})
    np.testing.assert_array_equal(runs.outputs, [[1e-7, 2.3]])
    np.testing.assert_array_equal(runs.times, [24, 48])
    assert runs.time_origin == "2024-03-01T00:00:00"


def test_a_description_is_the_same_in_another_process(tmp_path):
    (tmp_path / "script.py").write_text("""
import logging, numpy as np
from mde_jax._simulators.jobs.describe import describe
RAIN, WORDS, LOG = np.arange(3.0), {"a", "b", "c"}, logging.getLogger()
class Model:
    def __call__(self, params):
        return RAIN, WORDS, LOG, np.exp(params), self
print(describe(Model()))
RAIN[1] = 5
print(describe(Model()))
""")
    first, second = (
        subprocess.check_output([sys.executable, tmp_path / "script.py"]).split() for _ in range(2)
    )
    assert first == second
    assert first[0] != first[1]
    assert describe(functools.partial(line, 1)) != describe(functools.partial(line, 2))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_template_keeps_every_other_byte(encoding):
    template = Template.from_bytes("t", "°C {x}\r\n{{ a }}|{{a:6.2f}}|{{a:d}}\r".encode(encoding))
    assert template.fill_bytes({"a": 2.75}) == "°C {x}\r\n2.75|  2.75|3\r".encode(encoding)


def test_an_empty_template_is_refused():
    with pytest.raises(ValueError, match="empty"):
        Template.from_bytes("t", b"")


def test_a_value_too_wide_for_its_field_is_refused():
    with pytest.raises(ValueError, match=r"t, line 2: 1234\.50 is too wide"):
        Template("t", "\n{{a:6.2f}}").fill({"a": 1234.5})


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ("", "exactly one of"),
        ('comand = ["python"]', "Did you mean `command`"),
        ("command = [python]", "not valid TOML.*line 1"),
        ('command = "python model.py"', "must be a list"),
        ('command = ["python"]', "`output` is missing"),
        ('command = ["python"]\noutput = "../out"', "relative path"),
        ('command = ["no-such-program"]\noutput = "o"', "nor on the PATH"),
        ('command = ["python", "{{a:x y}}"]\noutput = "o"', "no number format"),
        ('command = ["python"]\noutput = "o"\ntemplates = ["gone"]', "no file .*gone"),
        ('command = ["python"]\noutput = "o"\ntimeout = "1h"', "give a number"),
        ('command = ["python"]\noutput = "o"\ntimeout = 0', "positive"),
        ('command = ["python"]\noutput = "o"\ntimes = {first=1, last=2, step=0.3}', "whole number"),
        ('function = "model.simulate"', "a file and a name"),
    ],
)
def test_a_bad_job_file_says_why(tmp_path, job, message):
    with pytest.raises(ValueError, match=message):
        from_files(tmp_path, job)
    assert not (tmp_path / "campaign").exists()


def test_an_open_campaign_notices_that_its_functions_data_changed(tmp_path):
    settings = SimpleNamespace(slope=1)
    campaign = mde.Campaign(lambda p: p[0] + settings.slope * TIMES, tmp_path, times=TIMES)
    np.testing.assert_array_equal(campaign.simulate([[0]]), [TIMES])
    settings.slope = 2
    with pytest.raises(ValueError, match=r"job has changed.*function"):
        campaign.simulate([[0]])


def test_an_edit_of_an_imported_functions_module_is_noticed(tmp_path, monkeypatch):
    source = tmp_path / "edited_model.py"
    source.write_text("def simulate(params):\n    return [1, 2, 3]\n")
    monkeypatch.syspath_prepend(tmp_path)
    function = __import__("edited_model").simulate
    campaign = mde.Campaign(function, tmp_path / "runs", times=TIMES)
    source.write_text(source.read_text() + "simulate = None\n")
    with pytest.raises(ValueError, match=r"edited_model\.py changed"):
        campaign.simulate([[1]])


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


@pytest.mark.parametrize(
    "make",
    [
        Slotted,
        lambda k: date(2020, 1, k),
        lambda k: pd.DataFrame({f"column{k}": [1.0]}),
        lambda k: type("Model", (), {"_rate": k, "__module__": "__main__"}),
    ],
)
def test_data_of_every_shape_is_part_of_a_description(make, monkeypatch):
    monkeypatch.setattr(Slotted, "__module__", "__main__")
    assert describe(make(1)) == describe(make(1)) != describe(make(2))


ECHO = """
import sys
cells, soil, seed = open("in.txt").read().split()
assert sys.argv[1] == soil
open("out.csv", "w").write(f"time (h),y (m)\\n1,{int(cells)}\\n2,{len(soil)}\\n3,{int(seed)}")
"""
ECHO_JOB = """
command = ["python", "model.py", "{{soil}}"]
templates = { "in.txt" = "in.tpl" }
output = "out.csv"
levels.soil = ["clay", "gravel"]
"""


def test_whole_numbers_levels_and_seeds_reach_a_program(tmp_path):
    campaign = from_files(tmp_path, ECHO_JOB, model_py=ECHO, in_tpl="{{cells}} {{soil}} {{seed}}")
    (tmp_path / "sets.csv").write_text("run,soil,cells\na,gravel,3\nb,gravel,3\nc,clay,4\n")
    runs = campaign.run(tmp_path / "sets.csv")
    np.testing.assert_array_equal(runs.params, [[1, 3], [1, 3], [0, 4]])
    np.testing.assert_array_equal(runs.outputs[:, :2], [[3, 6], [3, 6], [4, 4]])
    assert len(set(runs.outputs[:, 2])) == 3
    assert (runs.time_unit, runs.output_units) == ("h", ("m",))

    shutil.rmtree(campaign.folder / "runs" / "00002")
    levels = {"soil": ("sand", "gravel", "clay")}
    again = mde.Campaign(tmp_path / "job.toml", campaign.folder, levels=levels).run()
    np.testing.assert_array_equal(again.outputs, runs.outputs)
    np.testing.assert_array_equal(again.params[:, 0], [1, 1, 2])
    for soil in ("peat", 0.5, 2):
        with pytest.raises(ValueError, match="give one of 'clay', 'gravel'"):
            campaign.add([[soil, 1]])
    with pytest.raises(ValueError, match="'gravel', which is not among `levels`"):
        mde.Campaign(tmp_path / "job.toml", campaign.folder, levels={"soil": ["clay"]}).run()


def test_a_text_column_that_a_template_uses_needs_no_levels(tmp_path):
    job = ECHO_JOB.partition("levels")[0]
    campaign = from_files(tmp_path, job, model_py=ECHO, in_tpl="{{cells}} {{soil}} 1")
    assert campaign.run({"soil": ["gravel"], "cells": [3]}).outputs.tolist() == [[3, 6, 1]]
    campaign.run({"soil": ["clay"], "cells": [4]})
    assert campaign.export()[0].read_text().split()[1:] == ["run001,gravel,3", "run002,clay,4"]
    runs = campaign.runs(bounds={"soil": ("sand", "clay", "gravel"), "cells": (1, 5, "integer")})
    assert runs.params.tolist() == [[2, 3], [1, 4]] and runs.scales == ("linear", "integer")
    assert campaign.simulate(np.array([[1.0, 4]]), like=runs).tolist() == [[4, 4, 1]]


def test_a_column_called_seed_is_a_parameter_like_any_other(tmp_path):
    campaign = from_files(tmp_path, ECHO_JOB, model_py=ECHO, in_tpl="1 {{soil}} {{seed}}")
    assert campaign.run({"soil": [0], "seed": [77]}).outputs[0, 2] == 77


def test_equal_rows_are_replicates_for_a_function_that_takes_a_seed(tmp_path):
    def simulator(params, seed):
        return [len(params[0]), params[1], seed]

    options = {"param_names": ["soil", "k"], "levels": {"soil": ["clay"]}}
    campaign = mde.Campaign(simulator, tmp_path, times=TIMES, **options)
    outputs = campaign.simulate([["clay", 2], [0, 2]])
    np.testing.assert_array_equal(outputs[:, :2], [[4, 2], [4, 2]])
    assert outputs[0, 2] != outputs[1, 2]
    np.testing.assert_array_equal(campaign.simulate([[0, 2], [0, 2]]), outputs)


def test_the_filled_templates_are_written_but_never_over_the_originals(tmp_path):
    job = f'files = ["data.txt"]\n{ECHO_JOB}'
    from_files(tmp_path, job, model_py="", data_txt="7", in_tpl="{{cells:3}} {{soil:>7}} {{x}}")
    write_model(tmp_path / "job.toml", {"soil": 1, "Cells": 12, "x": 0.25}, tmp_path / "best")
    assert (tmp_path / "best" / "in.txt").read_text() == " 12  gravel 0.25"
    assert (tmp_path / "best" / "data.txt").read_text() == "7"
    (tmp_path / "job.toml").write_text(job.replace('"in.txt"', '"in.tpl"'))
    with pytest.raises(ValueError, match="is the job's template"):
        write_model(tmp_path / "job.toml", {"soil": "clay", "cells": 1, "x": 1}, tmp_path)
