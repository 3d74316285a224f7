"""Figures of Sobol indices and of history matching."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure

from .._runs import Clock, Space
from .figure import EMULATED, OTHER, TRUE, Sheet, grid, output_label, plain, time_axis

_MOST_LINES = 10
_MOST_BARS = 30
_MOST_PANELS = 24


def plot_over_time(
    names: Sequence[str],
    indices: Float[np.ndarray, "2 2 d N"],
    variance: Float[np.ndarray, " N"],
    times: Float[np.ndarray, " N"],
    clock: Clock,
    label: str,
) -> Figure:
    """`indices` holds the first-order and the total ones, each as values and margins."""
    flat, leaders = variance == 0, np.argsort(-indices[1, 0] @ variance)[:_MOST_LINES]
    figure = Sheet(10, 7.5)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2, 2])
    times = time_axis(bottom, clock, times)
    top.plot(times, np.sqrt(variance), color=TRUE, linewidth=1.2)
    top.set(title=f"What moves {output_label(label)}", ylabel="standard\ndeviation")
    for axes, name, kind in ((middle, "first-order index", 0), (bottom, "total index", 1)):
        for row in leaders:
            index, margin = indices[kind, :, row]
            index = np.where(flat, np.nan, index)
            (line,) = axes.plot(times, index, linewidth=1.2, label=plain(names[int(row)]))
            shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            axes.fill_between(times, index - margin, index + margin, **shade)
        if flat.any():
            axes.fill_between(times, -1, 2, where=flat, color="0.9", label="no variance")
        axes.set(ylabel=name, ylim=(-0.05, 1.1))
    figure.legend(*middle.get_legend_handles_labels(), loc="outside right center")
    return figure


def plot_summaries(
    names: Sequence[str],
    indices: Float[np.ndarray, "2 2 d count"],
    varies: Bool[np.ndarray, " count"],
    titles: Sequence[str] | None,
) -> Figure:
    count = len(varies)
    if count > _MOST_PANELS:
        raise ValueError(f"A summary of {count} values is too long to plot; use `table()`.")
    (first, first_margin), (total, total_margin) = indices
    rows = np.argsort(-total.sum(axis=1))[:_MOST_BARS]
    places = np.arange(len(rows))
    figure, panels = grid(count, 2, 1.3 + 0.35 * len(rows))
    for k, axes in enumerate(panels):
        for shift, color, label, index, margin in (
            (-0.2, EMULATED, "first-order", first, first_margin),
            (0.2, OTHER, "total", total, total_margin),
        ):
            axes.barh(
                places + shift, index[rows, k], 0.4, xerr=margin[rows, k], color=color, label=label
            )
        axes.set_yticks(places, [plain(names[int(row)]) for row in rows])
        title = plain(titles[k]) if titles else f"summary[{k}]" if count > 1 else "summary"
        title += "" if varies[k] else " (no variance)"
        axes.set(title=title, xlabel="share of the variance", xlim=(0, 1.1))
        axes.invert_yaxis()
    panels[0].legend(loc="lower right")
    return figure


def plot_history(
    space: Space,
    params: Float[np.ndarray, "samples d"],
    implausibility: Float[np.ndarray, " samples"],
    cutoff: float,
) -> Figure:
    plausible = implausibility <= cutoff
    columns = np.flatnonzero(np.ptp(params, axis=0) > 0)[:_MOST_PANELS]
    figure, panels = grid(max(len(columns), 1), 4, 2.8)
    for axes, column in zip(panels, map(int, columns), strict=False):
        for chosen, color in ((~plausible, "0.7"), (plausible, EMULATED)):
            points = params[chosen, column], implausibility[chosen]
            axes.plot(*points, ".", color=color, markersize=2, rasterized=True)
        axes.axhline(cutoff, color=OTHER, linewidth=1)
        top = 3 * max(cutoff, implausibility[0])
        axes.set(xlabel=plain(space.names[column]), ylim=(0, top))
        if space.logged[column]:
            axes.set_xscale("log")
        elif texts := space.levels[column]:
            axes.set_xticks(range(len(texts)), [plain(text) for text in texts])
            axes.set_xlim(-0.5, len(texts) - 0.5)
        elif space.discrete[column]:
            axes.locator_params(axis="x", integer=True)
    figure.supylabel("implausibility", fontsize="medium")
    return figure
