from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mde_jax._runs import SECONDS, Clock, average_onto


def test_conversion_agrees_with_pandas():
    rng = np.random.default_rng(0)
    for _ in range(40):
        units = rng.choice(list(SECONDS), 2)
        zones = rng.choice(["+00:00", "-05:00", "+05:30"], 2)
        origins = [f"{2019 + rng.integers(3)}-0{1 + rng.integers(9)}-28T07:00{z}" for z in zones]
        times = rng.integers(-500, 500, 5)
        moments = pd.Timestamp(origins[0]) + pd.to_timedelta(times * SECONDS[units[0]], "s")
        expected = (moments - pd.Timestamp(origins[1])).total_seconds() / SECONDS[units[1]]
        source, target = map(Clock, units, origins)
        assert_allclose(target.convert(times, source), expected)
        assert_allclose(target.place(moments), expected)
        assert_allclose(target.place(source.dates(times)), expected)


def test_dates_and_durations_of_any_library():
    clock = Clock("h", "2020-01-01")
    for times in (
        [datetime(2020, 1, 2)],
        np.array(["2020-01-02"], "M8[D]"),
        pd.period_range("2020-01-02", periods=1, freq="D"),
        [timedelta(days=1)],
        pd.to_timedelta([1440], "min"),
    ):
        assert_array_equal(clock.place(times), [24])
    with pytest.raises(ValueError, match="time zone"):
        clock.place([datetime(2020, 1, 2, tzinfo=UTC)])
    with pytest.raises(ValueError, match="plain numbers"):
        Clock("h").place([datetime(2020, 1, 2)])
    with pytest.raises(ValueError, match="cannot be converted"):
        clock.convert([1], Clock("months"))


def test_model_calendars():
    noleap = Clock("d", "2004-02-27", "365_day")
    assert noleap.dates([1, 2]) == ["2004-02-28", "2004-03-01"]
    assert_array_equal(noleap.convert([0], Clock("d", "2005-02-27", "noleap")), [365])
    assert_array_equal(noleap.convert([1, 2, 3], Clock("d", "2004-02-27")), [1, np.nan, 2])
    assert Clock("d", "2004-02-29", "360_day").dates([1]) == ["2004-02-30"]
    with pytest.raises(ValueError, match="calendar"):
        noleap.convert([1], Clock("d", "2004-01-01", "360_day"))


def test_months_stay_whole():
    assert_array_equal(Clock("d", "2021-01-01", stamp="start").edges([0, 31]), [0, 31, 59])
    assert_array_equal(Clock("d", "2021-01-01", stamp="end").edges([59, 90]), [31, 59, 90])


def test_averages_agree_with_a_fine_grid():
    rng = np.random.default_rng(1)
    for _ in range(20):
        edges, onto = (np.r_[0, np.sort(rng.choice(59, n, False)) + 1, 60] for n in (9, 6))
        values = rng.normal(size=(10, 2))
        fine = np.repeat(values, np.diff(edges), axis=0)
        expected = [part.mean(axis=0) for part in np.split(fine, onto[1:-1])]
        assert_allclose(average_onto(values, edges / 7, onto / 7), expected, atol=1e-12)
    beyond = average_onto(np.ones((2, 1)), np.arange(3.0), np.array([0, 1.5, 3]))
    assert_array_equal(beyond, [[1], [np.nan]])
