"""A term at the output: Gaussian processes over the parameters, one to a group of values.

A group is a window of time, blended with its neighbours, or a mode of the whole series. With
no noise in the states the filter's steps are independent, so each group is conditioned alone.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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


class Clusters(eqx.Module):
    """Groups are values that depend on the parameters alike, wherever in time they lie."""

    groups: Int[Array, "2 N p"]  # each value is a blend of two

    def mean(self, basis: Float[Array, "G b"], weights: Float[Array, "2 N p b"]) -> Array:
        return jnp.sum(basis[self.groups] * weights, axis=(0, 3))

    def variance(self, shares: Float[Array, " G"], scales: Float[Array, "2 N p"]) -> Array:
        return jnp.sum(shares[self.groups] * scales, axis=0)


def amplitude(xp: Any, exponent: Any) -> Any:
    """The exponential, levelling off far outside the design. `xp` is NumPy or JAX's."""
    return xp.exp(exponent / xp.sqrt(1 + exponent**2 / 25))


class OutputTerm(eqx.Module):
    """A group's kernel is 1 + l + a a' (1 + `product` l) / (1 + q); l is linear, and q = r^2 / 2.

    The mean splits that into polynomials and a small rest. Most of the covectors' cancellation is
    in the polynomials, and is done once, in float64, so that the rest holds in float32.

    Attributes:
        bend, directions: r is measured over the bent parameters and a few learnt combinations.
        distances: turns the features (1, coordinates, their squares) into q for every run.
        weights: the covectors, the features' coefficients, and with a `tilt` those of 1 + l.
        slopes, design: l is the sum of `slopes` x a run's bent parameters x the query's.
        tilt: the slopes of the logarithm of the amplitude a.
        whiten, nugget, scales: what only the variance needs.
        freedom: what its kernel was allowed, for a refit.
    """

    layout: Windows | Modes | Clusters
    bend: Float[Array, " d"]
    directions: Float[Array, "*G d rank"]
    distances: Float[Array, "features G n"]
    weights: Float[Array, "..."]
    slopes: Float[Array, "G d"]
    product: Float[Array, ""] | None
    tilt: Float[Array, "G d"] | None
    design: Float[Array, "n d"]
    whiten: Float[Array, "G n n"]
    nugget: Float[Array, " G"]
    scales: Float[Array, "..."]
    freedom: Int[Array, " 3"] | None

    def features(self, bent: Float[Array, " d"]) -> Float[Array, "G features"]:
        turned = einsum("d,...dr->...r", bent, self.directions)
        parts = jnp.ones(1, bent.dtype), bent, turned, bent**2, turned**2
        return jnp.hstack([jnp.broadcast_to(x, (len(self.slopes), x.shape[-1])) for x in parts])

    def _amplitude(self, bent: Float[Array, "runs d"]) -> Float[Array, "G runs"] | float:
        return 1.0 if self.tilt is None else amplitude(jnp, matmul(self.tilt, bent.T))

    def mean(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        assert self.product is not None
        bent = bend(unit, self.bend)
        features, linear = self.features(bent), matmul(self.slopes * bent[None], self.design.T)
        apart = einsum("gf,fgn->gn", features, self.distances)
        rest = apart * (apart - self.product * linear) / (1 + apart)
        basis = self._amplitude(bent[None]) * jnp.concatenate([rest, features], axis=1)
        if self.tilt is not None:
            basis = jnp.concatenate([basis, features[:, : 1 + len(bent)]], axis=1)
        return self.layout.mean(basis, self.weights)

    def variance(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        bent = bend(unit, self.bend)
        apart = einsum("gf,fgn->gn", self.features(bent), self.distances)
        return self.unexplained(bent, 1 / (1 + apart))

    def unexplained(self, bent: Array, near: Float[Array, "G n"]) -> Float[Array, "N p"]:
        sloped, product = self.slopes * bent[None], 0.0 if self.product is None else self.product
        linear, own = matmul(sloped, self.design.T), matmul(sloped, bent)
        size = self._amplitude(bent[None])
        cross = 1 + linear + size * self._amplitude(self.design) * (1 + product * linear) * near
        explained = jnp.sum(einsum("gab,gb->ga", self.whiten, cross) ** 2, axis=1)
        square = jnp.ravel(size) ** 2
        left = jnp.maximum(1 + own + square * (1 + product * own) - explained, 0)
        return self.layout.variance(left + square * self.nugget, self.scales)
