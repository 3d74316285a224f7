"""The learnt prior of format 1. Its weights are stored by position, so they are read so."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._algebra import matmul, solve_diagonal, weighted_sum


def _ramp(value: Array) -> Array:
    """A smooth max(value, 0)."""
    return (value + jnp.sqrt(value**2 + 0.25)) / 2


def _gate(value: Array) -> Array:
    """From 0 to 2, and 1 at zero."""
    return 1 + value * jax.lax.rsqrt(1 + value**2)


class FirstStores(eqx.Module):
    """Two stores of the forcing itself, then three parallel chains and an overflow.

    Attributes:
        values, slopes: each constant at the centre of the bounds, and its change with each
            parameter. Rates are logarithms, per mean step.
        curvature: 1 for non-linear stores, 0 for linear ones.
    """

    values: dict[str, Float[Array, "..."]]
    slopes: dict[str, Float[Array, "... d"]]
    curvature: Float[Array, ""]
    forcing_floor: Float[Array, " k"]
    forcing_scale: Float[Array, " k"]
    output_floor: Float[Array, " p"]
    output_scale: Float[Array, " p"]

    def __call__(
        self, unit: Float[Array, " d"], forcing: Float[Array, "N k"], steps: Float[Array, " N"]
    ) -> Float[Array, "N p"]:
        # Far outside the design the constants level off, so that no rate overflows.
        unit = unit * jax.lax.rsqrt(1 + unit**2 / 16)
        own = {name: value + matmul(self.slopes[name], unit) for name, value in self.values.items()}
        rates, widths = jnp.exp(own["rates"]), steps / jnp.mean(steps)
        drive = ((forcing - self.forcing_floor[None]) / self.forcing_scale[None]).T
        main, wetting, side = (weighted_sum(mix, list(drive)) for mix in own["mix"])
        curve, empty = own["curves"] * self.curvature, jnp.zeros_like(rates)

        def layer(inflows: list[Array], rates: list[Array], start: Array) -> list[Array]:
            # Levels are in units of outflow. The implicit step is stable at any rate.
            decays = [1 / (1 + rate * widths) for rate in rates]
            pushes = [(1 - decay) * inflow for decay, inflow in zip(decays, inflows, strict=True)]
            return solve_diagonal(decays, pushes, list(start[: len(inflows)]))

        wetness, aside = layer([wetting, side], list(rates[:2]), own["start"][:2])
        wet = _gate(curve[0] + curve[1] * wetness)
        excess = _ramp(main - jnp.exp(own["thresholds"][0]))
        inflows = [main * wet + curve[2 + j] * excess + curve[5 + j] * wet for j in range(3)]
        first = layer(inflows, list(rates[2:5]), own["start"][2:])
        level = first[1] * jnp.exp(-own["thresholds"][1]) + curve[8] * wetness
        overflow = self.curvature * _ramp(4 * (level - 1)) / 4
        quickened = [rates[5 + j] * _gate(curve[9 + j] * first[j]) for j in range(3)]
        second = layer([*first, overflow], [*quickened, rates[8]], empty)
        third = layer([second[0], second[3]], list(rates[9:]), empty)
        levels = [aside, *first, *second, *third, main, jnp.ones_like(main)]
        outputs = jnp.stack([weighted_sum(gains, levels) for gains in own["gains"]], axis=1)
        return self.output_floor[None] + self.output_scale[None] * outputs
