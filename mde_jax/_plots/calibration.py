"""Figures of a calibration."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._runs import Clock
from .figure import EMULATED, OTHER, TRUE, Sheet, band, output_label, plain, time_axis

_MOST_PAIRED = 8
_MOST_POINTS = 1000
_GREY = "0.55"
_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"color": TRUE, "linewidth": 2},
    "before": {"color": _GREY, "linewidth": 1, "linestyle": "--"},
    "emulated": {"color": EMULATED, "linewidth": 1.3},
    "simulated": {"color": OTHER, "linewidth": 1.3},
}


class Curve(NamedTuple):
    """Values at `times`, or over the intervals from `begins` to them. `style` is in `_STYLES`."""

    label: str
    style: str
    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "*bounds M"]
    begins: Float[np.ndarray, " M"] | None = None


def plot_event(
    curves: Sequence[Curve],
    *,
    interval: Curve | None,
    residuals: Curve,
    forcing: Curve | None,
    edges: Float[np.ndarray, " 2"],
    clock: Clock,
    title: str,
    label: str,
) -> Figure:
    """A hydrograph, with the `forcing` above it, and below it the `residuals`."""
    heights = [0.9] * (forcing is not None) + [2.6, 0.9]
    figure = Sheet(10, 1.2 + 0.78 * sum(heights))
    *above, middle, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    def points(curve: Curve) -> tuple[Any, Any]:
        times, values = curve.times, curve.values
        if curve.begins is not None:  # a level for each interval, broken only at a gap
            parted = np.append(curve.begins[1:], np.inf) > times
            times = np.stack([curve.begins, times, times], axis=1).ravel()
            values = np.stack([values, values, np.where(parted, np.nan, values)], axis=-1)
        return time_axis(bottom, clock, times), values.reshape(*curve.values.shape[:-1], -1)

    def draw(axes: Axes, curve: Curve) -> None:
        style = _STYLES[curve.style]
        if curve.style == "measured" and curve.begins is None:
            many = len(curve.times) > 2000
            style = {"color": TRUE, "linestyle": "", "marker": ".", "ms": 3, "rasterized": many}
            style["zorder"] = 3
        axes.plot(*points(curve), label=curve.label, **style)

    if forcing is not None:
        times, values = points(forcing)
        if forcing.style == "rain":
            above[0].fill_between(times, values, color="#56b4e9", linewidth=0.4)
            above[0].set_ylim(1.1 * np.nanmax(values) or 1, 0)
        else:
            above[0].plot(times, values, color=_GREY, linewidth=1)
        above[0].set_ylabel(plain(forcing.label).replace(" (", "\n(", 1))
    for curve in curves:
        draw(middle, curve)
    if interval is not None:
        times, (lower, upper) = points(interval)
        band(middle, times, lower, upper, interval.label)
    middle.set_ylabel(output_label(label))
    bottom.axhline(0, color=_GREY, linewidth=0.8)
    draw(bottom, residuals)
    bottom.set(ylabel=residuals.label, xlim=time_axis(bottom, clock, edges))
    figure.align_ylabels()
    figure.suptitle(plain(title, 90), fontsize="large")
    handles, labels = middle.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    return figure


class Pairs(NamedTuple):
    """One size, such as the peak, of each event."""

    label: str
    measured: Float[np.ndarray, " events"]
    before: Float[np.ndarray, " events"]
    after: Float[np.ndarray, " events"]


def plot_pairs(panels: Sequence[Pairs], held_back: Bool[np.ndarray, " events"]) -> Figure:
    """The model against the measurements, with the line on which they agree."""
    figure = Sheet(10, 3.8)
    for place, pairs in enumerate(panels):
        axes = figure.add_subplot(1, 2, place + 1)
        ends = np.array([np.nanmin(pairs[1:]), np.nanmax(pairs[1:])])
        axes.plot(ends, ends, color="0.8", linewidth=1)
        axes.plot(pairs.measured, pairs.before, "x", color=_GREY, label="before")
        for kept, fill, label in ((~held_back, OTHER, "fitted"), (held_back, "white", "held back")):
            if kept.any():
                style: dict[str, Any] = {"color": OTHER, "mfc": fill, "label": f"after, {label}"}
                axes.plot(pairs.measured[kept], pairs.after[kept], "o", **style)
        axes.set(title=plain(pairs.label, 60), xlabel="measured", ylabel="modelled")
    figure.axes[0].legend(frameon=False)
    return figure


def plot_parameters(
    names: Sequence[str],
    bounds: Float[np.ndarray, "d 2"],
    before: Float[np.ndarray, " d"],
    best: Float[np.ndarray, " d"],
    intervals: Float[np.ndarray, "d 2"],
    undetermined: Bool[np.ndarray, " d"],
    label: str,
    logged: Bool[np.ndarray, " d"] | None = None,
) -> Figure:
    """Each parameter on a line from its lower to its upper bound. `label` names the intervals."""
    figure = Sheet(10, 0.9 + 0.34 * len(names))
    axes = figure.subplots()
    styles: dict[str, dict[str, Any]] = {
        "before": {"marker": "|", "color": TRUE, "ms": 13, "mew": 1.5},
        "calibrated": {"marker": "o", "color": EMULATED, "ms": 7},
        "not determined by the data": {"marker": "o", "color": OTHER, "mfc": "white", "ms": 7},
    }
    start, found, doubtful = styles.values()
    for row, (lower, upper) in enumerate(bounds):
        places = np.clip([lower, upper, before[row], best[row], *intervals[row]], lower, upper)
        is_log = logged is not None and bool(logged[row])
        places = np.log(places) if is_log else places
        places = (places[2:] - places[0]) / (places[1] - places[0])
        style = doubtful if undetermined[row] else found
        axes.plot([0, 1], [row, row], color="0.8", linewidth=1)
        axes.plot(
            places[2:], [row, row], color=style["color"], alpha=0.3, lw=7, solid_capstyle="butt"
        )
        axes.plot(places[0], row, **start)
        axes.plot(places[1], row, **style)
        axes.text(-0.015, row, f"{lower:.4g}", ha="right", va="center")
        axes.text(1.015, row, f"{upper:.4g}" + " (log)" * is_log, ha="left", va="center")
    axes.set_yticks(range(len(names)), [plain(name) for name in names])
    axes.set(xlim=(-0.11, 1.11), ylim=(len(names) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.tick_params(length=0)
    keys = [Line2D([], [], linestyle="", label=name, **style) for name, style in styles.items()]
    keys.append(Line2D([], [], color=EMULATED, alpha=0.3, linewidth=7, label=label))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def plot_posterior(
    names: Sequence[str], draws: Float[np.ndarray, "d count"], best: Float[np.ndarray, " d"]
) -> Figure:
    """Each parameter's draws, and each pair's, with the best fit marked."""
    names = names[:_MOST_PAIRED]
    side = min(10, 2 + 1.8 * len(names))
    figure = Sheet(side, 0.9 * side)
    panels = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    thinned = draws[:, :: -(-draws.shape[1] // _MOST_POINTS)]
    for place, axes in enumerate(panels.flat):
        row, column = divmod(place, len(names))
        if column > row:
            axes.set_visible(False)
            continue
        axes.locator_params(nbins=3)
        if column == row:
            axes.hist(draws[row], bins=30, color=EMULATED, histtype="stepfilled")
            axes.axvline(best[column], color=OTHER)
            axes.set_yticks([])
        else:
            axes.plot(
                *thinned[[column, row]], ".", color=EMULATED, ms=2, alpha=0.4, rasterized=True
            )
            axes.plot(best[column], best[row], "+", color=OTHER, markersize=10, mew=2)
        axes.set(xlabel=plain(names[column]), ylabel=plain(names[row]) if row else "")
        axes.label_outer()
    return figure
