"""What all figures share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from .._base import atomic_write
from .._runs import Clock, match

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


def plain(name: str, longest: int = _LONGEST_NAME) -> str:
    """A user's name, which Matplotlib must neither typeset as maths nor drop from a legend."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    name = name if len(name) <= longest else f"{name[: longest - 1]}…"
    return " " * name.startswith("_") + name.replace("$", r"\$")


def column_of(names: Sequence[str], output: str | None) -> int:
    [column] = [0] if output is None else match([output], names)
    if column is None:
        raise ValueError(f"`output` is {output!r}; give one of {list(names)!s:.300}.")
    return column


def output_label(name: str) -> str:
    """A table with a column per run does not name its output."""
    return "output" if name == "output1" else plain(name, 48)


def time_axis(axes: Axes, clock: Clock, times: Any) -> Any:
    """Label the x axis, and return `times` as it takes them."""
    if not (clock.is_dated and clock.calendar == "standard"):
        axes.set_xlabel(plain(clock.heading, 80))
        return np.asarray(times)
    axes.xaxis_date()
    locator: Any = axes.xaxis.get_major_locator()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_xlabel(f"date ({clock.zone})" if clock.zone else "date")
    return clock.datetimes(times)


def band(axes: Axes, times: Any, lower: Any, upper: Any, label: str, color: Any = EMULATED) -> None:
    axes.fill_between(times, lower, upper, color=color, alpha=0.25, linewidth=0, label=label)


def grid(count: int, most_columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure = Sheet(10 if columns > 1 else 6, rows * row_height)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
