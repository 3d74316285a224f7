"""Train networks of stores on whole runs, several side by side."""

from collections.abc import Callable, Iterator
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._algebra import on_all_cores, quick_jit
from .network import Network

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


class TrainingData(NamedTuple):
    """Runs free of units. `weight` is 0 where an output is missing."""

    unit: Float[np.ndarray, "n d"]
    drive: Float[np.ndarray, "n N k"]
    rest: Float[np.ndarray, "n k"]
    target: Float[np.ndarray, "n N p"]
    weight: Float[np.ndarray, "n N p"]
    width: Float[np.ndarray, "N 1 1"] | None


def _respond(network: Network, data: TrainingData) -> Float[Array, "n N p"]:
    start = network.initial(data.unit, data.rest)  # pyright: ignore[reportArgumentType]
    width = 1.0 if data.width is None else data.width
    outputs = network.advance(start, data.unit, jnp.swapaxes(data.drive, 0, 1), width)[1]  # pyright: ignore[reportArgumentType]
    return jnp.swapaxes(outputs, 0, 1)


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
    network: Network, state: optax.OptState, data: TrainingData, schedule: Schedule, plan: tuple
) -> tuple[Network, optax.OptState]:
    """`plan` has each step's runs, and its share of the full rates."""
    optimiser = _optimiser()
    rates = {"matrices": schedule.matrix_rate, "warping": schedule.warping_rate}
    decays = {"matrices": schedule.decay, "slopes": schedule.slope_decay}

    def loss(parts: dict, rows: Array) -> tuple[Array, Array]:
        some = TrainingData._make([*(part[rows] for part in data[:-1]), data.width])
        error = (_respond(_with(network, parts), some) - some.target) * some.weight
        errors = jnp.stack([error, error - error.mean(axis=0, keepdims=True)])
        # The mean of the runs' RMSE, so that one extreme run does not decide everything.
        misfit, apart = jnp.sqrt(jnp.mean(errors**2, axis=2) + 1e-8).mean(axis=(1, 2))
        pull = jax.lax.stop_gradient(jnp.minimum(misfit / schedule.rough, 1))
        lasso = schedule.slope_lasso * jnp.sum(jnp.abs(parts["slopes"]))
        lasso += schedule.relevance_lasso * jnp.sum(jnp.abs(parts["relevance"]))
        return misfit + schedule.contrast * apart + pull * lasso, pull

    def step(carry: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
        parts, state = carry
        slope, pull = jax.grad(loss, has_aux=True)(parts, row[0])
        sound = jnp.isfinite(optax.tree.norm(slope))
        moves: Any
        moves, state = optimiser.update(
            jax.tree.map(lambda x: jnp.where(sound, x, 0), slope), state
        )

        def moved(name: str) -> Array:
            rate, decay = row[1] * rates.get(name, schedule.rate), pull * decays.get(name, 0.0)
            return jax.tree.map(
                lambda x, move: x - rate * (move + decay * x), parts[name], moves[name]
            )

        return ({name: moved(name) for name in parts}, state), None

    parts, state = jax.lax.scan(step, (_parts(network), state), plan)[0]
    return _with(network, parts), state


_begin = quick_jit(lambda network: _optimiser().init(_parts(network)))
_descend, respond = quick_jit(_block, level=2), quick_jit(_respond)


def train(
    networks: list[Network],
    data: TrainingData,
    seen: list[np.ndarray],
    schedule: Schedule,
    tick: Callable[[int], object],
) -> list[Network]:
    """Each network on its own `seen` runs, in float32."""
    steps = np.arange(-(-schedule.steps // _BLOCK) * _BLOCK)
    shares = np.minimum(20 * (steps + 1) / len(steps), 1 - steps / len(steps)).astype(np.float32)
    data, numbers = jax.device_put(jax.tree.map(np.float32, (data, schedule)))

    def plans(member: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        random, rows = np.random.default_rng(member), seen[member]
        rounds = -(-len(steps) * schedule.batch // len(rows))
        order = np.concatenate([random.permutation(rows) for _ in range(rounds)]).astype(np.int32)
        order = order[: len(steps) * schedule.batch].reshape(-1, _BLOCK, schedule.batch)
        return zip(order, shares.reshape(-1, _BLOCK), strict=True)

    def one(member: int) -> Network:
        network = networks[member]
        state = _begin(network)
        for plan in plans(member):
            if stop.is_set():
                break
            network, state = jax.block_until_ready(_descend(network, state, data, numbers, plan))
            tick(_BLOCK)
        return jax.device_get(network)

    stop = Event()
    with jax.enable_x64(False):
        # Compiled here, or every thread would do so.
        _descend(networks[0], _begin(networks[0]), data, numbers, next(plans(0)))
        return list(on_all_cores(one, range(len(networks)), warm=True, stop=stop))
