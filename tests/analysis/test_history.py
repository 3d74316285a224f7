import numpy as np
import pandas as pd
import pytest
import reservoir
from reservoir import RAIN, TIMES, basis, linear_emulator, simulate

import mde_jax as mde

TRUTH = np.array([0.35, 1.4])
FLOW = simulate(TRUTH)[0]


def test_implausibility_follows_its_definition():
    emulator, times = reservoir.emulator(1.2), np.arange(1.5, 23)
    observed = np.interp(times, TIMES, FLOW) + np.random.default_rng(0).normal(0, 0.1, len(times))
    observed[4] = np.nan
    with pytest.warns(UserWarning, match="Left out 3 measurements"):
        found = mde.history_match(emulator, observed, times, error=0.1, quantile=0.9, samples=512)
    used = (times < 20) & ~np.isnan(observed)
    predicted = mde.emulate(emulator, found.params[::128], std=True)
    mean, std = (np.array([np.interp(times[used], TIMES, y) for y in x]) for x in predicted)
    distances = abs(mean - observed[used]) / np.sqrt(std**2 + 0.1**2)
    expected = np.quantile(distances, 0.9, axis=1, method="inverted_cdf")
    np.testing.assert_allclose(found.implausibility[::128], expected, rtol=1e-7)
    lower, upper = found.bounds.T
    assert ((lower < TRUTH) & (upper > TRUTH)).all() and 0 < found.plausible.mean() < 0.15
    assert [axes.get_xlabel() for axes in found.plot().axes] == ["rate", "gain"]


def test_a_set_must_match_each_event_that_is_not_held_back():
    rains, emulator = [np.tile(RAIN, (3, 1)), RAIN[:12]], reservoir.emulator()

    def measured(params):
        long, short = (simulate(params, rain) for rain in rains)
        return long.reshape(len(long), -1, 5).sum(axis=2), short

    (totals,), (instants,) = measured(TRUTH)
    events = [
        mde.Event(totals, np.arange(5, 61, 5), forcing=rains[0], measured_as="total"),
        mde.Event(instants, forcing=rains[1]),
        mde.Event(FLOW + 50, held_back=True),
    ]
    errors = [0.5, 0.1 + 0.05 * instants, 1.0]
    found = mde.history_match(emulator, events, error=errors, quantile=1, samples=512)
    long, short = measured(found.params)
    expected = np.hstack([abs(long - totals) / 0.5, abs(short - instants) / errors[1]]).max(axis=1)
    np.testing.assert_allclose(found.implausibility, expected, rtol=1e-3)


def test_measurements_and_errors_go_by_name():
    flow = basis() @ [1.2, 0.8]
    options = {"samples": 64, "cutoff": 100}
    plain = mde.history_match(linear_emulator(2), np.outer(flow, [1, 2]), error=[1, 9], **options)
    table = pd.DataFrame({"load": 2 * flow, "flow": flow})
    named = mde.history_match(linear_emulator(2), table, error={"load": 9, "flow": 1}, **options)
    np.testing.assert_array_equal(named.implausibility, plain.implausibility)


def test_nothing_plausible_is_said():
    with pytest.warns(UserWarning, match="None of 64 parameter sets is plausible"):
        found = mde.history_match(reservoir.emulator(), 100 * FLOW, error=0.1, samples=64)
    assert not found.plausible.any() and found.params[0, 1] > 1.8
    with pytest.raises(ValueError, match="units and times"):
        _ = found.bounds


@pytest.mark.parametrize(
    ("observed", "error", "message"),
    [
        (FLOW[1:], 0.1, r"give \(20,\), .* `times`"),
        (FLOW, 0.1 * FLOW, "`error` is 0 at time 1"),
        (FLOW, [0.1, 0.2], "`error` has shape"),
        (FLOW * np.nan, 0.1, "NaN throughout"),
        (FLOW + np.inf, 0.1, "is infinite"),
    ],
)
def test_bad_measurements(observed, error, message):
    with pytest.raises(ValueError, match=message):
        mde.history_match(reservoir.emulator(), observed, error=error)
