"""Learn to read a field from its pilots: one hidden layer for all, and a ridge regression each."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from .._algebra import quick_jit
from .._interface import DesignInputs, Method
from .._statistics import RunSeries
from .read_out import HiddenLayer, ReadOut, from_start
from .sampling import some_of

_MEMORIES = 3
_WIDTH, _COMPONENTS, _STEPS, _BATCH, _RATE, _DECAY = 64, 48, 3000, 256, 0.01, 0.1
_ROWS, _COLUMNS = 40_000, 400  # of the table of all runs' steps, and of those that train the layer
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


class FieldRuns(NamedTuple):
    """`pilots` are as simulated, with no gaps, and `emulated` as predicted without each run."""

    params: Float[np.ndarray, "n d"]
    forcing: Float[np.ndarray, "n N k"]
    outputs: RunSeries
    pilots: Float[np.ndarray, "n N m"]
    emulated: Float[np.ndarray, "n N m"]
    folds: Int[np.ndarray, " n"]


class Reading(NamedTuple):
    """With each run as read without its fold: from emulated pilots, and from simulated ones."""

    read_out: ReadOut
    mean: RunSeries
    ideal: RunSeries


_inputs = quick_jit(from_start)
_features = quick_jit(HiddenLayer.__call__)


def _train(layer: HiddenLayer, last: Any, rows: Array, target: Array, batches: Array) -> Any:
    optimiser = optax.adamw(optax.linear_schedule(_RATE, 0, len(batches)), weight_decay=_DECAY)

    def loss(free: Any, batch: Array) -> Array:
        features = replace(layer, matrix=free[0], offset=free[1])(rows[batch])
        squares = (features @ free[2] + free[3][None] - target[batch]) ** 2
        return jnp.sqrt(jnp.mean(squares) + 1e-12)

    def step(carry: Any, batch: Array) -> tuple[Any, None]:
        moves, state = optimiser.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
        return (optax.apply_updates(carry[0], moves), state), None

    free = layer.matrix, layer.offset, *last
    return jax.lax.scan(step, (free, optimiser.init(free)), batches)[0][0][:2]


_trained = quick_jit(_train, level=2)


def _hidden_layer(rows: np.ndarray, target: np.ndarray) -> HiddenLayer:
    """Trained on the principal components of `target`, which is standardised."""
    random, count = np.random.default_rng(0), rows.shape[1]
    centre, scale = rows.mean(axis=0), rows.std(axis=0)
    scale = np.where(scale > 1e-9 * abs(centre), scale, np.where(centre != 0, abs(centre), 1))
    target = np.nan_to_num(target)
    target = (
        target @ np.linalg.eigh(target.T @ target)[1][:, -_COMPONENTS:] / target.shape[1] ** 0.5
    )
    first = random.normal(0, count**-0.5, (count, _WIDTH)), random.normal(0, 0.5, _WIDTH)
    plain = HiddenLayer(*jax.device_put((0 * centre, 0 * scale + 1, *first)))
    last = np.zeros((count + _WIDTH, target.shape[1])), np.zeros(target.shape[1])
    given = jax.tree.map(np.float32, (plain, last, (rows - centre) / scale, target))
    batches = random.integers(len(rows), size=(min(_STEPS, len(rows)), _BATCH), dtype=np.int32)
    with jax.enable_x64(False):
        found = [np.asarray(part, float) for part in _trained(*given, batches)]
    return HiddenLayer(*jax.device_put((centre, scale, *found)))


def _regressions(
    features: Float[np.ndarray, "rows F"], target: np.ndarray, folds: np.ndarray, ridge: float
) -> Float[np.ndarray, "folds+1 F columns"]:
    """Without each fold, then with all. A column's gaps count nowhere. Features end with a 1."""
    gaps, parts = np.isnan(target), [folds == fold for fold in range(folds.max() + 1)]

    def by_fold(own: np.ndarray) -> np.ndarray:
        return own.sum(axis=0) - np.concatenate([own, 0 * own[:1]])

    def grams(rows: Any) -> np.ndarray:
        picked = (features[part & rows] for part in parts)
        return by_fold(np.array([each.T @ each for each in picked]))

    products = by_fold(np.array([features[x].T @ np.nan_to_num(target[x]) for x in parts]))
    whole, patterns = grams(True), {}
    for column, pattern in enumerate(np.packbits(gaps, axis=0).T):
        patterns.setdefault(pattern.tobytes(), []).append(column)
    penalty = np.diag(np.append(np.full(features.shape[1] - 1, ridge), 1e-9))
    for columns in patterns.values():
        gram = whole - grams(gaps[:, columns[0]])
        gram += penalty * np.maximum(gram[:, -1:, -1:], 1)
        products[..., columns] = np.linalg.solve(gram, products[..., columns])
    return products


def fit_read_out(inputs: DesignInputs, pilots: Method, runs: FieldRuns) -> Reading:
    count, steps, width = runs.outputs.shape
    memories = np.geomspace(2, max(steps / 8, 4), _MEMORIES) * float(np.mean(inputs.steps))
    real = np.flatnonzero(~np.isnan(runs.outputs).all(axis=2))
    owners, places = np.divmod(real[some_of(len(real), _ROWS)], steps)

    def seen(series: np.ndarray, run: int) -> np.ndarray:
        given = runs.params[run], runs.forcing[run], series[run]
        return np.asarray(_inputs(memories, inputs, *given))

    def sampled(series: np.ndarray) -> np.ndarray:
        return np.vstack([seen(series, run)[places[owners == run]] for run in range(count)])

    def features(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([_features(layer, rows), np.ones(len(rows))])

    level, size = np.nanmean(runs.outputs, axis=(0, 1)), np.nanstd(runs.outputs, axis=(0, 1))
    size = np.where(size > 1e-12 * abs(level), size, np.inf)  # a constant output is its level
    target, rows = (runs.outputs[owners, places] - level) / size, sampled(runs.pilots)
    few, folds = target[:, some_of(width, _COLUMNS)], runs.folds[owners]
    layer = _hidden_layer(rows, few)
    exact, emulated = features(rows), features(sampled(runs.emulated))

    def error(ridge: float) -> float:
        """A small ridge fits the simulated pilots best, but magnifies the emulated ones' errors."""
        found = enumerate(_regressions(exact, few, folds, ridge)[:-1])
        squares = sum(
            np.nansum((emulated[folds == k] @ x - few[folds == k]) ** 2, 0) for k, x in found
        )
        return float(np.sqrt(squares).sum())

    weights = _regressions(exact, target, folds, min(_RIDGES, key=error))
    weights *= np.where(np.isfinite(size), size, 0)
    weights[:, -1] += level
    mean, ideal = np.empty_like(runs.outputs), np.empty_like(runs.outputs)
    for run, fold in enumerate(runs.folds):
        mean[run] = features(seen(runs.emulated, run)) @ weights[fold]
        ideal[run] = features(seen(runs.pilots, run)) @ weights[fold]
    before = np.zeros((_MEMORIES, runs.pilots.shape[2]))
    parts = memories, before, layer, weights[-1, :-1], weights[-1, -1]
    return Reading(ReadOut(pilots, *jax.device_put(parts)), mean, ideal)
