"""A number for each output of a field: on a map if there are coordinates, and else in order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figure import EMULATED, TRUE, grid, plain

_MOST_VECTORS = 2000  # points; more are drawn as a picture


class PlacePanel(NamedTuple):
    """NaN is no value. The outputs at `marked` are named, and `ends` are those of the scale."""

    title: str
    values: Float[np.ndarray, " p"]
    ends: tuple[float, float]
    marked: Sequence[int]


def plot_places(
    panels: Sequence[PlacePanel], names: Sequence[str], coordinates: Float[np.ndarray, "p 2"] | None
) -> Figure:
    figure, all_axes = grid(len(panels), 2, 3.0 if coordinates is None else 4.2)
    for axes, panel in zip(all_axes, panels, strict=True):
        points = _ranked(axes, panel) if coordinates is None else _map(axes, panel, coordinates)
        axes.set_title(plain(panel.title, 64))
        for number, column in enumerate(panel.marked):
            if np.isfinite(points[column]).all():
                _name(axes, plain(names[column]), points[column], number)
    return figure


def _name(axes: Axes, name: str, point: np.ndarray, number: int) -> None:
    """Towards the middle, and at a distance of its own, since marked places may be neighbours."""
    x, y = np.where(point < [np.mean(axes.get_xlim()), np.mean(axes.get_ylim())], 1, -1)
    axes.annotate(
        name,
        (point[0], point[1]),
        (16 * x, (12 + 14 * number) * y),
        textcoords="offset points",
        horizontalalignment="left" if x > 0 else "right",
        fontsize="small",
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        arrowprops={"arrowstyle": "-", "color": TRUE, "linewidth": 0.6},
    )


def _ranked(axes: Axes, panel: PlacePanel) -> Float[np.ndarray, "p 2"]:
    order, (lower, upper) = np.argsort(panel.values), panel.ends
    points = np.column_stack([np.argsort(order) + 1, np.clip(panel.values, lower, upper)])
    axes.plot(*points[order].T, ".", color=EMULATED, rasterized=len(order) > _MOST_VECTORS)
    margin = 0.04 * (upper - lower)
    axes.set(xlabel="outputs, in order", ylim=(lower - margin, upper + margin))
    return points


def _map(axes: Axes, panel: PlacePanel, points: np.ndarray) -> Float[np.ndarray, "p 2"]:
    is_placed = ~np.isnan(points[:, 0])
    size, is_blank = np.clip(6000 / is_placed.sum(), 3, 60), np.isnan(panel.values)
    axes.scatter(*points[is_placed & is_blank].T, s=size, facecolors="none", edgecolors="0.7")
    shown = is_placed & ~is_blank
    dots = axes.scatter(*points[shown].T, s=size, c=panel.values[shown])
    dots.set(
        clim=panel.ends, edgecolor="0.4", linewidth=0.2, rasterized=shown.sum() > _MOST_VECTORS
    )
    beyond = "min" if (panel.values < panel.ends[0]).any() else "neither"
    axes.figure.colorbar(dots, ax=axes, shrink=0.85, extend=beyond)
    axes.set_aspect("equal", "datalim")
    axes.set(xticks=[], yticks=[])
    if missing := int((~is_placed).sum()):
        axes.set_xlabel(f"{missing} outputs have no coordinates")
    return points
