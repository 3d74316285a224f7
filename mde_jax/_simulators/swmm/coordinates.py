"""Where the elements of a model lie on its map."""

import math
from collections import defaultdict

import numpy as np

from .model import Cell, Model

Point = tuple[float, float]


def element_coordinates(model: Model, kind: str) -> dict[str, Point]:
    """By name in upper case. A link lies midway between its nodes.

    The engine ignores the map, so an element may be absent from it.
    """
    if kind == "subcatchment":
        outlines = defaultdict(list)
        for name, point in _points(model.rows("POLYGONS")):
            outlines[name].append(point)
        return {name: _middle(points) for name, points in outlines.items()}
    nodes = dict(_points(model.rows("COORDINATES")))
    if kind == "node":
        return nodes
    links = {}
    for row in model.elements("link"):
        ends = [nodes[name] for cell in row[1:3] if (name := cell.text.upper()) in nodes]
        if len(ends) == 2:
            links[row[0].text.upper()] = _middle(ends)
    return links


def _points(rows: list[list[Cell]]) -> list[tuple[str, Point]]:
    points = []
    for name, *cells in rows:
        try:
            x, y = (float(cell.text) for cell in cells[:2])
        except ValueError:
            continue
        if math.isfinite(x + y):
            points.append((name.text.upper(), (x, y)))
    return points


def _middle(points: list[Point]) -> Point:
    x, y = np.unique(points, axis=0).mean(axis=0).tolist()  # an outline may repeat its first point
    return x, y
