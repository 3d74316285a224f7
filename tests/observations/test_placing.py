"""Measurements placed on an emulator's steps, and series read as they were measured."""

import numpy as np
import pytest
from reservoir import linear_emulator
from scipy import integrate

import mde_jax as mde
from mde_jax._observations import as_events, place_events

SERIES = np.random.default_rng(0).uniform(1, 3, (2, 100, 2))
RAIN = np.ones((100, 1))


def placed(*events, outputs=2):
    defaults = {"forcing": None, "measured_as": "instant", "warmup": 0.0}
    return place_events(linear_emulator(outputs), as_events(events, None, **defaults))


def total(series, begin, end):
    """A step's value holds from the step before."""
    breaks = np.arange(np.ceil(begin), end)
    return integrate.quad(lambda t: series[int(t)], begin, end, points=breaks, limit=200)[0]


def test_an_interval_begins_at_the_row_before_and_must_miss_the_warm_up():
    values, times = np.array([4.0, 3.0, np.nan, 2.0, 1.0]), np.array([20.0, 14, 10, 7, 4])
    [event] = placed(mde.Event(values, times, measured_as="mean"), outputs=1)
    assert event.begins.ravel().tolist() == [1, 4, 10, 14] and event.values[0] == 1
    [event] = placed(mde.Event(values, times, measured_as="mean", warmup=5), outputs=1)
    assert event.times.tolist() == [14, 20]
    with pytest.warns(UserWarning, match="1 measured intervals that begin before the start"):
        [event] = placed(mde.Event([1.0, 1.0], [3.0, 9.0], measured_as="total"), outputs=1)
    assert event.times.tolist() == [9]


def test_the_events_warnings_are_one():
    events = [mde.Event(np.ones(count), np.arange(1.0, count + 1)) for count in range(41, 47)]
    with pytest.warns(UserWarning, match="Left out 1 .* Left out 2 .* 3 more like") as caught:
        placed(*events, outputs=1)
    assert [each.filename for each in caught] == [__file__]


ONE = np.ones((2, 2))


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([], "is empty"),
        ([mde.Event(ONE, [1, 2]), ONE], "mixes events"),
        ([mde.Event(ONE, [1, 2], name="a")] * 2, "'a' 2 times"),
        ([mde.Event(ONE, [1, 2]), mde.Event(ONE, name="wet")], "In the event 'wet'.*shape"),
        ([mde.Event(ONE, [1, 2], measured_as="sum")], "give one of"),
        ([mde.Event(ONE, [1, 2], measured_as=["mean"])], "give one of"),
        ([mde.Event(ONE, [1, 2], measured_as={"level": "mean"})], "no output 'level'"),
        ([mde.Event(ONE, [2, 2], measured_as="mean")], "twice"),
        ([mde.Event(ONE, [9, 18], measured_as="mean", warmup=10)], "Every measured interval"),
        ([mde.Event(ONE, {"flow": [1, 2]})], "must be one too"),
        ([mde.Event({"flow": [1], "load": [1]}, {"flow": [1]})], "no output 'load'"),
    ],
)
def test_bad_events_are_named(events, words):
    with pytest.raises((ValueError, TypeError), match=words):
        placed(*events)
