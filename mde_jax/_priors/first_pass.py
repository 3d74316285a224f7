"""An exponential integrator: it follows the tangent system exactly over each substep.

That is stable when the equations are stiff.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra import TAYLOR_REACH, any_in_batch, earlier, exponentials, matmul, solve_tangents

_SQUARINGS, _USUAL_SQUARINGS = 28, 6  # the first are enough for rate x substep = 3e7
_MOST_STATES_AT_ONCE = 6
_BLOCK = 256  # substeps

# From a state, some constants and a row of forcing, the Jacobian and the rates of change.
Tangent = Callable[[Array, PyTree, Array], tuple[Array, Array]]


def first_pass(
    tangent: Tangent, constants: PyTree, start: Array, forcing: Array, steps: Array, count: Any
) -> Float[Array, "N m"]:
    """The state at the end of each step, which has `count` substeps."""
    if isinstance(count, int) and len(start) <= _MOST_STATES_AT_ONCE:
        rows = jnp.repeat(forcing, count, axis=0), jnp.repeat(steps / count, count)
        return _few_states(tangent, start, constants, rows)[count - 1 :: count]

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        def substep(_: Array, state: Array) -> Array:
            system = _system(tangent, state, constants, (row[0], row[1] / count))
            return state + _change(*system, _SQUARINGS)

        state = jax.lax.fori_loop(0, count, substep, state)
        return state, state

    return jax.lax.scan(jax.checkpoint(step), start, (forcing, steps))[1]


def _system(tangent: Tangent, state: Array, constants: PyTree, row: PyTree) -> tuple[Array, Array]:
    slope, rate = tangent(state, constants, row[0])
    return slope * row[1], rate * row[1]


def _change(slope: Array, rate: Array, squarings: Any) -> Float[Array, "m ..."]:
    return exponentials(slope, rate[:, None], squarings)[1][:, 0]


def _needed(slope: Float[Array, "m m ..."]) -> Array:
    norm = jnp.max(jnp.sum(jnp.abs(slope), axis=1))
    return jnp.clip(jnp.frexp(norm / TAYLOR_REACH)[1], 0, _SQUARINGS)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _few_states(tangent: Tangent, start: Array, constants: PyTree, rows: PyTree) -> Array:
    """With so few states a loop costs more than the arithmetic in it, and its gradient far more.

    So a substep squares only as often as it needs, and the derivative is a linear recursion whose
    terms are worked out for many substeps at once.
    """

    def substep(state: Array, row: PyTree) -> tuple[Array, Array]:
        slope, rate = _system(tangent, state, constants, row)
        state += _change(slope, rate, _needed(slope))
        return state, state

    return jax.lax.scan(substep, start, rows)[1]


@_few_states.defjvp
def _(tangent: Tangent, given: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Array, Array]:
    def packed(state: Array, constants: PyTree, row: PyTree) -> Float[Array, " entries"]:
        return jnp.column_stack(_system(tangent, state, constants, row)).ravel()

    states = _few_states(tangent, *given)
    before, each = earlier(given[0], states), partial(jax.vmap, in_axes=(0, None, 0))
    systems, moved = jax.jvp(partial(each(packed), before), given[1:], moves[1:])
    by_system = _by_system(systems, len(given[0]))
    by_state = matmul(by_system, each(jax.jacfwd(packed))(before, *given[1:]))
    transitions = jnp.eye(len(given[0]), dtype=states.dtype)[None] + by_state
    pushes = jnp.sum(by_system * moved[:, None], axis=2, keepdims=True)
    return states, solve_tangents(transitions, pushes, moves[0][:, None])[..., 0]


def _by_system(systems: Float[Array, "S entries"], size: int) -> Float[Array, "S m entries"]:
    """The derivative of each substep's change, by the entries of its Jacobian and its rates."""

    def derivative(squarings: int, block: Float[Array, "m m+1 B"]) -> Array:
        # The substeps of a block do not interact, so their sum has the derivatives of each.
        return jax.jacrev(lambda x: _change(x[:, :-1], x[:, -1], squarings).sum(axis=1))(block)

    def one(block: Float[Array, "B entries"]) -> Array:
        block = block.T.reshape(size, size + 1, -1)
        is_stiff = any_in_batch(_needed(jax.lax.stop_gradient(block[:, :-1])) > _USUAL_SQUARINGS)
        ways = (partial(derivative, count) for count in (_SQUARINGS, _USUAL_SQUARINGS))
        return jnp.moveaxis(jax.lax.cond(is_stiff, *ways, block), -1, 0)

    length, width = min(len(systems), _BLOCK), systems.shape[1]
    filled = jnp.pad(systems, [(0, -len(systems) % length), (0, 0)])
    found = jax.lax.map(one, filled.reshape(-1, length, width))
    return found.reshape(-1, size, width)[: len(systems)]
