"""The exponential of many small matrices, which have their two axes first."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .products import small_matmul

_TAYLOR_DEGREE = 9
TAYLOR_REACH = 0.125  # the norm up to which that series is exact to rounding


def doubled(change: Array, other: Array) -> Array:
    """Twice the time, for exp - I and k alike. Without the I a slow mode keeps its digits."""
    return 2 * other + small_matmul(change, other)


def exponentials(
    drift: Float[Array, "m m ..."], source: Float[Array, "m 1 ..."], squarings: int | Array
) -> tuple[Float[Array, "m m ..."], Float[Array, "m 1 ..."]]:
    """exp(A) - I and the integral of exp(A s) b over (0, 1), by scaling and squaring.

    With a traced number of `squarings` it has no gradient.
    """
    shrink = jnp.asarray(0.5, drift.dtype) ** squarings
    drift, source = drift * shrink, source * shrink

    def horner(series: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], None]:
        change, push = (small_matmul(drift, part) / degree for part in series)
        return (drift + change, source + push), None

    def square(_: Array, series: tuple[Array, Array]) -> tuple[Array, Array]:
        return doubled(series[0], series[0]), doubled(*series)

    shape = (len(drift), 1, *jnp.broadcast_shapes(drift.shape[2:], source.shape[2:]))
    degrees = jnp.arange(_TAYLOR_DEGREE, 1, -1, dtype=drift.dtype)
    series = jax.lax.scan(horner, (drift, jnp.broadcast_to(source, shape)), degrees)[0]
    return jax.lax.fori_loop(0, squarings, square, series)
