"""How measurements differ from the simulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_numbers

Setting = float | Sequence[float] | Literal["infer"]


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """transform(measured) = transform(emulated + the emulator's error) + bias + noise.

    The default is independent Gaussian noise of unknown size. Each of `noise`, `bias`, `memory`
    and `emulator` is "infer", a number, or a number for each output.

    Args:
        noise: the standard deviation of the independent part, in transformed units.
        bias: the standard deviation of an Ornstein-Uhlenbeck process, in transformed units.
        memory: its correlation time, in the runs' unit of time.
        power, offset: the Box-Cox transform of `output + offset`. A `power` of 1 is none, and
            0 the logarithm.
        emulator: a factor on the emulator's own error bars; 0 ignores that error. "infer" takes
            it from the held-out runs of `fit`, or after `condition` from the measurements.
        storms: infer a multiplier of the rain for each storm. Give `(begin, end)` times, a row
            a storm, or one number: the dry time that separates storms.
        storm_spread: the prior standard deviation of a multiplier's logarithm.
        rain: the name of the forcing that is multiplied; by default the first.
    """

    noise: Setting = "infer"
    bias: Setting = 0.0
    memory: Setting = "infer"
    power: float | Sequence[float] = 1.0
    offset: float | Sequence[float] = 0.0
    emulator: Setting = "infer"
    storms: float | Sequence[tuple[float, float]] | None = None
    storm_spread: float = 0.2
    rain: str | None = None

    def __post_init__(self) -> None:
        positive = ("above 0", lambda value: value > 0)
        size = ("0 or more", lambda value: value >= 0)
        rules = {"noise": positive, "bias": size, "memory": positive, "emulator": size}
        inferable = set(rules)
        rules["power"] = ("from 0 to 1", lambda value: (value >= 0) & (value <= 1))
        rules |= {"offset": ("that is finite", np.isfinite), "storm_spread": positive}
        for name, (words, allowed) in rules.items():
            given = getattr(self, name)
            if name in inferable and self.infers(name):
                continue
            value = np.array(np.nan) if isinstance(given, str) else as_numbers(given, name)
            most_axes = 0 if name == "storm_spread" else 1
            if value.ndim > most_axes or not (np.isfinite(value) & allowed(value)).all():
                other = ', or "infer"' if name in inferable else ""
                raise ValueError(f"`{name}` is {given!r}; give a number {words}{other}.")

    def infers(self, name: str) -> bool:
        value = getattr(self, name)
        return isinstance(value, str) and value == "infer"


def per_output(errors: ErrorModel, name: str, outputs: int) -> Float[np.ndarray, " p"]:
    """NaN stands for "infer"."""
    value = np.array(np.nan if errors.infers(name) else getattr(errors, name), float)
    if value.size not in (1, outputs):
        raise ValueError(
            f"`{name}` has {value.size} values; give one, or {outputs}, one an output."
        )
    return np.broadcast_to(value, (outputs,)).copy()


class BoxCox(eqx.Module):
    """Below `knee` it goes on as a line, since an emulator may dip under zero."""

    power: Float[np.ndarray, "1 p"]
    offset: Float[np.ndarray, "1 p"]
    knee: Float[np.ndarray, "1 p"]
    curved: bool = eqx.field(static=True)

    def _curve(self, lifted: Array | np.ndarray) -> Array:
        power, logarithm = jnp.where(self.power > 0, self.power, 1), jnp.log(lifted)
        return jnp.where(self.power > 0, jnp.expm1(power * logarithm) / power, logarithm)

    def slope(self, outputs: Float[Array, "M p"]) -> Float[Array, "M p"]:
        if not self.curved:
            return jnp.ones_like(outputs)
        return jnp.maximum(outputs + self.offset, self.knee) ** (self.power - 1)

    def forward(self, outputs: Float[Array, "M p"]) -> Float[Array, "M p"]:
        if not self.curved:
            return outputs
        lifted = outputs + self.offset
        above = jnp.maximum(lifted, self.knee)
        values = self._curve(above) + (lifted - above) * self.knee ** (self.power - 1)
        return jnp.where(self.power == 1, outputs, values)

    def backward(self, values: Float[Array, "M p"]) -> Float[Array, "M p"]:
        if not self.curved:
            return values
        above = jnp.maximum(values, self._curve(self.knee))
        power = jnp.where(self.power > 0, self.power, 1)
        logarithm = jnp.where(self.power > 0, jnp.log1p(self.power * above) / power, above)
        lifted = jnp.exp(logarithm) + (values - above) * self.knee ** (1 - self.power)
        return jnp.where(self.power == 1, values, jnp.maximum(lifted, 0) - self.offset)
