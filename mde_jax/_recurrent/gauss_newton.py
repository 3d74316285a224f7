"""Condition a network's weights on the runs, by the Levenberg-Marquardt method.

The loss is the mean logarithm of each output's squared error, a ridge towards the first weights,
and a logarithmic penalty that takes to zero most of the slopes by the parameters.

The gradient is exact. The curvature J'J is sketched: a backward pass with random signs on a run's
values gives a row whose outer product is that run's J'J on average. So no Jacobian is ever
stored, and any kind of network will do.
"""

from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.linalg import cho_factor, cho_solve

from .._algebra import on_all_cores, quick_jit
from .network import Network
from .training_data import Groups, TrainingData, respond, response

Weights = Float[np.ndarray, " weights"]

_ROWS = 1536
_RIDGE, _SPARSITY = 0.1, 0.15  # over the number of runs
_NEGLIGIBLE = 0.01  # a slope
_SHORTENED = 0.7  # the inverse of a sketch is too large on average
_MOST_WORK = 2.5e8  # for one network, in steps of a backward pass: about a minute
_TRIES, _SIDE_BY_SIDE = 6, 4


@partial(quick_jit, level=2)
def _sketch(network: Network, data: TrainingData, signs: Array) -> Float[Array, "n rows weights"]:
    def of_run(given: tuple[Any, Array]) -> Array:
        run = TrainingData._make([*(part[None] for part in given[0]), data.width])
        backward = jax.vjp(lambda each: response(each, run)[0], network)[1]
        return jax.vmap(lambda row: ravel_pytree(backward(row))[0])(given[1])

    return jax.lax.map(of_run, (data[:-1], signs), batch_size=_SIDE_BY_SIDE)


@partial(quick_jit, level=2)
def _backward(network: Network, data: TrainingData, values: Array) -> Float[Array, " weights"]:
    return ravel_pytree(jax.vjp(lambda each: response(each, data), network)[1](values))[0]


def _flat(network: Network) -> Weights:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(network)]).astype(float)


def _shaped(like: Network, weights: Weights) -> Network:
    leaves, tree = jax.tree.flatten(like)
    parts = np.split(weights.astype(np.float32), np.cumsum([leaf.size for leaf in leaves])[:-1])
    return tree.unflatten([x.reshape(leaf.shape) for x, leaf in zip(parts, leaves, strict=True)])


def affordable_iterations(network: Network, groups: Groups) -> int:
    """For one network. A backward pass takes each row through a run, and the algebra is cubic."""
    runs = sum(len(each.unit) for each in groups)
    steps = sum(each.target[..., 0].size for each in groups)
    weights = len(_flat(network))
    algebra = weights**2 * (_ROWS + weights) / 1e4
    return int(_MOST_WORK / (steps * (_ROWS / runs + 8) + algebra))


class _Point(NamedTuple):
    """`precisions` reweigh each group's `errors`, so that least squares has the loss's gradient."""

    weights: Weights
    loss: float
    errors: list[np.ndarray]
    precisions: list[np.ndarray]


