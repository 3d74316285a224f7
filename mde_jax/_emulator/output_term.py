"""A term at the output: Gaussian processes over the parameters, one to a group of values.

A group is a window of time, blended with its neighbours, or a mode of the whole series. With
no noise in the states the filter's steps are independent, so each group is conditioned alone.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import einsum, matmul
from .._priors import bend


class Windows(eqx.Module):
    """Groups are (output, window); a window reaches one tile before its centre and one after."""

    steps: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def mean(self, basis: Float[Array, "G b"], weights: Float[Array, "G b 2L"]) -> Array:
        return self._overlap(einsum("gb,gbl->gl", basis, weights))

    def variance(self, shares: Float[Array, " G"], scales: Float[Array, "G 2L"]) -> Array:
        return self._overlap(shares[:, None] * scales)

    def _overlap(self, values: Float[Array, "G 2L"]) -> Float[Array, "N p"]:
        halves = values.reshape(self.outputs, -1, 2, values.shape[1] // 2)
        series = (halves[:, :-1, 1] + halves[:, 1:, 0]).reshape(self.outputs, -1)
        return series[:, : self.steps].T


class Modes(eqx.Module):
    """Groups are principal components; the minor ones share the last group."""

    shapes: Float[Array, "C N p"]

    def mean(self, basis: Float[Array, "G b"], weights: Float[Array, "C b"]) -> Array:
        own = min(len(basis) - 1, len(weights))
        major = jnp.sum(basis[:own] * weights[:own], axis=1)
        scores = jnp.concatenate([major, matmul(weights[own:], basis[-1])])
        return einsum("c,cnp->np", scores, self.shapes)

    def variance(self, shares: Float[Array, " G"], scales: Float[Array, " C"]) -> Array:
        group = np.minimum(np.arange(len(scales)), len(shares) - 1)
        return einsum("c,cnp->np", shares[group] * scales, self.shapes**2)


class OutputTerm(eqx.Module):
    """A group's kernel is 1 + l + (1 + `product` l) / (1 + q), with l linear and q = r^2 / 2.

    The mean splits that into a polynomial and a small rest. Most of the covectors' cancellation is
    in the polynomial, and is done once, in float64, so that the rest holds in float32.

    Attributes:
        bend, directions: r is measured over the bent parameters and a few learnt combinations.
        distances: turns the features (1, coordinates, their squares) into q for every run.
        weights: the covectors, then the features' coefficients.
        slopes, design: l is the sum of `slopes` x a run's bent parameters x the query's.
        whiten, nugget, scales: what only the variance needs.
    """

    layout: Windows | Modes
    bend: Float[Array, " d"]
    directions: Float[Array, "d rank"]
    distances: Float[Array, "features G n"]
    weights: Float[Array, "..."]
    slopes: Float[Array, "G d"]
    product: Float[Array, ""] | None
    design: Float[Array, "n d"]
    whiten: Float[Array, "G n n"]
    nugget: Float[Array, " G"]
    scales: Float[Array, "..."]

    def features(self, bent: Float[Array, " d"]) -> Float[Array, " features"]:
        place = jnp.concatenate([bent, matmul(bent, self.directions)])
        return jnp.concatenate([jnp.ones(1, place.dtype), place, place**2])

    def mean(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        assert self.product is not None
        bent = bend(unit, self.bend)
        features, linear = self.features(bent), matmul(self.slopes * bent[None], self.design.T)
        apart = einsum("f,fgn->gn", features, self.distances)
        rest = apart * (apart - self.product * linear) / (1 + apart)
        trend = jnp.broadcast_to(features[None], (len(apart), len(features)))
        return self.layout.mean(jnp.concatenate([rest, trend], axis=1), self.weights)

    def variance(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        bent = bend(unit, self.bend)
        return self.unexplained(
            bent, 1 / (1 + einsum("f,fgn->gn", self.features(bent), self.distances))
        )

    def unexplained(self, bent: Array, near: Float[Array, "G n"]) -> Float[Array, "N p"]:
        sloped = self.slopes * bent[None]
        product, linear = (
            0.0 if self.product is None else self.product,
            matmul(sloped, self.design.T),
        )
        cross = 1 + linear + (1 + product * linear) * near
        explained = jnp.sum(einsum("gab,gb->ga", self.whiten, cross) ** 2, axis=1)
        left = jnp.maximum(2 + (1 + product) * matmul(sloped, bent) - explained, 0)
        return self.layout.variance(left + self.nugget, self.scales)
