"""FMUs under FMI 2 and 3, with their own solver and with CVODE, against a closed form."""

from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import psutil
import pytest
from campaigns import from_files
from fmus import level, write_tank
from lxml import etree
from numpy.testing import assert_allclose

from mde_jax._simulators import read_job_file, write_model

FMU = 'fmu = "tank.fmu"\n'
TIMES = np.arange(1.0, 7)
VERSIONS_AND_INTERFACES = pytest.mark.parametrize(
    ("version", "interface"),
    [(v, interface) for v in (2, 3) for interface in ("co-simulation", "model-exchange")],
)


@VERSIONS_AND_INTERFACES
def test_an_input_acts_on_its_own_step(tmp_path, version, interface):
    write_tank(tmp_path, version)
    campaign = from_files(tmp_path, f'{FMU}interface = "{interface}"\nvalues.dump = 4.5')
    inflows = np.array([0, 3, 0, 0, 1, 5.0])
    runs = campaign.run({"rate": [0.7], "pump.gain": [1.5]}, forcing=inflows)
    expected = level(TIMES, 0.7, 1.5, TIMES - 1, inflows, dump=4.5)
    assert_allclose(runs.times, TIMES)
    assert_allclose(runs.outputs[0].T, [expected, 1.5 * inflows], atol=2e-5)
    assert (runs.output_names, runs.output_units) == (("level", "fed"), ("m", "m/s"))
    assert (runs.forcing_names, runs.forcing_units) == (("inflow",), ("m/s",))
    assert not any(each.path.endswith("tank.so") for each in psutil.Process().memory_maps())
    assert not list(tmp_path.rglob("tank.so"))


@VERSIONS_AND_INTERFACES
def test_a_cut_off_keeps_its_part_and_an_error_does_not(tmp_path, version, interface):
    write_tank(tmp_path, version)
    campaign = from_files(tmp_path, f'{FMU}interface = "{interface}"\ntimes = {TIMES.tolist()}')
    # The level passes 3 at time 2.8. An FMU with its own solver notices at the end of that step.
    params = {"limit": [3, 1e9], "breaks": [1e9, 4], "status": [3, 2 if version == 2 else 3]}
    with pytest.warns(UserWarning, match="1 of 2 runs (failed|ended early)"):
        runs = campaign.run(params, ["full", "broken"])
    last = 3 if interface == "co-simulation" else 2
    expected = level(TIMES, 0.5, 2, [0], [1])
    expected[last:] = np.nan
    assert_allclose(runs.outputs[0, :, 0], expected, atol=2e-5)
    [failure] = campaign.failures()
    assert failure.run == "broken" and "The FMU failed" in failure.log


def test_names_units_and_a_clock_of_ones_own(tmp_path):
    write_tank(tmp_path, 3, {'startTime="0" stopTime="6"': 'startTime="60" stopTime="90"'})
    job = """
        time_unit = "min"
        times = [1.05, 1.1, 1.2]
        step = 0.005
        values = { open = true, level = 0 }
        parameters.gain = { variable = "pump.gain", range = [1, 3] }
        forcing.rain = { variable = "inflow" }
        [outputs]
        depth = { variable = "level", unit = "cm" }
        clock = {}
        longest = {}
    """
    campaign = from_files(tmp_path, FMU + job)
    # Its rows change between the results, and it counts from another moment than the FMU.
    rain = pd.DataFrame({"time (s)": [10, 14, 18], "rain (mm/s)": [1000, 0, 2000]})
    runs = campaign.run([[3]], forcing=rain)
    seconds = np.array([63.0, 66, 72])
    expected = 100 * level(seconds, 0.5, 3, [60, 64, 68], [1, 0, 2])
    assert_allclose(runs.outputs[0].T, [expected, seconds, [0.3] * 3])
    assert_allclose([runs.start, *runs.times, *runs.bounds[0]], [1, *seconds / 60, 1, 3])
    assert runs.output_units[0] == "cm"


