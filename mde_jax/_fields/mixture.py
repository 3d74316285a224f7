"""A field under one forcing: Gaussian processes that share a few kernels among all values."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._algebra import einsum, matmul, warp
from .._interface import DesignInputs
from .._output_gp import TimeIndexed

_LEAST_NUGGET = 1e-6  # of the kernel's variance; float32 could not follow a smaller one
LEVEL = 5.0  # the constant in every kernel
_TIP = 0.05  # rounds the exponential kernel's, so that the mean has derivatives at the runs
_MOST_PADDED = 1.5


def _total(weights: Float[Array, " d"], rows: Float[Array, "d n"]) -> Float[Array, " n"]:
    return jnp.sum(weights[:, None] * rows, axis=0)


class FieldKernel(eqx.Module):
    """A plane, a smooth term and a rough one. Attributes are unbounded; most are logarithms.

    Attributes:
        smooth, rough: inverse length scales of a rational quadratic term and an exponential one.
        directions: combinations of the parameters along which the rough term changes too.
        amplitude: the slopes of the logarithm of both terms' size.
        slopes: the size of the plane's.
        roughness, product: the variance of the smooth term's products with the rough one and
            with the plane.
    """

    warping: Float[Array, "*K d"]
    smooth: Float[Array, "*K d"]
    rough: Float[Array, "*K d"]
    directions: Float[Array, "*K d rank"]
    amplitude: Float[Array, "*K d"]
    slopes: Float[Array, "*K d"]
    roughness: Float[Array, "*K"]
    product: Float[Array, "*K"]
    nugget: Float[Array, "*K"]

    def _placed(self, unit: Float[Array, "n d"]) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
        """Warped, with the points last so that they vectorise; and their amplitudes less 1."""
        warped = warp(unit.T, 0.9 * jnp.tanh(self.warping)[:, None])
        exponent = _total(self.amplitude, warped)
        return warped, jnp.expm1(exponent * jax.lax.rsqrt(1 + exponent**2 / 25))

    def __call__(self, unit: Float[Array, " d"], others: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Less its constant, in a form that never adds 1, since float32 would lose the rest."""
        (one, own), (many, theirs) = self._placed(unit[None]), self._placed(others)
        gaps = one - many
        plane = _total(one[:, 0] * jnp.exp(2 * self.slopes), many)
        apart = _total(jnp.exp(2 * self.smooth), gaps**2) / 2
        squares = _total(jnp.exp(2 * self.rough), gaps**2)
        squares += sum(_total(direction, gaps) ** 2 for direction in self.directions.T)
        rough = jnp.exp(self.roughness + _TIP - jnp.sqrt(squares + _TIP**2))
        shape = (jnp.exp(self.product) * plane + rough - apart) / (1 + apart)
        size = own + theirs + own * theirs
        return plane + size + shape + size * shape

    def noise(self, unit: Float[Array, "n d"]) -> Float[Array, " n"]:
        own = jax.vmap(lambda point: self(point, point[None])[0])(unit)
        return _LEAST_NUGGET * (1 + own) + (1 + self._placed(unit)[1]) ** 2 * jnp.exp(self.nugget)

    def gram(self, unit: Float[Array, "n d"]) -> Float[Array, "n n"]:
        return LEVEL + jax.vmap(self, (0, None))(unit, unit) + jnp.diag(self.noise(unit))


@final
class KernelMixture(TimeIndexed):
    """Each kernel gives weights for the runs, and each tile of values has its own blend of them.

    So a call reads the runs once, however many kernels there are.

    Attributes:
        whiten: the inverse of the Cholesky factor of each kernel's Gram matrix.
        middle: the mean row of each Gram matrix, less its constant. It gives all runs one weight.
        usual: the posterior variance that each kernel has, on average, at a run left out.
        shares: of the kernels in each tile.
        anomalies: the runs less `centre`, with their gaps filled.
        places: of the values, among those of all tiles.
    """

    kernels: FieldKernel
    design: Float[Array, "n d"]
    whiten: Float[Array, "K n n"]
    middle: Float[Array, "K n"]
    usual: Float[Array, " K"]
    centre: Float[Array, "N p"]
    shares: Float[Array, "tiles K"]
    anomalies: Float[Array, "tiles L n"]
    places: Int[Array, "N p"]

    def share(self, on_residuals: bool) -> Any:
        return None if on_residuals else 1.0

    def _white(self, unit: Float[Array, " d"]) -> tuple[Float[Array, "K n"], Float[Array, "K n"]]:
        """The covariances with the runs, less `middle`: as they are, and whitened."""
        cross = jax.vmap(lambda kernel: kernel(unit, self.design))(self.kernels) - self.middle
        return cross, einsum("kab,kb->ka", self.whiten, cross)

    def series(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        # Two triangular factors in turn hold in float32, where the whole inverse would not.
        weights = matmul(self.shares, einsum("ka,kab->kb", self._white(unit)[1], self.whiten))
        values = einsum("gn,gln->gl", weights + 1 / len(self.design), self.anomalies).ravel()
        return self.centre + values.at[self.places].get(mode="promise_in_bounds")

    def posterior_std(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, tables: PyTree
    ) -> Float[Array, "N p"]:
        """As a multiple of the usual one."""
        unit = inputs.unit(params)
        own = jax.vmap(lambda kernel: kernel(unit, unit[None])[0])(self.kernels)
        noise = jax.vmap(lambda kernel: kernel.noise(unit[None])[0])(self.kernels)
        cross, white = self._white(unit)
        explained = jnp.mean(self.middle + 2 * cross, axis=1) + jnp.sum(white**2, axis=1)
        left = jnp.maximum(own - explained, 0) + noise
        by_tile = jnp.sqrt(matmul(self.shares, left / self.usual))
        return by_tile[self.places // self.anomalies.shape[1]]

    def selected(self, columns: np.ndarray) -> "KernelMixture":
        old, places = np.asarray(self.anomalies), np.asarray(self.places)[:, columns]
        tiles, members, moved = tiled(places.ravel() // old.shape[1])
        parts = {
            "centre": np.asarray(self.centre)[:, columns],
            "shares": np.asarray(self.shares)[tiles],
            "anomalies": old.reshape(-1, old.shape[2])[places.ravel()[members]],
            "places": moved.reshape(places.shape),
        }
        return replace(self, **jax.device_put(parts))


def tiled(
    groups: Int[np.ndarray, " V"],
) -> tuple[Int[np.ndarray, " tiles"], Int[np.ndarray, "tiles L"], Int[np.ndarray, " V"]]:
    """Tiles of one length that mix no `groups`: their groups, their values, each value's place."""
    order = np.argsort(groups, kind="stable")
    names, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    length = int(counts.max())
    while length > 1 and np.sum(-(-counts // length)) * length > _MOST_PADDED * len(groups):
        length //= 2
    needed = -(-counts // length)
    places = np.empty(len(groups), np.int32)
    offsets = (np.cumsum(needed) - needed) * length - firsts
    places[order] = np.arange(len(groups)) + np.repeat(offsets, counts)
    members = np.zeros(needed.sum() * length, int)
    members[places] = np.arange(len(groups))
    return np.repeat(names, needed), members.reshape(-1, length), places
