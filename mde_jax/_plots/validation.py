"""The figure of a validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base import half_width
from .._runs import Clock
from .figure import EMULATED, OTHER, TRUE, Sheet, band, output_label, plain, time_axis


def plot_validation(
    series: Float[np.ndarray, "3 n N"],
    titles: Sequence[str],
    *,
    errors: Float[np.ndarray, "2 N"],
    summaries: Float[np.ndarray, "2 2 n"],
    distances: Float[np.ndarray, " values"],
    level: float,
    times: Float[np.ndarray, " N"],
    clock: Clock,
    label: str,
) -> Figure:
    """`series` holds the simulated runs, best first, and the emulator's mean and std.

    Args:
        errors: the actual and the expected RMSE.
        summaries: the simulated and the emulated, each as peaks and volumes.
        distances: every error, in standard deviations.
    """
    figure = Sheet(10, 10)
    panels = figure.subplot_mosaic("aaa;bbb;ccc;def", height_ratios=[1, 1, 0.8, 1.25])
    for key, word, row in (("a", "Median", len(titles) // 2), ("b", "Worst", -1)):
        axes, (truth, mean, std) = panels[key], series[:, row]
        known = ~np.isnan(truth)
        moments, reach = time_axis(axes, clock, times), half_width(level) * std
        alone = known & ~np.append(known[1:], False) & ~np.append(False, known[:-1])
        dots: dict[str, Any] = {
            "marker": "." * bool(alone.any()),
            "markevery": alone,
            "linewidth": 1.2,
        }
        axes.plot(moments, truth, color=TRUE, label="simulated", **dots)
        axes.plot(moments, mean, color=EMULATED, linestyle="--", label="emulated", **dots)
        band(axes, moments, mean - reach, mean + reach, f"{100 * level:g}% interval")
        title = f"{word} run: {plain(titles[row], 64)}"
        axes.set(title=title, ylabel=output_label(label), xlabel="")
    panels["a"].legend(loc="best")

    axes = panels["c"]
    moments = time_axis(axes, clock, times)
    axes.plot(moments, errors[0], color=OTHER, label="actual")
    axes.plot(moments, errors[1], color=EMULATED, linewidth=1, label="expected")
    axes.set(title="Error over all runs", ylabel="RMSE", ylim=(0, None))
    axes.legend(loc="best")

    _against(panels["d"], summaries[0, 0], summaries[1, 0], "Peak")
    _against(panels["e"], summaries[0, 1], summaries[1, 1], "Volume")
    _coverage(panels["f"], distances)
    return figure


def _against(axes: Axes, simulated: np.ndarray, emulated: np.ndarray, title: str) -> None:
    axes.axline((simulated.mean(), simulated.mean()), slope=1, color=TRUE, linewidth=0.8)
    axes.plot(simulated, emulated, "o", color=EMULATED, markersize=4, alpha=0.7)
    axes.set(title=title, xlabel="simulated", ylabel="emulated")
    axes.locator_params(nbins=4)


def _coverage(axes: Axes, distances: np.ndarray) -> None:
    levels = np.linspace(0.01, 0.99, 50)
    covered = np.searchsorted(np.sort(distances), [half_width(level) for level in levels], "right")
    axes.plot([0, 100], [0, 100], color=TRUE, linewidth=0.8)
    axes.plot(100 * levels, 100 * covered / len(distances), color=EMULATED)
    axes.set(title="Coverage", xlabel="interval (%)", ylabel="values inside (%)")
