"""Tables in place of what is slow under the design's own forcing."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._conditioning import Inputs
from .._emulator import Learnt, Model, Tabulated, Windows
from .candidates import unit_params
from .tabulating import tables

_POINTS, _BLOCK = 2048, 16
_MOST_VALUES = 8_000_000
# Of the emulator's error. Independent errors add in squares, so this adds about 1%.
_TOLERANCE = 0.15
_WORTHWHILE = 0.7  # of the arithmetic


@jax.jit
def _means(model: Model, params: Array, forcing: Array | None) -> Array:
    return jax.vmap(model.mean, (0, None))(params, forcing)


def _points(inputs: Inputs, values: int, most: int) -> Float[np.ndarray, "points d"]:
    """The runs' parameters, then others over their ranges and a little beyond, spread as theirs."""
    params, random = np.asarray(inputs.params), np.random.default_rng(0)
    count = (
        max(min(most, 128 * 2 ** params.shape[1], _MOST_VALUES // values), 256) // _BLOCK * _BLOCK
    )
    ranked = np.sort(params, axis=0)
    places = np.linspace(-0.5, len(params) - 0.5, count)[:, None].repeat(params.shape[1], axis=1)
    order = list(dict.fromkeys(column for column, _ in inputs.coordinates or ()))
    for column in order or range(params.shape[1]):
        places[:, column] = random.permutation(places[:, column])
    lower = np.clip(np.floor(places).astype(int), 0, len(params) - 2)
    below, above = (np.take_along_axis(ranked, index, 0) for index in (lower, lower + 1))
    points = below + (places - lower) * (above - below)
    for column in {column for column, level in inputs.coordinates or () if level is not None}:
        points[:, column] = points[:, column].round()
    return np.vstack([params[: count // 4], points])[:count]


def _values(model: Model, points: np.ndarray, forcing: Array | None) -> np.ndarray:
    return np.concatenate(
        [_means(model, block, forcing) for block in points.reshape(-1, _BLOCK, points.shape[1])]
    )


def response_table(inputs: Inputs, learnt: Learnt, errors: Float[np.ndarray, " p"]) -> Tabulated:
    """Of the networks, whose own `errors` are these. They cost a hundred times a correction."""
    points = _points(inputs, len(inputs.steps) * len(errors), _POINTS // 2)
    values = _values(Model(inputs, learnt=learnt), points, inputs.forcing)
    found = []
    for table, error in tables(np.asarray(unit_params(inputs, points)), values, errors, _TOLERANCE):
        found.append((error, len(found), table))
        if error <= _TOLERANCE:
            break
    return min(found)[2]


def _table_cost(table: Tabulated) -> int:
    return table.distances.size + 8 * len(table.weights) + table.weights.size + table.shapes.size


def _cost(model: Model) -> int:
    """Roughly, in multiplications."""
    total = 0 if model.response is None else _table_cost(model.response)
    for correction in model.corrections:
        total += correction.centre.size * (8 if correction.shifts is None else 60)
        for term in correction.terms:
            total += term.distances.size + 8 * term.distances[0].size + term.weights.size
            total += 0 if isinstance(term.layout, Windows) else term.layout.shapes.size
    return total


def with_shortcut(model: Model, errors: Float[np.ndarray, " p"]) -> Model:
    """`model`, with one table for all its corrections if that is as exact and much faster."""
    cost, inputs = _cost(model), model.inputs
    if cost < 40_000:  # as fast as the outputs can be written
        return model
    points = _points(inputs, len(inputs.steps) * len(errors), _POINTS)
    values = _values(dataclasses.replace(model, limits=None), points, None)
    for table, error in tables(np.asarray(unit_params(inputs, points)), values, errors, _TOLERANCE):
        if _table_cost(table) > _WORTHWHILE * cost or error > 4 * _TOLERANCE:
            break
        if error <= _TOLERANCE:
            return dataclasses.replace(model, shortcut=table)
    return model
