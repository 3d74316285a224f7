"""Couplings: how strongly the noise of two replicas is correlated."""

import abc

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
    """A coupling (kernel) between parameter sets. Subclass it and write `correlation`.

    Attributes:
        length_scales: one number or one a parameter, in units of each parameter's range.

    Example:
        >>> class Cauchy(mde.Coupling):
        ...     def correlation(self, a, b):
        ...         return 1 / (1 + jnp.sum((a - b) ** 2))
        >>> float(Cauchy([1.0, 2.0]).correlation(jnp.zeros(2), jnp.array([1.0, 0.0])))
        0.5
    """

    length_scales: Float[Array, "*d"] = eqx.field(default=1.0, converter=_as_length_scales)

    @abc.abstractmethod
    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        """The coupling K between two points.

        Args:
            a: a parameter set, already divided by the length scales.
            b: another.

        Returns:
            Their correlation, which is 1 if they are equal.

        Example:
            >>> float(mde.SquaredExponential().correlation(jnp.ones(2), jnp.ones(2)))
            1.0
        """


class Exponential(Coupling):
    """The paper's coupling, exp(-r). It has a kink at each design point.

    Attributes:
        length_scales: one number or one a parameter, in units of each parameter's range.

    Example:
        >>> round(float(mde.Exponential().correlation(jnp.zeros(1), jnp.ones(1))), 3)
        0.368
    """

    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-safe_sqrt(jnp.sum((a - b) ** 2)))


class SquaredExponential(Coupling):
    """The coupling exp(-r^2 / 2), for simulators that are very smooth in their parameters.

    Attributes:
        length_scales: one number or one a parameter, in units of each parameter's range.

    Example:
        >>> round(float(mde.SquaredExponential().correlation(jnp.zeros(1), jnp.ones(1))), 3)
        0.607
    """

    def correlation(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-jnp.sum((a - b) ** 2) / 2)


class Matern(Coupling):
    """The Matern coupling, which is the default.

    Attributes:
        length_scales: one number or one a parameter, in units of each parameter's range.
        order: 1.5 or 2.5. The higher is the smoother.

    Example:
        >>> round(float(mde.Matern().correlation(jnp.zeros(1), jnp.ones(1))), 3)
        0.524
    """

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
