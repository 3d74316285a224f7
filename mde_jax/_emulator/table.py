"""A slow function of the parameters, tabulated so that it costs a few small products."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import matmul


class Tabulated(eqx.Module):
    """Radial functions 1 / (1 + r^2) and a plane give the scores of a few shapes in time.

    Attributes:
        metric: turns the coordinates so that r counts most where the outputs change most.
        distances: turns (place, its square, 1) into 1 + r^2 for every anchor.
        shapes: the last is the mean run.
    """

    metric: Float[Array, "d d"]
    distances: Float[Array, "d+2 anchors"]
    weights: Float[Array, "anchors rank"]
    trend: Float[Array, "d+1 rank"]
    shapes: Float[Array, "rank N p"]

    def __call__(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        place, one = matmul(unit, self.metric), jnp.ones(1, unit.dtype)
        near = 1 / matmul(jnp.concatenate([place, jnp.sum(place**2)[None], one]), self.distances)
        scores = matmul(near, self.weights) + matmul(jnp.concatenate([unit, one]), self.trend)
        return matmul(scores, self.shapes.reshape(len(scores), -1)).reshape(self.shapes.shape[1:])


class Layered(eqx.Module):
    """Two small layers give the scores, where radial functions would need thousands of anchors.

    Attributes:
        layers: each a matrix and an offset. The last gives the scores.
    """

    layers: tuple[tuple[Float[Array, "inputs width"], Float[Array, " width"]], ...]
    shapes: Float[Array, "rank N p"]

    def __call__(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        matrix, offset = self.layers[-1]
        scores = matmul(hidden(self.layers[:-1], unit), matrix) + offset
        return matmul(scores, self.shapes.reshape(len(scores), -1)).reshape(self.shapes.shape[1:])


def hidden(layers: Any, values: Float[Array, " d"]) -> Float[Array, " width"]:
    for matrix, offset in layers:
        values = matmul(values, matrix) + offset
        values /= 1 + values**2  # as good here as a tanh, and cheaper
    return values
