"""Figures, from plain arrays."""

import numpy as np
import pytest

from mde_jax._plots import Curve, plot_event, plot_parameters
from mde_jax._runs import Clock

TIMES = np.array([2.0, 4.0, 8.0])


@pytest.mark.parametrize(
    ("clock", "label", "end"),
    [
        (Clock("h"), "time (h)", 8.0),
        (Clock("h", "2020-05-01T06:00"), "date", np.datetime64("2020-05-01T14:00")),
        (Clock("d", "2020-01-01", "noleap"), "time (d since 2020-01-01, noleap)", 8.0),
    ],
)
def test_intervals_are_levels_under_rain_from_the_top(clock, label, end):
    means = Curve("measured", "measured", TIMES, np.array([1.0, 2, 3]), np.array([0.0, 2, 6]))
    rain, flow, misses = plot_event(
        [means],
        interval=None,
        residuals=means,
        forcing=means._replace(style="rain"),
        edges=np.array([0.0, 8.0]),
        clock=clock,
        title="",
        label="flow",
    ).axes
    times, values = flow.lines[0].get_data()
    np.testing.assert_array_equal(values, [1, 1, 1, 2, 2, np.nan, 3, 3, np.nan])
    assert rain.yaxis_inverted() and misses.get_xlabel() == label and times[-1] == end


def test_a_parameter_is_placed_within_its_bounds():
    parts = [[[10, 20]], [15], [12], [[5, 14]], [True]]
    [axes] = plot_parameters(["width"], *map(np.array, parts), label="").axes
    _, interval, before, best = axes.lines
    assert [*interval.get_xdata(), *before.get_xdata(), *best.get_xdata()] == [0, 0.4, 0.5, 0.2]
    assert best.get_markerfacecolor() == "white"
