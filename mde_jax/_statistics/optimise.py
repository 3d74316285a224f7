"""The optimiser that all tuning uses: Adam with a falling rate, keeping the best point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree


class Descent(NamedTuple):
    point: PyTree
    state: optax.OptState
    best: PyTree
    least: Float[Array, ""]


def adam(rate: float, steps: int) -> optax.GradientTransformation:
    # Short memories: the losses here are exact, and few steps are taken.
    return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.05), b1=0.8, b2=0.95)


def begin(optimiser: optax.GradientTransformation, point: PyTree) -> Descent:
    return Descent(point, optimiser.init(point), point, jnp.full((), jnp.inf, float))


def descend(
    optimiser: optax.GradientTransformation,
    loss: Callable[[PyTree], tuple[Array, PyTree]],
    now: Descent,
) -> tuple[Descent, PyTree]:
    """One step, and what `loss` returns beside its value.

    From a point where the loss is not finite, go halfway back to the best.
    """
    (value, beside), slope = jax.value_and_grad(loss, has_aux=True)(now.point)
    sound = jnp.isfinite(value + optax.tree.norm(slope))
    update, state = optimiser.update(slope, now.state)
    retreat = jax.tree.map(lambda a, b: (a + b) / 2, now.point, now.best)
    onward = optax.apply_updates(now.point, update), state
    point, state = optax.tree.where(sound, onward, (retreat, now.state))
    best, least = optax.tree.where(sound & (value < now.least), (now.point, value), now[2:])
    return Descent(point, state, best, least), beside


def minimise(loss: Callable[[PyTree], Array], point: PyTree, rate: float, steps: int) -> PyTree:
    optimiser = adam(rate, steps)

    def step(now: Descent, _: None) -> tuple[Descent, None]:
        return descend(optimiser, lambda point: (loss(point), None), now)

    return jax.lax.scan(step, begin(optimiser, point), length=steps)[0].best
