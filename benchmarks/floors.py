"""Tight Numba loops: logSPM by RK4, and the arithmetic of a distilled surrogate."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

BLOCK = 64


@numba.njit(inline="always")
def _rates(soil: float, ground: float, river: float, p: np.ndarray, row: np.ndarray) -> tuple:
    wet = 1 / (1 + p[1] * np.exp(-p[0] * soil)) - 1 / (1 + p[1])
    return (
        row[0] - wet * (row[0] + p[3] + p[4]) - (1 - np.exp(-p[2] * soil)) * row[1],
        wet * p[4] - (p[5] + p[6]) * ground,
        wet * (row[0] + p[3]) + p[5] * ground - p[7] * river,
    )


@numba.njit(error_model="numpy")
def logspm_rk4(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    flows = np.empty((len(params), len(forcing)))
    for run, p in enumerate(params):
        x, y, z = 120.0, 40.0, 2.0
        for day, row in enumerate(forcing):
            a = _rates(x, y, z, p, row)
            b = _rates(x + a[0] / 2, y + a[1] / 2, z + a[2] / 2, p, row)
            c = _rates(x + b[0] / 2, y + b[1] / 2, z + b[2] / 2, p, row)
            d = _rates(x + c[0], y + c[1], z + c[2], p, row)
            x += (a[0] + 2 * (b[0] + c[0]) + d[0]) / 6
            y += (a[1] + 2 * (b[1] + c[1]) + d[1]) / 6
            z += (a[2] + 2 * (b[2] + c[2]) + d[2]) / 6
            flows[run, day] = p[7] * z
    return flows


def _stored(file: Path) -> Any:
    """The tree of records in a file from `mde.save`."""

    def record(node: dict[str, Any]) -> Any:
        if "module" in node:
            return SimpleNamespace(tag=node["module"], **node["fields"])
        return archive[node["array"]] if "array" in node else node

    with np.load(file) as archive:
        return json.loads(archive["emulator.json"], object_hook=record)["content"]["emulator"]


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _look_up(out: np.ndarray, unit: np.ndarray, table: tuple[np.ndarray, ...]) -> None:
    metric, distances, weights, trend, shapes = table
    place, ones = unit @ metric, np.ones((len(unit), 1))
    near = np.hstack((place, (place**2).sum(axis=1).reshape(-1, 1), ones)) @ distances
    flat = near.reshape(-1)
    for index in range(len(flat)):
        flat[index] = 1 / flat[index]
    np.dot(near @ weights + np.hstack((unit, ones)) @ trend, shapes, out)


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _through_layers(out: np.ndarray, unit: np.ndarray, table: tuple[np.ndarray, ...]) -> None:
    values = unit
    for layer in range(3):
        values, offset = values @ table[2 * layer], table[2 * layer + 1][0]
        for row in values:
            for index in range(len(row)):
                value = row[index] + offset[index]
                row[index] = value / (1 + value**2) if layer < 2 else value
    np.dot(values, table[6], out)


def floor_of(file: Path, threads: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """The mean of a stored one-output emulator inside its bounds; None unless it is distilled."""
    model = _stored(file).model
    processes = getattr(model.method, "processes", model.method)
    if processes.tag != "distilled_gp":
        return None
    inputs, table, pool = model.inputs, processes.surrogate, ThreadPoolExecutor(threads)
    if table.tag == "layered":
        loop, parts = _through_layers, [np.atleast_2d(x) for pair in table.layers for x in pair]
    else:
        loop, parts = _look_up, [table.metric, table.distances, table.weights, table.trend]
    parts = tuple(map(np.ascontiguousarray, (*parts, table.shapes[..., 0])))
    columns = [column for column, _ in inputs.coordinates]

    def predict(params: np.ndarray) -> np.ndarray:
        unit = np.log(params / inputs.knee, out=params.copy(), where=inputs.logged)
        unit = np.ascontiguousarray(((unit - inputs.centre) / inputs.radius)[:, columns])
        out = np.empty((len(unit), parts[-1].shape[1]))

        def share(rows: np.ndarray) -> None:
            for start in rows:
                loop(out[start : start + BLOCK], unit[start : start + BLOCK], parts)

        list(pool.map(share, np.array_split(np.arange(0, len(unit), BLOCK), threads)))
        return out

    return predict
