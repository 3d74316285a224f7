import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mde_jax as mde
from mde_jax._runs import (
    as_forcing,
    at_positions,
    by_name,
    period_of,
    place_measured,
    positions,
    replace_runs,
    run_lengths,
)

RUNS = mde.Runs(
    [[1.0], [2.0]],
    np.ones((2, 4, 2)),
    [1, 2, 3, 4],
    forcing=np.zeros((4, 2)),
    output_names=["flow", "level"],
    output_units=["L/s", "m"],
    forcing_names=["rain", "sun"],
    time_unit="h",
    time_origin="2020-01-01",
)


def test_every_kind_of_table_goes_by_name():
    columns = {"time": [5, 6], "B (m)": [3, 4], "note": ["x", "y"], "a": [1, 2]}
    frame = pd.DataFrame(columns)
    numbers = frame[["B (m)", "a"]]
    for table in (columns, frame, frame.to_xarray(), frame.to_records(), xr.DataArray(numbers)):
        assert_array_equal(by_name(["a", "b"], table, "output", "x"), [[1, 3], [2, 4]])
    assert_array_equal(by_name(["a", "b"], frame.iloc[1], "parameter", "x"), [2, 4])
    assert jax.grad(lambda a: by_name("ab", {"b": 1, "a": 3 * a}, "parameter", "x")[0])(1.0) == 3


def test_position_counts_only_without_names():
    named, plain = pd.DataFrame({"b": [1], "c": [2]}), pd.DataFrame([[1, 2]])
    assert_array_equal(by_name(["a", "b"], plain, "output", "x"), [[1, 2]])
    assert_array_equal(by_name(["output1", "output2"], named, "output", "x"), [[1, 2]])
    assert_array_equal(by_name(["a", "b"], named, "output", "x", partial=True), [[np.nan, 1]])
    with pytest.raises(ValueError, match="no output 'a'"):
        by_name(["a", "b"], named, "output", "x")
    with pytest.raises(ValueError, match="no parameter 'a'"):
        by_name(["a"], {"b": 1}, "parameter", "x")


def test_measurements_go_by_name_and_date():
    index = pd.to_datetime(["2020-01-01 02:30", "2020-01-01 01:00", "2020-01-02 00:00"])
    with pytest.warns(UserWarning, match="Left out 1"):
        found = place_measured(RUNS, pd.Series([7.0, 8, 9], index, name="level"))
    assert_array_equal(found.values, [[np.nan, 8], [np.nan, 7]])
    assert_array_equal(found.position, [0, 1.5])
    assert_array_equal(found.rows, [1, 0])
    assert place_measured(RUNS, {"time (min)": [90], "flow (lps)": [1]}).times == [1.5]
    assert place_measured(RUNS, {"time": [1], "flow (m3/s)": [1]}).values[0, 0] == 1000


def test_forcing_comes_onto_the_step_of_the_design():
    halves = pd.date_range("2020-01-02", periods=12, freq="30min")
    table = pd.DataFrame({"sun": 1.0, "rain": np.arange(12.0)}, halves)
    with pytest.warns(UserWarning, match="averaged"):
        period = period_of(RUNS, table)
    assert_allclose(period.forcing[:, 0], np.arange(0.5, 12, 2))
    assert_allclose(period.edges, np.arange(24, 31))
    with pytest.warns(UserWarning, match="held"):
        held = as_forcing(RUNS, table[:2].set_axis(pd.to_timedelta([0, 3], "h")))
    assert_allclose(held[:, 0], [0, 0, 0, 1, 1, 1])
    assert_array_equal(period_of(RUNS, np.zeros((6, 2))).times, np.arange(1, 7))
    like_outputs = table[:4].set_axis(pd.Index(RUNS.times, name="time"))
    assert_array_equal(period_of(RUNS, like_outputs).times, RUNS.times)


def test_runs_of_different_lengths_are_padded():
    runs = mde.Runs([[1], [2]], [[1, 2], [3, 4, 5]], [1, 2, 3], forcing=[[6, 7], [8, 9, 0]])
    assert_array_equal(runs.outputs, [[1, 2, np.nan], [3, 4, 5]])
    assert_array_equal(runs.forcing[..., 0], [[6, 7, 7], [8, 9, 0]])
    assert_array_equal(run_lengths(runs), [2, 3])
    with pytest.raises(ValueError, match="each of its steps"):
        mde.Runs([[1], [2]], [[1, 2], [3, 4, 5]], [1, 2, 3], forcing=[[6], [8, 9, 0]])


def test_values_between_steps_are_interpolated_linearly():
    own, times = np.array([1.0, 2, 4, 8]), np.array([1.2, 4, 7])
    found = at_positions(own[:, None] ** 2, positions(own, times))
    assert_allclose(found[:, 0], np.interp(times, own, own**2))


def test_coordinates_follow_their_outputs():
    placed = replace_runs(RUNS, coordinates={"Level": (3, 4)})
    assert_array_equal(placed[:1].coordinates, [[np.nan, np.nan], [3, 4]])
    swapped = replace_runs(placed, output_names=["level", "flow"])
    assert_array_equal(swapped.coordinates, [[3, 4], [np.nan, np.nan]])
    flow = replace_runs(placed, outputs=placed.outputs[..., :1], output_names=["flow"])
    assert flow.coordinates is None
    table = pd.DataFrame({"x": [1, 2], "y": [3, 4]}, ["level", "flow"])
    assert_array_equal(replace_runs(RUNS, coordinates=table).coordinates, [[2, 4], [1, 3]])


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ([[1, 2]], r"give \(2, 2\)"),
        ([[1, 2], [3, np.nan]], "of 'level' are"),
        ([[np.inf, 2], [3, 4]], "of 'flow' are"),
        ({"depth": (1, 2)}, "no output 'depth'"),
    ],
)
def test_bad_coordinates_are_refused(coordinates, message):
    with pytest.raises(ValueError, match=message):
        replace_runs(RUNS, coordinates=coordinates)
