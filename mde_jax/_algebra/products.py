"""Products at full precision: a GPU's default for float32 keeps only ten bits."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_MOST_TERMS_UNROLLED = 8


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def small_matmul(left: Float[Array, "i j ..."], right: Float[Array, "j k ..."]) -> Array:
    """Many small products at once, with the batch axes last so that they vectorise."""
    if len(right) > _MOST_TERMS_UNROLLED:
        return einsum("ij...,jk...->ik...", left, right)
    return reduce(add, (left[:, j, None] * right[None, j] for j in range(len(right))))


def weighted_sum(weights: Iterable[Any], parts: list[Array]) -> Array:
    """Term by term, which fuses into the loops that make the parts."""
    return reduce(add, (weight * part for weight, part in zip(weights, parts, strict=True)))


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with a zero gradient, at and below zero. NaN stays NaN."""
    empty = value <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, value)))
