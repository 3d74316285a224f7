import numpy as np
import pytest

from mde_jax._files import ForcingRecord, ForcingRecords
from mde_jax._runs import Clock
from mde_jax._study.plan import Picking
from mde_jax._study.records.picking import _held_back, pick_events
from mde_jax._study.records.weather import Weather


def hourly(values):
    record = ForcingRecord(np.arange(len(values) + 1.0), values[:, None], Clock("h"))
    return Weather.of(ForcingRecords(("rain",), ("",), False, [record]))


def test_only_measured_storms_are_picked_and_the_largest_is_fitted():
    rain = np.zeros(1000)
    rain[50::100] = [3, 0.1, 9, 4, 6, 5, 8, 30, 20, 7]
    events = pick_events(hourly(rain), np.arange(700.0), Picking(), 0)
    sizes = {rain[int(x.start) : int(x.end)].sum(): x.held_back for x in events}
    assert set(sizes) == {3, 9, 4, 6, 5, 8} and sum(sizes.values()) == 2 and not sizes[9]
    with pytest.raises(ValueError, match="Leave one to fit"):
        pick_events(hourly(rain), None, Picking(count=2, held_back=2), 0)
    assert pick_events(hourly(rain), np.array([2000.0, 2001.0]), Picking(), 0) == []
    events = pick_events(hourly(rain), np.arange(700.0), Picking(), 0, gaps=[(251, 252)])
    assert 9 not in {rain[int(x.start) : int(x.end)].sum() for x in events}


def test_periods_of_other_weather_do_not_overlap():
    heat = np.random.default_rng(0).normal(size=24 * 365).cumsum()
    events = pick_events(hourly(heat), None, Picking(count=12, length="10d"), 0)
    ends = np.array([(x.start, x.end) for x in events])
    assert len(ends) == 12 and (np.diff(ends) == 240).all() and (np.diff(ends.ravel()) >= 0).all()


def test_held_back_events_come_from_the_middle_of_each_class_of_size():
    assert sorted(_held_back(list(range(9)), 2)) == [3, 7]
