"""The figure of a validation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._analysis import Validation, known_mean, misses, peaks_and_volumes
from .._base import half_width
from .figure import EMULATED, OTHER, TRUE, Sheet, band, output_label, plain, time_axis


def plot_validation(found: Validation, column: int) -> Figure:
    runs, label = found.runs, output_label(found.runs, column)
    rmse = found.per_run.rmse.reshape(len(runs), -1)[:, column]
    ranked = np.argsort(rmse)[: np.isfinite(rmse).sum()]
    if not len(ranked):
        raise ValueError(f"No run has a value of {runs.output_names[column]!r} to plot.")
    truth, mean, std = (
        np.atleast_3d(part)[ranked, :, column : column + 1]
        for part in (runs.outputs, found.mean, found.std)
    )
    figure = Sheet(10, 10)
    panels = figure.subplot_mosaic("aaa;bbb;ccc;def", height_ratios=[1, 1, 0.8, 1.25])
    for key, word, row in (("a", "Median", len(ranked) // 2), ("b", "Worst", -1)):
        axes, run = panels[key], ranked[row]
        times, reach = time_axis(axes, runs), half_width(found.level) * std[row, :, 0]
        axes.plot(times, truth[row], color=TRUE, linewidth=1.2, label="simulated")
        axes.plot(times, mean[row], color=EMULATED, linewidth=1.2, linestyle="--", label="emulated")
        interval = f"{100 * found.level:g}% interval"
        band(axes, times, mean[row, :, 0] - reach, mean[row, :, 0] + reach, interval)
        title = f"{word} run: {plain(runs.run_names[run])}, RMSE {rmse[run]:.3g}"
        axes.set(title=title, ylabel=label, xlabel="")
    panels["a"].legend(loc="best")

    axes = panels["c"]
    times = time_axis(axes, runs)
    axes.plot(times, np.sqrt(known_mean((mean - truth) ** 2, 0)), color=OTHER, label="actual")
    axes.plot(times, np.sqrt((std**2).mean(axis=0)), color=EMULATED, linewidth=1, label="expected")
    axes.set(title="Error over all runs", ylabel="RMSE", ylim=(0, None))
    axes.legend(loc="best")

    steps = np.diff(runs.times, prepend=runs.start)
    simulated = peaks_and_volumes(truth, steps)
    emulated = peaks_and_volumes(np.where(np.isnan(truth), np.nan, mean), steps)
    _against(panels["d"], simulated[0], emulated[0], "Peak")
    _against(panels["e"], simulated[1], emulated[1], "Volume")
    _coverage(panels["f"], misses(truth, mean, std)[~np.isnan(truth)])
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
