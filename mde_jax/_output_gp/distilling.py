"""Distilled surrogates in place of what is slow under the design's own forcing."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .._interface import DesignInputs, Method, unit_params
from .._surrogates import (
    Distillation,
    RadialSurrogate,
    Surrogate,
    best_surrogate,
    corrected,
)
from .output_gp import DistilledGP, OutputGP

_POINTS, _RESPONSE_POINTS, _ROUND = 4096, 1024, 64
_CORRECTION_POINTS, _NEARBY = 256, 0.15  # of the way from an added run to anywhere
_MOST_VALUES = 8_000_000
# Of the emulator's error. Independent errors add in squares, so this adds about 1%.
_TOLERANCE = 0.15
_WORTHWHILE = 0.7  # of the arithmetic
# In multiplications. Below the first, writing the outputs takes as long.
_WORTH_DISTILLING, _WORTH_TRAINING = 60_000, 150_000

_each_surrogate = quick_jit(jax.vmap(Surrogate.__call__, (None, 0)))


@partial(quick_jit, level=None)
def _means(method: Method, inputs: DesignInputs, params: Array) -> Array:
    return jax.vmap(lambda row: method.mean(inputs, row, None))(params)


def _values(method: Method, inputs: DesignInputs, points: np.ndarray, block: int) -> np.ndarray:
    blocks = points.reshape(-1, block, points.shape[1])
    means = on_all_cores(lambda params: np.asarray(_means(method, inputs, params)), blocks)
    return np.concatenate(list(means))


def at_design(surrogate: RadialSurrogate, inputs: DesignInputs) -> Float[np.ndarray, "n N p"]:
    return np.asarray(_each_surrogate(surrogate, unit_params(inputs, inputs.params)))


def points_like(inputs: DesignInputs, count: int) -> Float[np.ndarray, "count d"]:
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


def _points(inputs: DesignInputs, values: int, most: int) -> Float[np.ndarray, "points d"]:
    """The runs' own, then others."""
    params = np.asarray(inputs.params)
    count = max(min(most, 128 * 2 ** params.shape[1], _MOST_VALUES // values), 256)
    count -= count % _ROUND
    return np.vstack([params[: count // 4], points_like(inputs, count)])[:count]


def distilled_response(
    networks: Method, inputs: DesignInputs, errors: Float[np.ndarray, " p"]
) -> RadialSurrogate:
    """Of `networks`, whose own `errors` are these. They cost a hundred times a process."""
    points = _points(inputs, len(inputs.steps) * len(errors), _RESPONSE_POINTS)
    values = _values(networks, inputs, points, 4)
    return best_surrogate(np.asarray(unit_params(inputs, points)), values, errors, _TOLERANCE)


def _surrogate_cost(surrogate: Surrogate) -> int:
    """Roughly, in multiplications."""
    divisions = len(surrogate.weights) if isinstance(surrogate, RadialSurrogate) else 0
    return sum(part.size for part in jax.tree.leaves(surrogate)) + 8 * divisions


def _cost(processes: OutputGP) -> int:
    total = 0 if processes.mean_function is None else _surrogate_cost(processes.mean_function)
    for member in processes.members:
        total += member.centre.size * (8 if member.shifts is None else 60)
        for term in member.terms:
            total += term.distances.size + 8 * term.distances[0].size + term.weights.size
            total += sum(part.size for part in jax.tree.leaves(term.layout))
    return total


def _surrogates(distillation: Distillation, cost: int) -> Iterator[tuple[Surrogate, np.ndarray]]:
    """The fastest first. Layers take seconds to train, so they are tried only where they pay."""
    for surrogate, error in distillation.radial():
        yield surrogate, error
        is_close = distillation.relative(error) < 5 * _TOLERANCE
        if len(surrogate.weights) == 128 and is_close and cost > _WORTH_TRAINING:
            yield distillation.layered()


def distilled(
    processes: OutputGP, inputs: DesignInputs, errors: Float[np.ndarray, " p"]
) -> tuple[OutputGP | DistilledGP, Float[np.ndarray, "N p"] | float]:
    """`processes`, with a surrogate for their mean if that is as exact and much faster.

    The second result is the error that this adds at each step.
    """
    cost = _cost(processes)
    if cost < _WORTH_DISTILLING:
        return processes, 0.0
    points = _points(inputs, len(inputs.steps) * len(errors), _POINTS)
    unit = np.asarray(unit_params(inputs, points))
    distillation = Distillation(unit, _values(processes, inputs, points, 64), errors, _TOLERANCE)
    for surrogate, error in _surrogates(distillation, cost):
        is_exact = distillation.relative(error) <= _TOLERANCE
        if is_exact and _surrogate_cost(surrogate) <= _WORTHWHILE * cost:
            return DistilledGP(processes, surrogate), error
    return processes, 0.0


def distilled_through(
    processes: OutputGP,
    inputs: DesignInputs,
    errors: Float[np.ndarray, " p"],
    added: Float[np.ndarray, "runs d"],
) -> OutputGP | DistilledGP:
    """As `distilled`, but exact at the parameters `added`, where the processes err far less."""
    fast = distilled(processes, inputs, errors)[0]
    if not isinstance(fast, DistilledGP):
        return fast
    anywhere = points_like(inputs, _CORRECTION_POINTS // 2)
    shares = np.full(added.shape[1], _NEARBY)
    shares[[column for column, level in inputs.coordinates or () if level is not None]] = 0
    nearby = np.resize(added, anywhere.shape)
    nearby[len(added) :] += (shares * (anywhere - nearby))[len(added) :]
    points = np.vstack([nearby, anywhere])
    unit = np.asarray(unit_params(inputs, points))
    rough = np.asarray(_each_surrogate(fast.surrogate, unit))
    residuals = _values(processes, inputs, points, 64) - rough
    return DistilledGP(processes, corrected(fast.surrogate, unit, residuals, len(added), errors))
