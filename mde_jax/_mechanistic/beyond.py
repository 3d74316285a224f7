"""A query that is shorter or longer than the design. Past the design's end it is the prior's."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra import in_chunks
from .._interface import DesignInputs
from .._priors import AbstractPrior
from .filter import Noise, ReplicaStep, rows_of
from .step import StepPlan


def over_design(inputs: DesignInputs, forcing: Array | None) -> Float[Array, "N k"] | None:
    """`forcing` cut or held to the design's length. No step depends on a later one."""
    if forcing is None or len(forcing) == len(inputs.steps):
        return forcing
    return inputs.at(forcing, jnp.arange(len(inputs.steps)))


def lengthened(inputs: DesignInputs, length: int) -> DesignInputs:
    index = jnp.arange(length)
    steps, decay = inputs.at(inputs.steps, index), inputs.at(inputs.decay, index)
    forcing = inputs.at(inputs.forcing, index, inputs.forcing.ndim - 2)
    return dataclasses.replace(inputs, forcing=forcing, steps=steps, decay=decay)


def past_design(
    prior: AbstractPrior,
    plan: StepPlan,
    noise: Noise,
    inputs: DesignInputs,
    params: Array,
    forcing: Array,
    step: Callable[[Any, ReplicaStep, Array], tuple[Any, Array]],
    carry: Any,
) -> Array:
    """Scan `step(carry, row, index)` over the query's steps after the design's last."""
    index = jnp.arange(len(forcing))
    steps = inputs.at(inputs.steps, index)
    series = jax.tree.map(lambda part: part[:, None], prior._schedule(params, forcing, steps))
    later = jax.tree.map(lambda part: part[len(inputs.steps) :], (series, steps, index))

    def advance(carry: Any, items: PyTree) -> tuple[Any, Array]:
        rows = rows_of(prior, plan, noise, params[None], *items[:2], spare=True)
        return jax.lax.scan(lambda carry, item: step(carry, *item), carry, (rows, items[2]))

    return in_chunks(advance, carry, later, plan.chunk_length)
