"""Tables in place of what is slow under the design's own forcing."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .._conditioning import Inputs
from .._emulator import Layered, Learnt, Model, Tabulated
from .candidates import unit_params
from .tabulating import Tables, best_table

_POINTS, _RESPONSE_POINTS, _ROUND = 4096, 1024, 64
_MOST_VALUES = 8_000_000
# Of the emulator's error. Independent errors add in squares, so this adds about 1%.
_TOLERANCE = 0.15
_WORTHWHILE = 0.7  # of the arithmetic
# In multiplications. Below the first, writing the outputs takes as long.
_WORTH_A_TABLE, _WORTH_TRAINING = 60_000, 150_000

looked_up = quick_jit(jax.vmap(Tabulated.__call__, (None, 0)))


@partial(quick_jit, level=None)
def _tied(model: Model, params: Array) -> Array:
    return jax.vmap(model.mean, (0, None))(params, None)


@partial(quick_jit, level=None)
def _learnt(model: Model, params: Array) -> Array:
    return jax.vmap(model.mean, (0, None))(params, model.inputs.forcing)


def _values(
    function: Callable[..., Array], model: Model, points: np.ndarray, block: int
) -> np.ndarray:
    blocks = points.reshape(-1, block, points.shape[1])
    return np.concatenate(list(on_all_cores(lambda x: np.asarray(function(model, x)), blocks)))


def points_like(inputs: Inputs, count: int) -> Float[np.ndarray, "count d"]:
    """Parameter sets over the runs' ranges and a little beyond, spread as theirs are."""
    params, random = np.asarray(inputs.params), np.random.default_rng(0)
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
    return points


def _points(inputs: Inputs, values: int, most: int) -> Float[np.ndarray, "points d"]:
    """The runs' own, then others."""
    params = np.asarray(inputs.params)
    count = max(min(most, 128 * 2 ** params.shape[1], _MOST_VALUES // values), 256)
    count -= count % _ROUND
    return np.vstack([params[: count // 4], points_like(inputs, count)])[:count]


def response_table(inputs: Inputs, learnt: Learnt, errors: Float[np.ndarray, " p"]) -> Tabulated:
    """Of the networks, whose own `errors` are these. They cost a hundred times a correction."""
    points = _points(inputs, len(inputs.steps) * len(errors), _RESPONSE_POINTS)
    values = _values(_learnt, Model(inputs, learnt=learnt), points, 4)
    return best_table(np.asarray(unit_params(inputs, points)), values, errors, _TOLERANCE)


def _table_cost(table: Tabulated | Layered) -> int:
    """Roughly, in multiplications."""
    divisions = len(table.weights) if isinstance(table, Tabulated) else 0
    return sum(part.size for part in jax.tree.leaves(table)) + 8 * divisions


def _cost(model: Model) -> int:
    total = 0 if model.response is None else _table_cost(model.response)
    for correction in model.corrections:
        total += correction.centre.size * (8 if correction.shifts is None else 60)
        for term in correction.terms:
            total += term.distances.size + 8 * term.distances[0].size + term.weights.size
            total += sum(part.size for part in jax.tree.leaves(term.layout))
    return total


def _tables(tables: Tables, cost: int) -> Iterator[tuple[Tabulated | Layered, float]]:
    """The fastest first. Layers take seconds to train, so they are tried only where they pay."""
    for table, error in tables.radial():
        yield table, error
        if len(table.weights) == 128 and error < 5 * _TOLERANCE and cost > _WORTH_TRAINING:
            yield tables.layered()


def with_shortcut(model: Model, errors: Float[np.ndarray, " p"]) -> Model:
    """`model`, with one table for all its corrections if that is as exact and much faster."""
    cost, inputs = _cost(model), model.inputs
    if cost < _WORTH_A_TABLE:
        return model
    points = _points(inputs, len(inputs.steps) * len(errors), _POINTS)
    unit = np.asarray(unit_params(inputs, points))
    values = _values(_tied, dataclasses.replace(model, limits=None), points, 64)
    for table, error in _tables(Tables(unit, values, errors, _TOLERANCE), cost):
        if error <= _TOLERANCE and _table_cost(table) <= _WORTHWHILE * cost:
            return dataclasses.replace(model, shortcut=table)
    return model
