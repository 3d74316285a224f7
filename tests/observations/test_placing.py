"""Measurements placed on an emulator's steps, and series read as they were measured."""

import jax
import numpy as np
import pandas as pd
import pytest
from reservoir import linear_emulator
from scipy import integrate

import mde_jax as mde
from mde_jax._observations import Gauges, as_events, place_events

SERIES = np.random.default_rng(0).uniform(1, 3, (2, 100, 2))
RAIN = np.ones((100, 1))


def placed(*events, outputs=2):
    defaults = {"forcing": None, "measured_as": "instant", "warmup": 0.0}
    return place_events(linear_emulator(outputs), as_events(events, None, **defaults))


def total(series, begin, end):
    """A step's value holds from the step before."""
    breaks = np.arange(np.ceil(begin), end)
    return integrate.quad(lambda t: series[int(t)], begin, end, points=breaks, limit=200)[0]


def test_instants_means_and_totals_of_events_of_two_lengths():
    times, edges = np.array([1.0, 2.25, 17.5, 40.0]), np.array([0.5, 3.0, 3.25, 61.7, 100.0])
    bills = np.array([[np.nan] * 2, *[[1.0] * 2] * 4])
    events = placed(
        mde.Event(np.ones((4, 2)), times),
        mde.Event(bills, edges, forcing=RAIN, measured_as=["mean", "total"]),
    )
    sums = np.array([[total(y, *edges[k : k + 2]) for y in SERIES[1].T] for k in range(4)])
    sums[:, 0] /= np.diff(edges)
    instants = np.transpose([np.interp(times, np.arange(1, 101), y) for y in SERIES[0].T])
    gauges, expected = Gauges.of(events), np.vstack([instants, sums])
    np.testing.assert_allclose(gauges.read(SERIES), expected)
    np.testing.assert_allclose(jax.jit(Gauges.read)(gauges, SERIES), expected)

    spoilt = SERIES.copy()
    spoilt[0, 2, 0] = spoilt[1, 10, 1] = np.nan
    expected[1, 0] = expected[6, 1] = np.nan
    np.testing.assert_allclose(gauges.read_with_gaps(spoilt), expected)


def test_an_interval_begins_at_the_row_before_and_must_miss_the_warm_up():
    values, times = np.array([4.0, 3.0, np.nan, 2.0, 1.0]), np.array([20.0, 14, 10, 7, 4])
    [event] = placed(mde.Event(values, times, measured_as="mean"), outputs=1)
    assert event.begins.ravel().tolist() == [1, 4, 10, 14] and event.values[0] == 1
    [event] = placed(mde.Event(values, times, measured_as="mean", warmup=5), outputs=1)
    assert event.times.tolist() == [14, 20]
    with pytest.warns(UserWarning, match="1 measured intervals that begin before the start"):
        [event] = placed(mde.Event([1.0, 1.0], [3.0, 9.0], measured_as="total"), outputs=1)
    assert event.times.tolist() == [9]


MONTHS = pd.period_range("2021-01", periods=3, freq="M")
DAYS = pd.date_range("2021-01-02", periods=90)
GAS = pd.Series([5.0, 6.0, 7.0], (MONTHS + 1).to_timestamp())


@pytest.mark.parametrize(
    "given",
    [
        ({"load": GAS.values, "flow": np.ones(90)}, {"flow": np.arange(1, 91), "load": GAS.index}),
        ({"flow": pd.Series(1.0, DAYS), "load": GAS},),
        ({"flow": pd.Series(1.0, DAYS), "load": pd.Series(GAS.values, MONTHS)},),
    ],
)
def test_monthly_bills_beside_a_daily_gauge(given):
    [event] = placed(mde.Event(*given, forcing=RAIN, measured_as={"load": "total"}))
    bills = event.known[:, 1]
    assert event.times[bills].tolist() == [31, 59, 90] and event.known[:, 0].sum() == 90
    assert event.lengths[bills].tolist() == [[0, 31], [0, 28], [0, 31]]
    assert event.values[bills, 1].tolist() == [5, 6, 7]


def test_bills_in_a_daily_table_are_not_taken_for_single_days():
    table = pd.DataFrame({"flow": pd.Series(1.0, DAYS), "load": GAS})
    with pytest.warns(UserWarning, match="'load' has values in few"):
        [event] = placed(mde.Event(table, forcing=RAIN, measured_as="total"))
    assert event.lengths[event.known[:, 1]].tolist() == [[1, 31], [1, 28], [1, 31]]


def test_an_event_keeps_the_dates_of_its_forcing():
    days = pd.date_range("2023-06-01", periods=100)
    forcing, flow = pd.DataFrame({"rain": RAIN[:, 0]}, days), pd.Series(1.0, days[10:13])
    [event] = placed(mde.Event({"flow": flow}, forcing=forcing))
    assert (event.times - event.period.start).tolist() == [10, 11, 12]
    assert event.period.clock.show(event.times[0]) == "2023-06-11"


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
