"""Other ways to emulate under any forcing: an LSTM, a state-space model, trees, and NARX.

Each tries its settings on three quarters of the training runs, scores them on the rest, and is
trained again on all with the best. Its intervals have the width of that held-out error.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from math import comb, gcd
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cases import rmse
from scipy.signal import lfilter

import mde_jax as mde

Predictor = Callable[[Any, Any], Any]  # (runs, d) and (runs, steps, k) to (runs, steps, outputs)
MEMBERS = 3  # of the LSTM's ensemble


class Fitted(NamedTuple):
    mean: Predictor
    std: Predictor
    chosen: Any = None


def forcing_of(runs: mde.Runs) -> np.ndarray:
    return np.broadcast_to(runs.forcing, (len(runs), *runs.forcing.shape[-2:]))


def _scaled(train: Callable[..., Predictor], runs: mde.Runs, **settings: Any) -> Predictor:
    """Standardise all that `train` sees, after logarithms of parameters with a wide range."""
    logged = (runs.bounds[:, 0] > 0) & (runs.bounds[:, 1] > 2 * runs.bounds[:, 0])

    def logs(params: Any) -> Any:
        return np.log(params, out=np.array(params), where=logged)

    parts = (logs(runs.params), forcing_of(runs), np.atleast_3d(runs.outputs))
    columns = [part.reshape(-1, part.shape[-1]) for part in parts]
    centres = [each.mean(axis=0) for each in columns]
    scales = [np.where(np.ptp(each, axis=0) > 0, each.std(axis=0), 1) for each in columns]

    def standard(*parts: Any) -> list[Any]:
        return [(part - centres[i]) / scales[i] for i, part in enumerate(parts)]

    predict = train(*standard(*parts), **settings)
    floor = np.where(columns[2].min(axis=0) >= 0, 0, -np.inf)
    return lambda params, forcing: (
        centres[2] + scales[2] * predict(*standard(logs(params), forcing))
    ).clip(floor)


def _tuned(
    train: Callable[..., Predictor], runs: mde.Runs, grid: list[dict[str, Any]], **final: Any
) -> Fitted:
    order = np.random.default_rng(0).permutation(len(runs))
    held, rest = runs[order[: len(runs) // 4]], runs[order[len(runs) // 4 :]]
    truth, errors = np.atleast_3d(held.outputs), []
    for settings in grid:
        found = _scaled(train, rest, **settings)(held.params, forcing_of(held))
        errors.append(rmse(found - truth, (0, 1)))
    best = np.nanargmin(np.mean(errors / truth.std(axis=(0, 1)), axis=1))
    settings = grid[best] | final
    return Fitted(_scaled(train, runs, **settings), lambda *_: errors[best], settings)


class Network(eqx.Module):
    """The parameters set the first state, and join the forcing at each step and at the head."""

    first: eqx.nn.Linear
    cell: eqx.nn.LSTMCell
    head: eqx.nn.MLP

    def __init__(self, inputs: int, outputs: int, cells: int, layers: int, key: jax.Array) -> None:
        keys, single = jax.random.split(key, 3), jnp.float32
        self.first = eqx.nn.Linear(inputs, 2 * cells, dtype=single, key=keys[0])
        cell = eqx.nn.LSTMCell(inputs, cells, dtype=single, key=keys[1])
        # Gates that start with memories of 2 to 200 steps learn slow stores much sooner.
        memory = np.log(np.geomspace(1, 200, cells))
        bias = np.concatenate([-memory, memory, np.zeros(2 * cells)])
        self.cell = eqx.tree_at(lambda each: each.bias, cell, jnp.asarray(bias, single))
        self.head = eqx.nn.MLP(
            cells + inputs, outputs, 32, layers, jax.nn.silu, dtype=single, key=keys[2]
        )

    def __call__(self, params: jax.Array, forcing: jax.Array) -> jax.Array:
        """For a batch. Only what depends on the state is inside the loop, which is faster."""

        def step(state: Any, pushed: jax.Array) -> tuple[Any, jax.Array]:
            hidden, memory = state
            enter, keep, new, leave = jnp.split(pushed + hidden @ recurrent, 4, axis=1)
            memory = jax.nn.sigmoid(keep) * memory + jax.nn.sigmoid(enter) * jnp.tanh(new)
            hidden = jax.nn.sigmoid(leave) * jnp.tanh(memory)
            return (hidden, memory), hidden

        repeated = jnp.repeat(params[None], forcing.shape[1], axis=0)
        inputs = jnp.concatenate([forcing.swapaxes(0, 1), repeated], axis=2).astype(jnp.float32)
        state = tuple(jnp.split(jax.vmap(self.first)(inputs[0]), 2, axis=1))
        recurrent = self.cell.weight_hh.T
        hidden = jax.lax.scan(step, state, inputs @ self.cell.weight_ih.T + self.cell.bias)[1]
        seen = jnp.concatenate([hidden, inputs], axis=2)
        return jax.vmap(jax.vmap(self.head))(seen).swapaxes(0, 1)


@eqx.filter_jit
def _train_network(
    data: tuple[jax.Array, ...],
    key: jax.Array,
    rate: Any,
    decay: Any,
    cells: int,
    layers: int,
    steps: int,
) -> Network:
    params, forcing, outputs = data
    key, first = jax.random.split(key)
    network = Network(params.shape[1] + forcing.shape[2], outputs.shape[2], cells, layers, first)
    weights, rest = eqx.partition(network, eqx.is_array)
    schedule = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps, 0.01)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1),
        optax.adamw(
            lambda count: rate * schedule(count),
            weight_decay=decay,
            mask=lambda tree: jax.tree.map(lambda leaf: leaf.ndim > 1, tree),
        ),
    )

    def loss(weights: Network, rows: jax.Array) -> jax.Array:
        errors = eqx.combine(weights, rest)(params[rows], forcing[rows]) - outputs[rows]
        return jnp.sqrt(jnp.mean(errors**2, axis=1) + 1e-8).mean()

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        weights, state = carry
        rows = jax.random.permutation(key, len(params))[:8]
        updates, state = optimiser.update(jax.grad(loss)(weights, rows), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    keys = jax.random.split(key, steps)
    return eqx.combine(jax.lax.scan(step, (weights, optimiser.init(weights)), keys)[0][0], rest)


@eqx.filter_jit
def _average(networks: list[Network], params: jax.Array, forcing: jax.Array) -> jax.Array:
    def chunk(query: tuple[jax.Array, jax.Array]) -> jax.Array:
        return sum(each(*query) for each in networks) / len(networks)

    size = gcd(len(params), 32)  # runs whose gates stay in the cache
    chunks = tuple(part.reshape(-1, size, *part.shape[1:]) for part in (params, forcing))
    return jax.lax.map(chunk, chunks).reshape(*forcing.shape[:2], -1)


def _lstm(
    *data: np.ndarray,
    cells: int,
    rate: float,
    decay: float,
    steps: int,
    members: int = 1,
    layers: int = 1,
) -> Predictor:
    single = tuple(jnp.asarray(part, jnp.float32) for part in data)
    settings = (jnp.float32(rate), jnp.float32(decay), cells, layers, steps)
    networks = [_train_network(single, jax.random.key(seed), *settings) for seed in range(members)]
    return lambda params, forcing: _average(networks, params, forcing)


def lstm(runs: mde.Runs, brief: bool = False, layers: int = 1) -> Fitted:
    """With no hidden `layers`, its read-out is linear."""
    tried = [(16, 0.02, 0.1), (32, 0.01, 0.03), (32, 0.01, 0.3), (64, 0.005, 0.1)]
    grid = [
        {"cells": c, "rate": r, "decay": d, "steps": 2000, "layers": layers} for c, r, d in tried
    ]
    if brief:
        grid = [settings | {"steps": 500} for settings in grid[:3]]
    return _tuned(_lstm, runs, grid, steps=2000, members=MEMBERS)


def lstm_to_time(runs: mde.Runs) -> Predictor:
    """One network of the size that tuning picks on `storms`. Its speed needs no training."""
    return _scaled(_lstm, runs, cells=64, rate=0.005, decay=0.1, steps=20)


def _state_space(
    params: np.ndarray,
    forcing: np.ndarray,
    outputs: np.ndarray,
    states: int,
    units: int,
    steps: int,
) -> Predictor:
    """The residual model of jax-sysid's manual: linear, plus a hidden layer in each equation.

    The package compiles a loop for each experiment, so all runs go in as one, side by side. That
    leaves the loss as it is. A new run has no measurements to estimate its first state from, so
    that state is linear in the first inputs.
    """
    from jax_sysid.models import Model

    def inputs(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """Each step's forcing, the parameters, a one, and a flag for the first step."""
        shape = (forcing.shape[1], len(params))
        first = np.broadcast_to(np.arange(shape[0])[:, None] == 0, shape)
        constant = np.broadcast_to(params, (shape[0], *params.shape))
        joined = np.dstack([forcing.swapaxes(0, 1), constant, np.ones(shape), first])
        return joined.reshape(shape[0], -1)

    def layer(state: jax.Array, row: jax.Array, start: Any, *weights: Any) -> jax.Array:
        linear, inner, outer = weights
        row = row.reshape(-1, width + 1)
        state = state.reshape(-1, states) + row[:, -1:] * (row[:, :-1] @ start)
        both = jnp.concatenate([state, row[:, :-1]], axis=1)
        return (both @ linear + jax.nn.swish(both @ inner) @ outer).ravel()

    def advance(state: jax.Array, row: jax.Array, weights: list[Any]) -> jax.Array:
        return layer(state, row, *weights[:4])

    def observe(state: jax.Array, row: jax.Array, weights: list[Any]) -> jax.Array:
        return layer(state, row, weights[0], *weights[4:])

    def model(count: int) -> Any:
        return Model(count * states, count * seen, count * (width + 1), advance, observe)

    count, _, seen = outputs.shape
    width = forcing.shape[2] + params.shape[1] + 1
    random = np.random.default_rng(0)
    weights = [np.zeros((width, states))]
    for size in (states, seen):
        weights.append(0.1 * random.normal(size=(states + width, size)))
        weights.append(random.normal(size=(states + width, units)) / np.sqrt(states + width))
        weights.append(np.zeros((units, size)))
    # As for the LSTM, states that start with long memories learn slow stores much sooner.
    rates = 1 / np.geomspace(2, 100, states)
    weights[1] *= np.sqrt(rates)
    weights[1][:states] = np.diag(1 - rates)

    fitted = model(count)
    fitted.init(params=weights)
    fitted.loss(rho_th=1e-5 * count, train_x0=False)
    fitted.optimization(
        adam_eta=0.002, adam_epochs=steps, lbfgs_epochs=2 * steps, iprint=-1, memory=30
    )
    with contextlib.redirect_stdout(io.StringIO()):
        fitted.fit(outputs.swapaxes(0, 1).reshape(outputs.shape[1], -1), inputs(params, forcing))
    lower, upper = outputs.min((0, 1)), outputs.max((0, 1))
    margin = 3 * (upper - lower)

    @jax.jit
    def simulate(rows: jax.Array) -> jax.Array:
        asked = model(rows.shape[1] // (width + 1))
        asked.init(params=fitted.params)
        return asked.predict(asked.x0, rows)[0]

    def predict(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        found = np.asarray(simulate(inputs(params, forcing)))
        found = found.reshape(len(found), len(params), seen).swapaxes(0, 1)
        # Nothing keeps the model stable, and one that diverges should still get a score.
        return np.nan_to_num(found).clip(lower - margin, upper + margin)

    return predict


def jax_sysid(runs: mde.Runs, brief: bool = False) -> Fitted:
    sizes = [(4, 8), (8, 16)] if brief else [(4, 8), (8, 16), (16, 32)]
    grid = [{"states": s, "units": u, "steps": 200 if brief else 1000} for s, u in sizes]
    return _tuned(_state_space, runs, grid, steps=1000)


def _trees(
    params: np.ndarray, forcing: np.ndarray, outputs: np.ndarray, lags: int, leaves: int
) -> Predictor:
    from sklearn.ensemble import HistGradientBoostingRegressor

    def features(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        steps, first = np.arange(forcing.shape[1]), forcing[:, :1]
        parts = [forcing[:, np.maximum(steps - lag, 0)] for lag in range(lags + 1)]
        for memory in (3, 8, 24, 72, 216):
            parts.append(first + lfilter([1 / memory], [1, 1 / memory - 1], forcing - first, 1))
        parts.append(np.repeat(params[:, None], len(steps), axis=1))
        return np.concatenate(parts, axis=2).reshape(len(params) * len(steps), -1)

    table = features(params, forcing)
    options = {"max_iter": 400, "learning_rate": 0.07, "max_features": 0.5, "random_state": 0}
    models = [
        # Its early stopping would hold out single steps, whose neighbours it trains on.
        HistGradientBoostingRegressor(max_leaf_nodes=leaves, early_stopping=False, **options).fit(
            table, column.ravel()
        )
        for column in np.moveaxis(outputs, 2, 0)
    ]

    def predict(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        table = features(params, forcing)
        return np.stack([each.predict(table).reshape(len(params), -1) for each in models], axis=2)

    return predict


def boosted_trees(runs: mde.Runs) -> Fitted:
    most = max(48 // runs.forcing.shape[-1], 2)
    grid = [{"lags": lags, "leaves": leaves} for lags in (most // 4, most) for leaves in (8, 32)]
    return _tuned(_trees, runs, grid)


def _narx(
    params: np.ndarray, forcing: np.ndarray, outputs: np.ndarray, degree: int, lag: int, terms: int
) -> Predictor:
    """One model for each output, run freely. The parameters are inputs that stay constant."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    def inputs(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """Its lags start at 1, so each row of forcing comes one step early."""
        early = np.concatenate([forcing[:, 1:], forcing[:, -1:]], axis=1)
        return np.concatenate([early, np.repeat(params[:, None], early.shape[1], axis=1)], axis=2)

    class WithinRuns(Polynomial):
        """It takes one record, so the runs are joined, and rows that span a joint are voided."""

        def fit(self, *arguments: Any, **options: Any) -> np.ndarray:
            regressors = super().fit(*arguments, **options)
            return regressors * (np.arange(lag, len(record)) % forcing.shape[1] >= lag)[:, None]

    record, models = np.concatenate(inputs(params, forcing)), []
    lags = [list(range(1, lag + 1))] * forcing.shape[2] + [[1]] * params.shape[1]
    for column in np.moveaxis(outputs, 2, 0):
        model = FROLS(
            ylag=lag,
            xlag=lags,
            order_selection=False,
            n_terms=terms,
            estimator=LeastSquares(),
            basis_function=WithinRuns(degree),
        )
        models.append(model.fit(X=record, y=column.reshape(-1, 1)))
    starts, lower, upper = outputs[:, 0].mean(axis=0), outputs.min((0, 1)), outputs.max((0, 1))

    def predict(params: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        padded = inputs(params, np.pad(forcing, ((0, 0), (lag, 0), (0, 0)), "edge"))
        with np.errstate(all="ignore"):
            found = [
                [model.predict(X=run, y=np.full((lag, 1), start))[lag:, 0] for run in padded]
                for model, start in zip(models, starts, strict=True)
            ]
        # A polynomial can diverge. It is then held to the range of the runs, or to their mean.
        return np.nan_to_num(np.stack(found, axis=2)).clip(lower, upper)

    return predict


def sysidentpy(runs: mde.Runs) -> Fitted:
    grid = []
    for degree, lag, terms in [(1, 6, 30), (2, 2, 15), (2, 2, 50), (2, 4, 50), (3, 2, 50)]:
        regressors = lag * (1 + runs.forcing.shape[-1]) + runs.params.shape[1]
        if (candidates := comb(regressors + degree, degree)) <= 1000:
            grid.append({"degree": degree, "lag": lag, "terms": min(terms, candidates)})
    return _tuned(_narx, runs, grid)


PEERS = {
    "LSTM": lstm,
    "jax-sysid": jax_sysid,
    "boosted trees": boosted_trees,
    "SysIdentPy": sysidentpy,
}
BRIEF = {"LSTM": partial(lstm, brief=True), "jax-sysid": partial(jax_sysid, brief=True)}
