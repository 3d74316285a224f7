"""Train networks of stores on whole runs, several side by side."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._algebra import on_all_cores, quick_jit
from .network import Network
from .training_data import Groups, TrainingData, response

_BLOCK = 50  # steps between looks at the progress bar and at Ctrl-C


class Schedule(NamedTuple):
    """Rates of descent, for the matrices and for the rest, and the pulls towards simplicity.

    The pulls hold in full at a misfit of `rough`, and shrink with it: a network that fits well
    has earned its weights. `contrast` is the extra weight on how runs differ from each other.
    """

    steps: int
    batch: int
    rate: float
    matrix_rate: float = 0.0
    warping_rate: float = 0.0
    decay: float = 0.0
    slope_decay: float = 0.0
    slope_lasso: float = 0.0
    relevance_lasso: float = 1e-4
    rough: float = 0.15
    contrast: float = 0.0

    def scaled(self, steps: float, rates: float = 1.0) -> "Schedule":
        names = "rate", "matrix_rate", "warping_rate"
        slower = {name: rates * getattr(self, name) for name in names}
        return self._replace(steps=math.ceil(steps * self.steps / _BLOCK) * _BLOCK, **slower)


def _optimiser() -> optax.GradientTransformation:
    """Muon evens out a matrix's directions, and reaches in a third of the steps what Adam does."""
    sides = optax.contrib.MuonDimensionNumbers()
    muon = optax.contrib.scale_by_muon(
        beta=0.9, weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: sides, tree)
    )
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(
            {"matrices": muon, "rest": optax.flatten(optax.scale_by_adam(b2=0.98))},
            lambda parts: {name: name if name == "matrices" else "rest" for name in parts},
        ),
    )


def _parts(network: Network) -> dict:
    names = ("centres", "slopes", "relevance", "warping", "matrices", "vectors")
    return {name: getattr(network, name) for name in names}


def _with(network: Network, parts: dict) -> Network:
    return type(network)(**parts, layout=network.layout, spun_up=network.spun_up)


def _block(
    network: Network,
    state: optax.OptState,
    groups: Groups,
    schedule: Schedule,
    plan: tuple,
) -> tuple[Network, optax.OptState]:
    """`plan` has each step's group, its runs in that group, and its share of the full rates."""
    optimiser = _optimiser()
    rates = {"matrices": schedule.matrix_rate, "warping": schedule.warping_rate}
    decays = {"matrices": schedule.decay, "slopes": schedule.slope_decay}

    def loss(data: TrainingData, parts: dict, rows: Array) -> tuple[Array, Array]:
        some = data.part(rows)  # pyright: ignore[reportArgumentType]
        error = (response(_with(network, parts), some) - some.target) * some.weight
        errors = jnp.stack([error, error - error.mean(axis=0, keepdims=True)])
        # The mean of the runs' RMSE, so that one extreme run does not decide everything.
        misfit, apart = jnp.sqrt(jnp.mean(errors**2, axis=2) + 1e-8).mean(axis=(1, 2))
        pull = jax.lax.stop_gradient(jnp.minimum(misfit / schedule.rough, 1))
        lasso = schedule.slope_lasso * jnp.sum(jnp.abs(parts["slopes"]))
        lasso += schedule.relevance_lasso * jnp.sum(jnp.abs(parts["relevance"]))
        return misfit + schedule.contrast * apart + pull * lasso, pull

    def step(carry: tuple, row: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        parts, state = carry
        slopes = [jax.grad(partial(loss, data), has_aux=True) for data in groups]
        slope, pull = jax.lax.switch(row[0], slopes, parts, row[1])
        sound = jnp.isfinite(optax.tree.norm(slope))
        moves: Any
        moves, state = optimiser.update(
            jax.tree.map(lambda x: jnp.where(sound, x, 0), slope), state
        )

        def moved(name: str) -> Array:
            rate, decay = row[2] * rates.get(name, schedule.rate), pull * decays.get(name, 0.0)
            return jax.tree.map(
                lambda x, move: x - rate * (move + decay * x), parts[name], moves[name]
            )

        return ({name: moved(name) for name in parts}, state), None

    parts, state = jax.lax.scan(step, (_parts(network), state), plan)[0]
    return _with(network, parts), state


_begin = quick_jit(lambda network: _optimiser().init(_parts(network)))
_descend = quick_jit(_block, level=2)


def _plans(groups: Groups, schedule: Schedule, seed: int) -> Iterator[tuple[np.ndarray, ...]]:
    """A step takes runs of one group, so that on average it costs what the mean run does."""
    steps, random = np.arange(-(-schedule.steps // _BLOCK) * _BLOCK), np.random.default_rng(seed)
    shares = np.minimum(20 * (steps + 1) / len(steps), 1 - steps / len(steps)).astype(np.float32)
    seen = [np.flatnonzero(each.weight.any(axis=(1, 2))) for each in groups]
    orders = np.zeros((len(groups), len(steps) * schedule.batch), np.int32)
    for order, rows in zip(orders, seen, strict=True):
        if len(rows):
            rounds = [random.permutation(rows) for _ in range(-(-len(order) // len(rows)))]
            order[:] = np.concatenate(rounds)[: len(order)]
    counts = np.array([len(rows) for rows in seen]) + 1e-12
    chosen = random.choice(len(groups), len(steps), p=counts / counts.sum()).astype(np.int32)
    batches = orders.reshape(len(groups), len(steps), -1)[chosen, steps]
    parts = (each.reshape(-1, _BLOCK, *each.shape[1:]) for each in (chosen, batches, shares))
    return zip(*parts, strict=True)


def train(
    networks: list[Network],
    seen: list[Groups],
    schedule: Schedule,
    tick: Callable[[int], object],
) -> list[Network]:
    """Each network on the groups of runs that it has `seen`, in float32."""
    numbers = jax.device_put(jax.tree.map(np.float32, schedule))

    def one(member: int) -> Network:
        network, groups = networks[member], jax.device_put(seen[member])
        state = _begin(network)
        for plan in _plans(seen[member], schedule, member):
            if stop.is_set():
                break
            network, state = jax.block_until_ready(_descend(network, state, groups, numbers, plan))
            tick(_BLOCK)
        return jax.device_get(network)

    stop = Event()
    with jax.enable_x64(False):
        # Compiled here, or every thread would do so.
        plan = next(_plans(seen[0], schedule, 0))
        _descend(networks[0], _begin(networks[0]), jax.device_put(seen[0]), numbers, plan)
        return list(on_all_cores(one, range(len(networks)), warm=True, stop=stop))
