"""The paper's figure: unseen runs beside their emulation, with rain from the top."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base import half_width
from .._runs import Runs
from .figure import TRUE, Sheet, band, time_axis

_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_DASHES = (0, (3, 3))
_CLOSE_UP = 40  # steps


def plot_demo(runs: Runs, means: np.ndarray, std: np.ndarray, level: float) -> Figure:
    flows, reach = runs.outputs[: len(_COLORS)], half_width(level) * std
    rain = np.asarray(runs.forcing)[:, 0]
    first = max(int(flows.mean(axis=0).argmax()) - _CLOSE_UP // 2, 0)
    near = slice(first, first + _CLOSE_UP)
    figure = Sheet(11, 9)
    whole, close, errors = figure.subplots(3, height_ratios=[2, 2, 1.1])
    for axes, steps in ((whole, slice(None)), (close, near)):
        times = time_axis(axes, runs.clock, runs.times)[steps]
        for row, color in enumerate(_COLORS):
            mean, margin = means[row, steps], reach[row, steps]
            band(axes, times, mean - margin, mean + margin, "", color)
            axes.plot(times, flows[row, steps], color=color, linewidth=1.1)
            axes.plot(times, mean, color=TRUE, linewidth=0.8, linestyle=_DASHES)
        axes.set(ylabel="flow (mm/d)", xlim=times[[0, -1]], ylim=(0, 1.45 * flows[:, steps].max()))
        sky = axes.twinx()
        sky.bar(times - 0.5, rain[steps], width=1, color="0.65")
        sky.set(ylabel="rain (mm/d)", ylim=(3.5 * max(rain[steps].max(), 1), 0))
    whole.set_title("logSPM and its emulator, for five parameter sets that it has not seen")
    close.set_title("Around the highest flow")
    times = time_axis(errors, runs.clock, runs.times)[near]
    band(errors, times, -reach[0, near], reach[0, near], "", _COLORS[0])
    errors.plot(times, (flows[0] - means[0])[near], color=_COLORS[0], linewidth=1.1)
    errors.axhline(0, color=TRUE, linewidth=0.8, linestyle=_DASHES)
    errors.set(title="Magnified: one set less its emulation", ylabel="mm/d", xlim=times[[0, -1]])
    keys = [
        Line2D([], [], color=_COLORS[0], label="simulated"),
        Line2D([], [], color=TRUE, linestyle=_DASHES, label="emulated"),
        Patch(color=_COLORS[0], alpha=0.25, label=f"{level:.0%} interval"),
        Patch(color="0.65", label="rain"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure
