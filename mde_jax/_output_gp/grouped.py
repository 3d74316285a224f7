"""Gaussian processes over the parameters, one to each group of a run's values.

A group is a window of time, blended with its neighbours, or a principal component.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra import einsum, matmul, warp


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


class Components(eqx.Module):
    """Groups are principal components; the minor ones share the last group."""

    components: Float[Array, "C N p"]

    def mean(self, basis: Float[Array, "G b"], weights: Float[Array, "C b"]) -> Array:
        own = min(len(basis) - 1, len(weights))
        major = jnp.sum(basis[:own] * weights[:own], axis=1)
        coefficients = jnp.concatenate([major, matmul(weights[own:], basis[-1])])
        return einsum("c,cnp->np", coefficients, self.components)

    def variance(self, shares: Float[Array, " G"], scales: Float[Array, " C"]) -> Array:
        group = np.minimum(np.arange(len(scales)), len(shares) - 1)
        return einsum("c,cnp->np", shares[group] * scales, self.components**2)


def amplitude(xp: Any, exponent: Any) -> Any:
    """The exponential, levelling off far outside the design. `xp` is NumPy or JAX's."""
    return xp.exp(exponent / xp.sqrt(1 + exponent**2 / 25))


class GroupedGP(eqx.Module):
    """A group's kernel is 1 + l + a a' (1 + `product` l) / (1 + q); l is linear, and q = r^2 / 2.

    The mean splits that into polynomials and a small rest. Most of the covectors' cancellation is
    in the polynomials, and is done once, in float64, so that the rest holds in float32.

    Attributes:
        warping, directions: r is measured over the warped parameters and a few learnt combinations.
        distances: turns the features (1, coordinates, their squares) into q for every run.
        weights: the covectors (dual weights), the features' coefficients, and those of 1 + l.
        slopes, design: l is the sum of `slopes` x a run's warped parameters x the query's.
        amplitude_slopes: those of the logarithm of the non-stationary amplitude a.
        whiten, nugget, scales: what only the variance needs.
        options: what its kernel was allowed, for a refit.
    """

    layout: Windows | Components
    warping: Float[Array, " d"]
    directions: Float[Array, "*G d rank"]
    distances: Float[Array, "features G n"]
    weights: Float[Array, "..."]
    slopes: Float[Array, "G d"]
    product: Float[Array, ""]
    amplitude_slopes: Float[Array, "G d"]
    design: Float[Array, "n d"]
    whiten: Float[Array, "G n n"]
    nugget: Float[Array, " G"]
    scales: Float[Array, "..."]
    options: Int[Array, " 3"]

    def features(self, warped: Float[Array, " d"]) -> Float[Array, "G features"]:
        turned = einsum("d,...dr->...r", warped, self.directions)
        parts = jnp.ones(1, warped.dtype), warped, turned, warped**2, turned**2
        return jnp.hstack([jnp.broadcast_to(x, (len(self.slopes), x.shape[-1])) for x in parts])

    def _amplitude(self, warped: Float[Array, "runs d"]) -> Float[Array, "G runs"]:
        return amplitude(jnp, matmul(self.amplitude_slopes, warped.T))

    def mean(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        warped = warp(unit, self.warping)
        features, linear = self.features(warped), matmul(self.slopes * warped[None], self.design.T)
        apart = einsum("gf,fgn->gn", features, self.distances)
        rest = apart * (apart - self.product * linear) / (1 + apart)
        basis = self._amplitude(warped[None]) * jnp.concatenate([rest, features], axis=1)
        basis = jnp.concatenate([basis, features[:, : 1 + len(warped)]], axis=1)
        return self.layout.mean(basis, self.weights)

    def variance(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        warped = warp(unit, self.warping)
        apart = einsum("gf,fgn->gn", self.features(warped), self.distances)
        near = 1 / (1 + apart)
        sloped = self.slopes * warped[None]
        linear, own = matmul(sloped, self.design.T), matmul(sloped, warped)
        size = self._amplitude(warped[None])
        cross = (
            1 + linear + size * self._amplitude(self.design) * (1 + self.product * linear) * near
        )
        explained = jnp.sum(einsum("gab,gb->ga", self.whiten, cross) ** 2, axis=1)
        square = jnp.ravel(size) ** 2
        left = jnp.maximum(1 + own + square * (1 + self.product * own) - explained, 0)
        return self.layout.variance(left + square * self.nugget, self.scales)
