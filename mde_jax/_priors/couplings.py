"""Couplings: how strongly the noise of two replicas is correlated."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._algebra import safe_sqrt
from .._base import as_numbers


def _as_length_scales(value: ArrayLike | list[float]) -> Float[Array, "*d"]:
    scales = as_numbers(value, "length_scales")
    if scales.ndim > 1 or not (np.isfinite(scales) & (scales > 0)).all():
        raise ValueError(f"`length_scales` is {value}; give a positive number, or one a parameter.")
    return jnp.asarray(scales)


class Coupling(eqx.Module):
    """Subclass it and write `correlation`.

    `length_scales` is one number or one a parameter, in units of each parameter's range.
    """

    length_scales: Float[Array, "*d"] = eqx.field(default=1.0, converter=_as_length_scales)

    @abc.abstractmethod
    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        """K for two points that are already divided by the length scales; 1 if they are equal."""


class Exponential(Coupling):
    """The paper's coupling, exp(-r). It has a kink at each design point."""

    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-safe_sqrt(jnp.sum((a - b) ** 2)))


class SquaredExponential(Coupling):
    """exp(-r^2 / 2), for simulators that are very smooth in their parameters."""

    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-jnp.sum((a - b) ** 2) / 2)


class Matern(Coupling):
    """The Matern coupling of `order` 1.5 or 2.5."""

    order: float = eqx.field(default=2.5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.order not in (1.5, 2.5):
            raise ValueError(f"`order` is {self.order}; use 1.5 or 2.5, or Exponential for 0.5.")

    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        squared = 2 * self.order * jnp.sum((a - b) ** 2)
        # The series keeps the second derivative right at a design point; the root does not.
        near = squared < jnp.finfo(squared.dtype).eps ** (2 / 3)
        r = jnp.sqrt(jnp.where(near, 1.0, squared))
        if self.order == 1.5:
            return jnp.where(near, 1 - squared / 2, (1 + r) * jnp.exp(-r))
        return jnp.where(near, 1 - squared / 6, (1 + r + squared / 3) * jnp.exp(-r))


def correlations(
    coupling: Coupling, left: Float[Array, "a d"], right: Float[Array, "b d"]
) -> Float[Array, "a b"]:
    """The coupling between points on the unit scale, where each range is 2 wide."""
    scales = 2 * jnp.broadcast_to(coupling.length_scales, (1, left.shape[1]))
    across = jax.vmap(coupling.correlation, (None, 0))
    return jax.vmap(across, (0, None))(left / scales, right / scales)


def bend(unit: Any, amount: Any) -> Any:
    """Stretch one end of each range and shrink the other; monotone for |amount| < 1."""
    return unit + amount * ((0.5 + unit**2) ** 0.5 - 1)
