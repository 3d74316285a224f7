"""What `fit` could choose in format 3, and no longer does."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Clusters(eqx.Module):
    """A layout whose groups are values that depend on the parameters alike, at any time."""

    groups: Int[Array, "2 N p"]  # each value is a blend of two

    def mean(self, basis: Float[Array, "G b"], weights: Float[Array, "2 N p b"]) -> Array:
        return jnp.sum(basis[self.groups] * weights, axis=(0, 3))

    def variance(self, shares: Float[Array, " G"], scales: Float[Array, "2 N p"]) -> Array:
        return jnp.sum(shares[self.groups] * scales, axis=0)


RECORDS = {"clusters": (Clusters, "groups")}
