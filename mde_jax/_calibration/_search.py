"""Optax's L-BFGS in the unit box, from many starts at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from ._problem import Problem

_PATIENCE = 4
_OFF_THE_BOUND = 1e-4  # a start exactly on a bound could never leave it


class Ends(NamedTuple):
    """`losses` is infinite for a start where the loss or its gradient is not finite."""

    points: Float[np.ndarray, "starts free"]
    losses: Float[np.ndarray, " starts"]
    settled: Bool[np.ndarray, " starts"]


class _Search(NamedTuple):
    angles: Array
    loss: Array
    slope: Array
    state: optax.OptState
    idle: Array
    count: Array


def _folded(angles: Array) -> Array:
    # Unlike a sigmoid, a sine reaches the bounds, and makes an optimum there an ordinary one.
    return (1 + jnp.sin(angles)) / 2


@eqx.filter_jit
def losses_and_slopes(problem: Problem, points: Float[Array, "starts free"]) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(problem.loss))(points)


@eqx.filter_jit
def _descend(
    problem: Problem, starts: tuple[Array, ...], tolerance: Array, steps: Array
) -> tuple[Array, ...]:
    linesearch = optax.scale_by_zoom_linesearch(15, initial_guess_strategy="one")
    optimiser = optax.lbfgs(memory_size=24, linesearch=linesearch)

    def loss(angles: Array) -> Array:
        return problem.loss(_folded(angles)) / tolerance

    def going(now: _Search) -> Array:
        return (now.idle < _PATIENCE) & (now.count < steps) & jnp.isfinite(now.loss)

    def step(now: _Search) -> _Search:
        # A finished start still runs under vmap; with no slope its line search ends at once.
        slope = jnp.where(going(now), now.slope, 0)
        update, state = optimiser.update(
            slope, now.state, now.angles, value=now.loss, grad=slope, value_fn=loss
        )
        value, slope = (optax.tree.get(state, name) for name in ("value", "grad"))
        better = (value <= now.loss) & jnp.isfinite(value + slope.sum())
        onward = now.angles + update, value, slope, state
        # After a failed line search, forget the curvature and try straight downhill.
        kept = optax.tree.where(better, onward, (*now[:3], optimiser.init(now.angles)))
        idle = jnp.where(better & (value < now.loss - 1), 0, now.idle + 1)
        return _Search(*kept, idle, now.count + 1)

    def one(point: Array, value: Array, slope: Array) -> tuple[Array, ...]:
        angles, zero = jnp.arcsin(2 * point - 1), jnp.zeros((), int)
        slope *= jnp.cos(angles) / 2 / tolerance
        first = _Search(angles, value / tolerance, slope, optimiser.init(angles), zero, zero)
        last = jax.lax.while_loop(going, step, first)
        return _folded(last.angles), last.loss * tolerance, last.idle >= _PATIENCE

    return jax.vmap(one)(*starts)


def search(problem: Problem, points: np.ndarray, steps: int, tolerance: float) -> Ends:
    """Each start goes on until its loss stops falling by `tolerance` a step. Best first."""
    points = np.clip(points, _OFF_THE_BOUND, 1 - _OFF_THE_BOUND)
    losses, slopes = jax.device_get(losses_and_slopes(problem, points))  # pyright: ignore[reportArgumentType]
    sound = np.isfinite(losses + slopes.sum(axis=1))
    if not sound.any():
        raise FloatingPointError(
            "The objective or its gradient is not finite at any start. Check your own `objective` "
            "and `priors`, and that the emulator is finite within `bounds`."
        )
    starts = points, np.where(sound, losses, np.inf), np.where(sound[:, None], slopes, 0)
    ends = jax.device_get(_descend(problem, starts, np.array(tolerance), np.array(steps)))  # pyright: ignore[reportArgumentType]
    return Ends(*(part[np.argsort(ends[1])] for part in ends))
