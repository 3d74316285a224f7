import numpy as np
import pytest

import mde_jax as mde
from mde_jax._runs import candidate_events, pair_events, spread_events


def showers():
    rain = np.zeros((2000, 1))
    for index, begin in enumerate(range(20, 1950, 50)):
        rain[begin : begin + 1 + index % 7] = 1 + index % 5
    return rain


@pytest.mark.parametrize("length", [None, 30])
def test_storms_are_cut_whole(length):
    rain = showers()
    events = candidate_events(rain, length=length, hour=1)
    assert events.are_storms and len(events.first) == 39
    assert events.descriptors[:, 0].sum() == rain.sum()
    assert not rain[events.first].any() and not rain[events.last - 1].any()
    assert length is None or set(events.last - events.first) == {length}


def test_sunshine_is_no_rain():
    hours = np.arange(8760)
    sun = np.maximum(np.sin(2 * np.pi * hours / 24) - 0.2, 0) * (2 + np.sin(hours / 1400))
    events = candidate_events(sun[:, None], hour=1)
    assert not events.are_storms and not (events.first % 24).any()
    assert set(events.last - events.first) == {336}


def test_a_design_spreads_its_events_and_pairs_them_evenly():
    events = candidate_events(showers(), hour=1)
    sizes = events.descriptors[:, 0]
    chosen = spread_events(events, 12)
    assert len(set(chosen)) == 12 and sizes[chosen].max() == sizes.max()
    assert sizes[chosen].min() <= np.quantile(sizes, 0.1)
    assert set(np.bincount(spread_events(events, 78))) == {2}
    params = mde.design([[0, 1]] * 2, 12)
    paired = pair_events(events, chosen, params)
    assert sorted(paired) == sorted(chosen)
    assert abs(np.corrcoef(sizes[paired], params.T)[0, 1:]).max() < 0.2
