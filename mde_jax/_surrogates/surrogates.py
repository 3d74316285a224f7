"""Distilled surrogates: a slow function of the parameters, in a few small products."""

import abc
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._algebra import matmul


class Surrogate(eqx.Module):
    """A sum of principal `components`, of which the last is the mean run."""

    components: eqx.AbstractVar[Float[Array, "rank N p"]]

    @abc.abstractmethod
    def coefficients(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]: ...

    def __call__(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        flat = self.components.reshape(len(self.components), -1)
        return matmul(self.coefficients(unit), flat).reshape(self.components.shape[1:])


@final
class RadialSurrogate(Surrogate):
    """Radial basis functions 1 / (1 + r^2) and a plane give the coefficients.

    Attributes:
        metric: turns the coordinates so that r counts most where the outputs change most.
        distances: turns (place, its square, 1) into 1 + r^2 for every inducing point.
    """

    metric: Float[Array, "d d"]
    distances: Float[Array, "d+2 points"]
    weights: Float[Array, "points rank"]
    trend: Float[Array, "d+1 rank"]
    components: Float[Array, "rank N p"]

    def coefficients(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]:
        place, one = matmul(unit, self.metric), jnp.ones(1, unit.dtype)
        near = 1 / matmul(jnp.concatenate([place, jnp.sum(place**2)[None], one]), self.distances)
        return matmul(near, self.weights) + matmul(jnp.concatenate([unit, one]), self.trend)


@final
class LayeredSurrogate(Surrogate):
    """A network of two layers, where radial functions would need thousands of inducing points.

    Attributes:
        layers: each a matrix and an offset. The last gives the coefficients.
    """

    layers: tuple[tuple[Float[Array, "inputs width"], Float[Array, " width"]], ...]
    components: Float[Array, "rank N p"]

    def coefficients(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]:
        matrix, offset = self.layers[-1]
        return matmul(hidden(self.layers[:-1], unit), matrix) + offset


@final
class CorrectedSurrogate(Surrogate):
    """A surrogate, and a `correction` that takes away its error at some runs and near them.

    The two give only coefficients. Their components are joined here, for one product.
    """

    base: Surrogate
    correction: RadialSurrogate
    components: Float[Array, "rank N p"]

    def coefficients(self, unit: Float[Array, " d"]) -> Float[Array, " rank"]:
        return jnp.concatenate([self.correction.coefficients(unit), self.base.coefficients(unit)])


def hidden(layers: Any, values: Float[Array, " d"]) -> Float[Array, " width"]:
    for matrix, offset in layers:
        values = matmul(values, matrix) + offset
        values /= 1 + values**2  # as good here as a tanh, and cheaper
    return values
