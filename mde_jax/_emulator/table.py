"""A slow function of the parameters, tabulated so that it costs a few small products."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import matmul


class _Shaped(eqx.Module):
    shapes: eqx.AbstractVar[Float[Array, "rank N p"]]

    @abc.abstractmethod
    def scores(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]: ...

    def __call__(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        flat = self.shapes.reshape(len(self.shapes), -1)
        return matmul(self.scores(unit), flat).reshape(self.shapes.shape[1:])


class Tabulated(_Shaped):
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

    def scores(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]:
        place, one = matmul(unit, self.metric), jnp.ones(1, unit.dtype)
        near = 1 / matmul(jnp.concatenate([place, jnp.sum(place**2)[None], one]), self.distances)
        return matmul(near, self.weights) + matmul(jnp.concatenate([unit, one]), self.trend)


class Layered(_Shaped):
    """Two small layers give the scores, where radial functions would need thousands of anchors.

    Attributes:
        layers: each a matrix and an offset. The last gives the scores.
    """

    layers: tuple[tuple[Float[Array, "inputs width"], Float[Array, " width"]], ...]
    shapes: Float[Array, "rank N p"]

    def scores(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]:
        matrix, offset = self.layers[-1]
        return matmul(hidden(self.layers[:-1], unit), matrix) + offset


def hidden(layers: Any, values: Float[Array, " d"]) -> Float[Array, " width"]:
    for matrix, offset in layers:
        values = matmul(values, matrix) + offset
        values /= 1 + values**2  # as good here as a tanh, and cheaper
    return values
