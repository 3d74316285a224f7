"""Train two small layers to repeat a function that is known at many points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._algebra import quick_jit
from .._statistics import ridge_weights
from .surrogates import hidden

_WIDTH, _STEPS, _BATCH, _RATE = 64, 3000, 128, 0.015
_RIDGE = 1e-9  # keeps the last layer from cancelling in float32


def _train(layers: Any, unit: Array, target: Array, batches: Array) -> Any:
    rates = optax.linear_schedule(_RATE, 0, len(batches))
    optimiser = optax.contrib.muon(rates, ns_steps=3, beta=0.9, adam_b2=0.98)

    def loss(layers: Any, rows: Array) -> Array:
        (matrix, offset), seen = layers[-1], jax.vmap(hidden, (None, 0))(layers[:-1], unit[rows])
        return jnp.sqrt(jnp.mean((seen @ matrix + offset[None] - target[rows]) ** 2))

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        moves, state = optimiser.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
        return (optax.apply_updates(carry[0], moves), state), None

    return jax.lax.scan(step, (layers, optimiser.init(layers)), batches)[0][0]


_trained, _hidden = quick_jit(_train, level=2), quick_jit(jax.vmap(hidden, (None, 0)))


def trained_layers(
    unit: Float[np.ndarray, "points d"],
    coefficients: Float[np.ndarray, "points rank"],
    checks: Float[np.ndarray, "others d"],
) -> tuple[list[tuple[np.ndarray, np.ndarray]], Float[np.ndarray, "others rank"]]:
    """The layers, and the coefficients that they give at `checks`."""
    random, sizes = np.random.default_rng(0), (unit.shape[1], _WIDTH, _WIDTH, coefficients.shape[1])
    layers = [
        (random.normal(0, gain / np.sqrt(rows), (rows, count)), random.normal(0, shift, count))
        for rows, count, gain, shift in zip(
            sizes, sizes[1:], (1, 1, 0.1), (0.5, 0.5, 0), strict=False
        )
    ]
    target = 2 * coefficients / np.sqrt(np.sum(coefficients**2) / len(coefficients))
    batches = random.integers(len(unit), size=(_STEPS, _BATCH), dtype=np.int32)
    with jax.enable_x64(False):
        layers = _trained(*jax.tree.map(np.float32, (layers, unit, target)), batches)
    layers = jax.tree.map(lambda part: np.asarray(part, float), layers[:-1])
    seen = np.asarray(_hidden(layers, np.vstack([unit, checks])))
    seen, others = np.split(np.column_stack([seen, np.ones(len(seen))]), [len(unit)])
    last = ridge_weights(seen.T @ seen, seen.T @ coefficients, _RIDGE * len(seen))
    return [*layers, (last[:-1], last[-1])], others @ last
