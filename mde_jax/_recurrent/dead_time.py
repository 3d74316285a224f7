"""Dead times: a forcing that acts only after a delay, which depends on the parameters."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import matmul


class DeadTime(eqx.Module):
    """One column of the forcing, delayed. The networks see it as a further column.

    Attributes:
        coefficients: of 1, the coordinates and their squares, in the delay or its logarithm.
        before: the column's value before a run starts.
        longest: the delay is held below this many steps.
    """

    coefficients: Float[Array, " terms"]
    before: Float[Array, ""]
    column: int = eqx.field(static=True)
    is_logarithmic: bool = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    def start(self) -> Float[Array, " longest"]:
        return jnp.full(self.longest, self.before)

    def advance(
        self, past: Float[Array, " longest"], unit: Float[Array, " d"], forcing: Float[Array, "T k"]
    ) -> tuple[Float[Array, " longest"], Float[Array, "T 1"]]:
        """The values that are still under way, and those that arrive in each step."""
        delay = matmul(jnp.concatenate([jnp.ones(1, unit.dtype), unit, unit**2]), self.coefficients)
        if self.is_logarithmic:
            delay = jnp.exp(jnp.minimum(delay, float(np.log(self.longest))))
        delay = jnp.clip(delay, 0, self.longest - 1)
        values = jnp.concatenate([past, forcing[:, self.column]])
        whole = jnp.floor(delay)
        places = self.longest + jnp.arange(len(forcing)) - whole.astype(int)
        arriving = values[places] + (delay - whole) * (values[places - 1] - values[places])
        return values[-self.longest :], arriving[:, None]