class GaussNewton:
    """One network's descent. `first` has the weights that it had before any training."""

    def __init__(self, first: Network, seed: int) -> None:
        self._like, self._first = first, _flat(first)
        marks = jax.tree.map(np.zeros_like, first)
        marks.slopes[:] = 1  # pyright: ignore[reportIndexIssue]
        self._is_slope, self._damping, self._random = _flat(marks), 1.0, np.random.default_rng(seed)

    def steps(
        self, network: Network, groups: Groups, floor: Float[np.ndarray, " p"]
    ) -> Iterator[Network]:
        """The network after each step. An output gains little from an error below its `floor`."""
        self._groups, self._floor = groups, floor
        self._runs = max(sum(int(each.weight.any(axis=(1, 2)).sum()) for each in groups), 1)
        point = self._at(_flat(network))
        while True:
            point = self._step(point)
            yield _shaped(self._like, point.weights)

    def _at(self, weights: Weights) -> _Point:
        network, groups = _shaped(self._like, weights), self._groups
        errors = [np.asarray(respond(network, each)) - each.target for each in groups]
        with np.errstate(all="ignore"):
            pairs = list(zip(errors, groups, strict=True))
            counts = [(each.weight > 0).sum(axis=1) for each in groups]
            squares = [((e * each.weight).astype(float) ** 2).mean(axis=1) for e, each in pairs]
            # The mean of the runs' RMSE, so that one extreme run does not decide everything.
            sizes = [np.sqrt(each + 1e-10) for each in squares]
            total = np.maximum(sum(each.sum(axis=0) for each in counts), 1)
            mean = sum((c * s).sum(axis=0) for c, s in zip(counts, sizes, strict=True)) / total
            level = mean**2 + self._floor**2
            precisions = [
                (mean / level / total / len(level) * count / size)[:, None]
                * each.weight**2
                / each.weight.shape[1]
                for count, size, each in zip(counts, sizes, groups, strict=True)
            ]
            penalty = _RIDGE * np.sum((weights - self._first) ** 2)
            penalty += _SPARSITY * self._is_slope @ np.log(weights**2 + _NEGLIGIBLE**2)
        return _Point(weights, np.log(level).mean() + penalty / self._runs, errors, precisions)

    def _linearised(self, point: _Point) -> tuple[Weights, np.ndarray]:
        """Half the gradient, and half the curvature."""
        network, weights = _shaped(self._like, point.weights), point.weights
        pull = _SPARSITY * self._is_slope / (weights**2 + _NEGLIGIBLE**2) / self._runs
        gradient = _RIDGE / self._runs * (weights - self._first) + pull * weights
        curvature = np.diag(_RIDGE / self._runs + pull)
        count = -(-_ROWS // sum(len(each.unit) for each in self._groups))
        for data, error, precision in zip(
            self._groups, point.errors, point.precisions, strict=True
        ):
            gradient += np.asarray(_backward(network, data, (error * precision).astype(np.float32)))
            shape = len(error), count, *error.shape[1:]
            signs = 2 * self._random.integers(2, size=shape, dtype=np.int8) - 1
            rows = _sketch(
                network, data, signs * np.sqrt(precision / count, dtype=np.float32)[:, None]
            )
            rows = np.asarray(rows, float).reshape(-1, len(weights))
            rows = rows[rows.any(axis=1)]
            curvature += rows.T @ rows
        return gradient, curvature

    def _step(self, point: _Point) -> _Point:
        gradient, curvature = self._linearised(point)
        if not (np.isfinite(gradient).all() and np.isfinite(np.trace(curvature))):
            return point
        least = 1e-12 * np.trace(curvature)  # keeps the factorisation sound
        for attempt in range(_TRIES):
            damped = curvature + (self._damping + least) * np.eye(len(gradient))
            factor = cho_factor(damped, overwrite_a=True, check_finite=False)
            trial = self._at(
                point.weights - _SHORTENED * cho_solve(factor, gradient, check_finite=False)
            )
            if trial.loss < point.loss:
                self._damping /= 1 if attempt else 3
                return trial
            self._damping = min(4 * self._damping, 1e6)
        return point


def descend(
    descents: list[GaussNewton],
    networks: list[Network],
    seen: list[Groups],
    floor: Float[np.ndarray, " p"],
    iterations: int,
    tick: Callable[[int], object],
) -> list[Network]:
    """Each network on the groups of runs that it has `seen`, side by side."""

    def one(member: int) -> Network:
        network = networks[member]
        steps = descents[member].steps(network, seen[member], floor)
        for _ in range(iterations):
            if stop.is_set():
                break
            network = next(steps)
            tick(1)
        return network

    stop = Event()
    with jax.enable_x64(False):
        return list(on_all_cores(one, range(len(networks)), warm=True, stop=stop))
