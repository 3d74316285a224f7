import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mde_jax as mde
from mde_jax._files import read_forcing, read_measured
from mde_jax._runs import as_forcing, conversion, place_measured

RUNS = mde.Runs(
    [[1.0]],
    np.ones((1, 4, 2)),
    [30, 60, 90, 120],
    forcing=np.ones((4, 1)),
    time_unit="min",
    output_names=["flow", "level"],
    output_units=["L/s", "m"],
    forcing_names=["rain"],
    forcing_units=["mm/h"],
)


@pytest.mark.parametrize(
    ("theirs", "ours", "expected"),
    [
        ("m³/s", "L/s", 2000),
        ("cfs", "m3 s-1", 2 * 0.3048**3),
        ("MGD", "l/sec", 2 * 3.785411784e6 / 86400),
        ("ML/D", "m^3/h", 2000 / 24),
        ("IN/HR", "mm/h", 50.8),
        ("mm/15 min", "mm/h", 8),
        ("kg m-2 s-1", "mm/d", 172800),
        ("C", "°F", 35.6),
        ("MG/L", "ug/L", 2000),
    ],
)
def test_two_of_a_unit_in_another(theirs, ours, expected):
    assert conversion(theirs, ours, "rain", "")(2.0) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("theirs", "ours"), [("m", "L/s"), ("m", "m/s"), ("m3", "L/s")])
def test_a_wrong_dimension_is_an_error(theirs, ours):
    with pytest.raises(ValueError, match=f"'x' in {theirs}, which cannot be converted to {ours}"):
        conversion(theirs, ours, "x", "The file", seconds=60)


@pytest.mark.parametrize("unit", ["mAOD", "9**9**9**9", "1/0"])
def test_what_is_no_unit_is_left_with_a_warning(unit):
    with pytest.warns(UserWarning, match="nothing is converted"):
        assert conversion(unit, "m", "x", "")(2.0) == 2


@pytest.mark.parametrize("is_file", [False, True])
def test_measurements_and_totals(tmp_path, is_file):
    table = pd.DataFrame({"time": [30, 60], "flow (m3)": [18.0, 9], "level (ft)": [10.0, 5]})
    table.to_csv(path := tmp_path / "gauges.csv", index=False)

    def read(**kinds):
        found = (
            read_measured(path, RUNS, **kinds) if is_file else place_measured(RUNS, table, **kinds)
        )
        return found.values

    # A total is the output times the minutes: 18 m3 in half an hour are 10 L/s.
    assert_allclose(read(kinds=["total", "instant"]), [[300, 3.048], [150, 1.524]])
    with pytest.raises(ValueError, match="For totals, set `measured_as`"):
        read()


@pytest.mark.filterwarnings("ignore:.*has steps of")
@pytest.mark.parametrize("heading", ["rain (in)", "rain\uff08in\uff09"])
def test_rain_as_a_depth_in_each_row(tmp_path, heading):
    table = pd.DataFrame(
        {"time (min)": 10 * np.arange(12), heading: np.repeat([0.1, 0, 0.2, 0], 3)}
    )
    table.to_csv(path := tmp_path / "rain.csv", index=False)
    expected = 6 * 25.4 * np.array([[0.1], [0], [0.2], [0]])
    assert_allclose(as_forcing(RUNS, table), expected)
    assert_allclose(read_forcing(path, RUNS).period.forcing, expected)


def test_read_runs_converts_between_files_and_adds_depths_up(tmp_path):
    (tmp_path / "a.csv").write_text("time (h),flow (L/s)\n1,5\n2,6\n")
    (tmp_path / "b.csv").write_text("time (h),flow (m3/s)\n1,0.007\n2,0.008\n")
    (tmp_path / "p.csv").write_text("run,k\na,1\nb,2\n")
    (tmp_path / "f.csv").write_text(
        "time (min),rain (mm),stage (m)\n0,1,1\n30,2,2\n60,3,3\n90,4,4\n"
    )
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    runs = mde.read_runs(tmp_path / "p.csv", files, forcing=tmp_path / "f.csv")
    assert_allclose(runs.outputs, [[5, 6], [7, 8]])
    assert_allclose(runs.forcing, [[3, 1.5], [7, 3.5]])
