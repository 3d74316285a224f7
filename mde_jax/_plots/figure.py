"""What all figures share."""

import io
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from .._base import atomic_write
from .._files import SECONDS
from .._runs import Runs

TRUE, EMULATED, OTHER = "#222222", "#0072b2", "#d55e00"
_LONGEST_NAME = 32


class Sheet(Figure):
    """A figure that shows itself in a notebook, where pyplot may never have been imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def plain(name: str) -> str:
    """A user's name, which Matplotlib must neither typeset as maths nor drop from a legend."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
    return " " * name.startswith("_") + name.replace("$", r"\$")


def column_of(names: Sequence[str], output: str | None) -> int:
    if output is not None and output not in names:
        raise ValueError(f"`output` is {output!r}; give one of {list(names)}.")
    return 0 if output is None else names.index(output)


def output_label(runs: Runs, column: int) -> str:
    """A table with a column per run does not name its output."""
    return "output" if runs.output_names == ("output1",) else plain(runs.output_names[column])


def time_axis(axes: Axes, runs: Runs, times: Any = None) -> Any:
    """Label the x axis, and return `times` (by default the runs') as it takes them."""
    times = np.asarray(runs.times if times is None else times)
    if not (runs.time_origin and runs.time_unit in SECONDS):
        axes.set_xlabel(f"time ({plain(runs.time_unit)})" if runs.time_unit else "time")
        return times
    origin = np.datetime64(datetime.fromisoformat(runs.time_origin).replace(tzinfo=None))
    axes.xaxis_date()
    locator: Any = axes.xaxis.get_major_locator()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return origin + (1e3 * SECONDS[runs.time_unit] * times).astype("timedelta64[ms]")


def band(axes: Axes, times: Any, lower: Any, upper: Any, label: str, color: Any = EMULATED) -> None:
    axes.fill_between(times, lower, upper, color=color, alpha=0.25, linewidth=0, label=label)


def grid(count: int, most_columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure = Sheet(10 if columns > 1 else 6, rows * row_height)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