def test_the_default_experiment_and_a_crash_of_the_binary(tmp_path):
    write_tank(tmp_path)
    campaign = from_files(tmp_path, FMU + 'outputs = ["level"]\nvalues.status = -1')
    with pytest.warns(UserWarning, match="killed by signal 6"):
        outputs = campaign.simulate({"breaks": [1e9, 2]})
    assert_allclose(outputs, [level(TIMES, 0.5, 2, [0], [1]), np.nan * TIMES])


def test_an_fmu_that_takes_only_equal_steps(tmp_path):
    write_tank(tmp_path, edits={'StepSize="true"': 'StepSize="false"'})
    job = FMU + 'outputs = ["longest"]\ntimes = [2.5, 5]\n'
    assert_allclose(from_files(tmp_path, job).simulate({"rate": [1]}), [[2.5 / 3] * 2])
    (tmp_path / "campaign").rename(tmp_path / "first")
    inflows = pd.DataFrame({"time": [0, 2.2, 4.4], "inflow": [1, 2, 3]})
    with pytest.raises(RuntimeError, match=r"only steps of 0.3 s.*at 2.2 s"):
        from_files(tmp_path, job).run({"rate": [1]}, forcing=inflows)


def test_the_calibrated_values_are_a_valid_parameter_set(tmp_path):
    write_tank(tmp_path)
    job = tmp_path / "job.toml"
    job.write_text(
        FMU + 'values.open = false\nparameters = { g.variable = "pump.gain", status = {} }'
    )
    assert read_job_file(job, None).job.uncalibrated() == {"g": 2, "status": 3}
    [path] = write_model(job, {"g": 1 / 3, "status": 2.0}, tmp_path / "best")
    schema = Path(fmpy.__file__).parent / "ssp/schema/SystemStructureParameterValues.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(tree := etree.parse(str(path)))
    values = {x.get("name"): x[0].get("value") for x in tree.iterfind(".//{*}Parameter")}
    assert values == {"open": "false", "pump.gain": repr(1 / 3), "status": "2"}


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ('parameters = ["rat"]', "no variable 'rat'. Did you mean 'rate'"),
        ('parameters = ["fed"]', "does not let 'fed' be set"),
        ("parameters.pump.gain = {}", "quotes round a name with a dot"),
        ("parameters.rate.range = [0, 1]", "allows 0.1 to 2"),
        ("values.rate = 1", "sets one variable of the FMU twice: 'rate'"),
        ('values.dump = "soon"', "cannot be 'soon'; give a number"),
        ('forcing = ["level"]', "no input. The FMU's are: inflow"),
        ('outputs.level.unit = "kg"', "cannot be converted to kg"),
        ("outputs = []", "there is no output"),
        ("start = 60", "set `start_time`"),
        ("step = 0", "above 0"),
    ],
)
def test_a_faulty_job(tmp_path, job, message):
    write_tank(tmp_path)
    with pytest.raises(ValueError, match=message):
        from_files(tmp_path, FMU + job).run({"rate": [1]})


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"extra": {"resources/../../../escaped": b""}}, "could lead out of its folder"),
        ({"extra": {"..\\escaped": b""}}, "could lead out of its folder"),
        ({"edits": {'Identifier="tank"': 'Identifier="../../tank"'}}, "no binary"),
        ({"edits": {f"binaries/{fmpy.platform}": "binaries/win32"}}, "only for win32"),
        ({"edits": {"modelDescription.xml": "tank/modelDescription.xml"}}, "at its top"),
        ({"edits": {"</ModelVariables>": ""}}, "description in .* is damaged"),
        ({"edits": {'stopTime="6"': ""}}, "names no stop time"),
    ],
)
def test_a_faulty_fmu(tmp_path, how, message):
    write_tank(tmp_path, **how)
    with pytest.raises(ValueError, match=message):
        from_files(tmp_path, FMU).run({"rate": [1]})
