"""Figures of a calibration."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from .._runs import Runs
from .figure import EMULATED, OTHER, TRUE, Sheet, band, output_label, plain, time_axis

if TYPE_CHECKING:
    from .._calibration import Calibration, Posterior, Refinement

_MOST_PAIRED = 8
_MOST_POINTS = 1000


def plot_fit(
    found: "Calibration",
    refinement: "Refinement | None",
    posterior: "Posterior | None",
    runs: Runs,
    column: int,
) -> Figure:
    def of(series: np.ndarray) -> np.ndarray:
        return series.reshape(len(series), -1)[:, column]

    figure = Sheet(10, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.5, 1])
    own = found.emulator.runs
    times = time_axis(bottom, runs)
    moments = time_axis(bottom, runs, found.times + (runs.start - own.start))
    best, observed = of(found.outputs), of(found.observed)
    dots: dict[str, Any] = {"color": TRUE, "markersize": 3, "rasterized": len(moments) > 2000}
    top.plot(moments, observed, ".", label="measured", **dots)
    top.plot(times, best, color=EMULATED, linewidth=1.2, label="emulated at the best fit")
    if refinement:
        style: dict[str, Any] = {"color": OTHER, "linewidth": 1, "linestyle": "--"}
        top.plot(times, of(refinement.outputs), label="simulated there", **style)
    if posterior:
        lower, _, upper = map(of, posterior.measurement_band)
        label = f"{100 * posterior.level:g}% of new measurements"
        band(top, times, lower, upper, label)
        band(bottom, times, lower - best, upper - best, label)
    top.set_ylabel(output_label(runs, column))
    top.legend(loc="best")
    bottom.axhline(0, color=EMULATED, linewidth=1)
    bottom.plot(moments, observed - np.interp(found.times, own.times, best), ".", **dots)
    bottom.set_ylabel("measured less\nemulated")
    return figure


def plot_posterior(found: "Calibration", posterior: "Posterior", names: list[str]) -> Figure:
    """Each parameter's draws, and each pair's, with the best fit marked."""
    names = names[:_MOST_PAIRED]
    side = min(10, 2 + 1.8 * len(names))
    figure = Sheet(side, 0.9 * side)
    panels = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    draws = np.stack([posterior.draws[name].ravel() for name in names])
    thinned = draws[:, :: -(-draws.shape[1] // _MOST_POINTS)]
    for (row, column), axes in np.ndenumerate(panels):
        best = found.values[names[column]]
        if column > row:
            axes.set_visible(False)
            continue
        axes.locator_params(nbins=3)
        if column == row:
            axes.hist(draws[row], bins=30, color=EMULATED, histtype="stepfilled")
            axes.axvline(best, color=OTHER)
            axes.set_yticks([])
        else:
            axes.plot(
                *thinned[[column, row]], ".", color=EMULATED, ms=2, alpha=0.4, rasterized=True
            )
            axes.plot(best, found.values[names[row]], "+", color=OTHER, markersize=10, mew=2)
        axes.set(xlabel=plain(names[column]), ylabel=plain(names[row]) if row else "")
        axes.label_outer()
    return figure
