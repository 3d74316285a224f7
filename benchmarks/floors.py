"""Tight Numba loops: logSPM by RK4, and the arithmetic of an emulator without equations."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

MARGIN, PEDESTAL = 3, 0.05  # constants of the stored format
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


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _add_term(
    total: np.ndarray,
    unit: np.ndarray,
    bend: np.ndarray,
    directions: np.ndarray,
    distances: np.ndarray,
    weights: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """`weights` is (group, basis, column); with `shapes`, the columns are modes."""
    bent = unit + bend * (np.sqrt(0.5 + unit**2) - 1)
    place = np.hstack((bent, bent @ directions))
    features = np.hstack((np.ones((len(unit), 1)), place, place**2))
    groups, runs = len(distances), distances.shape[2]
    basis, scores = np.ones((len(unit), weights.shape[1])), np.zeros((len(unit), len(shapes)))
    basis[:, runs:-1] = bent
    for group in range(groups):
        squared = features @ distances[group]
        for row in range(len(unit)):
            for run in range(runs):
                basis[row, run] = 1 / squared[row, run]
        if not len(shapes):
            part, tile = basis @ weights[group], weights.shape[2] // 2
            first = (group - 1) * tile
            start, stop = max(first, 0), min(first + 2 * tile, total.shape[1])
            for row in range(len(unit)):
                target, source = total[row, start:stop], part[row, start - first :]
                for step in range(stop - start):
                    target[step] += source[step]
        elif group < groups - 1:
            scores[:, group] = basis @ weights[0, :, group].copy()
        else:
            scores[:, group:] = basis @ weights[0, :, group:].copy()
    if len(shapes):
        total += scores @ shapes


@numba.njit(fastmath=True, nogil=True, error_model="numpy")
def _finish(
    out: np.ndarray, total: np.ndarray, shifts: np.ndarray, power: float, size: float, share: float
) -> None:
    line = np.empty(out.shape[1])
    for row in range(len(out)):
        series = total[row]
        if shifts.shape[1]:
            for step in range(len(line)):
                place = min(max(step + MARGIN - shifts[row, step], 1), len(series) - 2)
                index = min(int(place), len(series) - 3)
                a, b, c, d = series[index - 1], series[index], series[index + 1], series[index + 2]
                t = place - index
                cubic = 2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)
                line[step] = b + t / 2 * (c - a + t * cubic)
            series = line
        for step in range(len(line)):
            value = series[step]
            if power != 1:
                value = (value * value if power else np.exp(value)) - PEDESTAL
            out[row, step] += share * size * value


def _stored(file: Path) -> Any:
    """The tree of records in a file from `mde.save`."""

    def record(node: dict[str, Any]) -> Any:
        if "module" in node:
            return SimpleNamespace(tag=node["module"], **node["fields"])
        return archive[node["array"]] if "array" in node else node

    with np.load(file) as archive:
        return json.loads(archive["emulator.json"], object_hook=record)["content"]["emulator"]


def floor_of(file: Path, threads: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """The mean of a stored one-output emulator inside its bounds; None if it runs a mechanism."""
    emulator, members = _stored(file), []
    model, inputs = emulator.model, emulator.model.inputs
    if any(correction.on_prior for correction in model.corrections):
        return None
    shares = [1.0] if model.weights is None else np.array(model.weights)
    for correction, share in zip(model.corrections, shares, strict=True):
        terms = []
        for term, weight in zip(correction.terms, correction.weights, strict=True):
            weights, shapes = (
                np.array(term.weights * weight * correction.spread[0]),
                np.zeros((0, 0)),
            )
            if term.layout.tag == "modes":
                weights, shapes = weights.T[None], term.layout.shapes[..., 0]
            parts = (term.bend, term.directions, np.swapaxes(term.distances, 0, 1), weights, shapes)
            terms.append([np.array(part, order="C") for part in parts])
        shifts = np.zeros((len(term.bend), 0)) if correction.shifts is None else correction.shifts
        finish = (float(correction.transform.power), float(correction.transform.size[0]), share)
        members.append((np.array(correction.centre.T), terms, np.array(shifts), finish))
    pool = ThreadPoolExecutor(threads)

    def predict(params: np.ndarray) -> np.ndarray:
        unit = np.log(params / inputs.knee, out=params.copy(), where=inputs.logged)
        unit = (unit - inputs.centre) / inputs.radius
        out = np.zeros((len(unit), len(emulator.runs.times)))

        def block(start: int) -> None:
            rows = unit[start : start + BLOCK]
            for centre, terms, shifts, finish in members:
                total = np.repeat(centre, len(rows), axis=0)
                for term in terms:
                    _add_term(total, rows, *term)
                _finish(out[start : start + BLOCK], total, rows @ shifts, *finish)

        list(pool.map(block, range(0, len(unit), BLOCK)))
        return out

    return predict
