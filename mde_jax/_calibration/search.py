"""Optax's L-BFGS in the unit box, from many starts at once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .problem import Problem

_PATIENCE = 4
_MOST_BACKTRACKS = 16
_OFF_THE_BOUND = 1e-3  # a start exactly on a bound could never leave it


class Ends(NamedTuple):
    """`losses` is infinite for a start where the loss or its gradient is not finite."""

    points: Float[np.ndarray, "starts free"]
    losses: Float[np.ndarray, " starts"]
    settled: Bool[np.ndarray, " starts"]


class _Search(NamedTuple):
    angles: Array
    loss: Array
    slope: Array
    memory: optax.OptState
    idle: Array
    count: Array


def _folded(angles: Array) -> Array:
    # Unlike a sigmoid, a sine reaches the bounds, and makes an optimum there an ordinary one.
    return (1 + jnp.sin(angles)) / 2


@eqx.filter_jit
def _descend(problem: Problem, angles: Any, tolerance: Any, steps: Any) -> tuple[Array, ...]:
    """The emulator's gradient takes seconds to compile, so it appears here just once.

    Hence backtracking, as Optax's zoom holds it twice, and a step 0 that only evaluates.
    """
    directions = optax.scale_by_lbfgs(memory_size=24)
    linesearch = optax.scale_by_backtracking_linesearch(
        _MOST_BACKTRACKS, decrease_factor=0.3, increase_factor=np.inf, store_grad=True
    )

    def scaled(angles: Array) -> Array:
        return problem.loss(_folded(angles)) / tolerance

    # The line search transposes inside a `cond`, which under vmap would copy the whole emulator.
    loss = jax.custom_jvp(scaled)

    @loss.defjvp
    def _(angles: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(scaled)(*angles)
        return value, slope @ tangents[0]

    def going(now: _Search) -> Array:
        alive = (now.idle < _PATIENCE) & (now.count <= steps) & jnp.isfinite(now.loss)
        return alive | (now.count == 0)

    def step(now: _Search) -> _Search:
        uphill, memory = directions.update(now.slope, now.memory, now.angles)
        # A finished start still runs under vmap, so its line search must end at once.
        moving = going(now) & (now.count > 0)
        move, state = linesearch.update(
            jnp.where(moving, -jnp.asarray(uphill), 0),
            linesearch.init(now.angles),
            now.angles,
            value=jnp.where(moving, now.loss, jnp.finfo(float).max),
            grad=now.slope,
            value_fn=loss,
        )
        value, slope = (optax.tree.get(state, name) for name in ("value", "grad"))
        better = (value < now.loss) & jnp.isfinite(value + slope.sum())
        # L-BFGS needs positive curvature; without it, begin afresh straight downhill.
        curved = better & (jnp.dot(slope - now.slope, jnp.asarray(move)) > 0)
        memory = optax.tree.where(curved, memory, directions.init(now.angles))
        angles = optax.apply_updates(now.angles, move)
        angles, kept, slope = optax.tree.where(better, (angles, value, slope), now[:3])
        idle = jnp.where(better & (value < now.loss - 1), 0, now.idle + 1)
        return _Search(angles, kept, slope, memory, idle, now.count + 1)

    def one(angles: Array) -> tuple[Array, ...]:
        zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        first = _Search(angles, unknown, 0 * angles, directions.init(angles), zero, zero)
        last = jax.lax.while_loop(going, step, first)
        ended = _folded(last.angles), last.loss * tolerance, last.idle >= _PATIENCE
        return *ended, last.slope * tolerance

    return jax.vmap(one)(angles)


def evaluate(
    problem: Problem, points: Float[np.ndarray, "count free"], starts: int
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count free"]]:
    """The loss and its gradient inside the box, by the code compiled for so many `starts`."""
    angles = np.arcsin(2 * points - 1)
    chunks = np.resize(angles, (-(-len(points) // starts), starts, points.shape[1]))
    found = [_descend(problem, chunk, np.array(1.0), np.array(0)) for chunk in chunks]
    losses, slopes = (np.concatenate([each[i] for each in found])[: len(points)] for i in (1, 3))
    return losses, 2 * slopes / np.cos(angles)


def search(problem: Problem, points: np.ndarray, steps: int, tolerance: float) -> Ends:
    """Each start goes on until its loss stops falling by `tolerance` a step. Best first."""
    angles = np.arcsin(2 * np.clip(points, _OFF_THE_BOUND, 1 - _OFF_THE_BOUND) - 1)
    found = _descend(problem, angles, np.array(tolerance), np.array(steps))
    ends = Ends(*(np.asarray(part)[np.argsort(found[1])] for part in found[:3]))
    if not np.isfinite(ends.losses[0]):
        raise FloatingPointError(
            "The objective or its gradient is not finite at any start. Check your own `objective` "
            "and `priors`, and that the emulator is finite within `bounds`."
        )
    return ends
