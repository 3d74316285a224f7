"""How measurements differ from the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._base import as_numbers
from ..._runs import match_all
from .programs import library

Setting = float | Sequence[float] | Literal["infer"] | Mapping[str, float | Literal["infer"]]


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """How the measurements differ from the simulator.

        transform(measured) = transform(emulated + emulator error) + discrepancy + noise

    The default is independent Gaussian noise of unknown size. Each of `noise`, `bias`, `memory`,
    `power` and `emulator` is "infer", a number, a number for each output, or a dict by name.

    Args:
        noise: The standard deviation of the independent noise, in transformed units.
        bias: The standard deviation of the model discrepancy, in transformed units. The
            discrepancy is an Ornstein-Uhlenbeck process.
        memory: The correlation time of the discrepancy, in the runs' unit of time.
        power: The power of the Box-Cox transform. 1 is no transform, and 0 the logarithm.
        offset: What is added to an output before the transform.
        emulator: A factor on the emulator's predictive standard deviation; 0 ignores its error.
            "infer" takes the factor from the held-out runs of `fit`, or after `condition` from
            the measurements.
        storms: Infer a multiplier of the rain for each storm. Give `(begin, end)` for each
            storm, or one number: the dry time that separates storms.
        storm_spread: The prior standard deviation of a multiplier's logarithm.
        rain: The name of the forcing that is multiplied, by default the first.

    Example:
        >>> errors = mde.ErrorModel(noise=0.05)  # known, so it is not inferred
        >>> list(mde.calibrate(emulator, observed, errors=errors).values)
        ['param1', 'param2']
    """

    noise: Setting = "infer"
    bias: Setting = 0.0
    memory: Setting = "infer"
    power: Setting = 1.0
    offset: float | Sequence[float] | Mapping[str, float] = 0.0
    emulator: Setting = "infer"
    storms: float | Sequence[tuple[float, float]] | None = None
    storm_spread: float = 0.2
    rain: str | None = None

    def __post_init__(self) -> None:
        positive = ("above 0", lambda value: value > 0)
        size = ("0 or more", lambda value: value >= 0)
        rules = {"noise": positive, "bias": size, "memory": positive, "emulator": size}
        rules["power"] = ("from 0 to 1", lambda value: (value >= 0) & (value <= 1))
        inferable = set(rules)
        rules |= {"offset": ("that is finite", np.isfinite), "storm_spread": positive}
        for name, (words, allowed) in rules.items():
            given, each = getattr(self, name), name != "storm_spread"
            for part in given.values() if each and isinstance(given, Mapping) else [given]:
                if name in inferable and _is_infer(part):
                    continue
                value = np.array(np.nan) if isinstance(part, str) else as_numbers(part, name)
                most_axes = int(each and part is given)
                if value.ndim > most_axes or not (np.isfinite(value) & allowed(value)).all():
                    other = ', or "infer"' if name in inferable else ""
                    raise ValueError(f"`{name}` is {given!r}; give a number {words}{other}.")

    def infers(self, name: str) -> bool:
        """Tell whether a setting is "infer" for all outputs at once.

        Args:
            name: The name of the setting, such as "noise".

        Returns:
            True for "infer", and False for numbers or a dict.

        Example:
            >>> mde.ErrorModel().infers("noise")
            True
        """
        return _is_infer(getattr(self, name))


def _is_infer(value: Any) -> bool:
    return isinstance(value, str) and value == "infer"


def per_output(errors: ErrorModel, name: str, outputs: Sequence[str]) -> Float[np.ndarray, " p"]:
    """NaN stands for "infer"."""
    given = getattr(errors, name)
    if isinstance(given, Mapping):
        columns = match_all(list(given), outputs, "output", f"For `{name}`, the emulator")
        named = dict(zip(columns, given.values(), strict=True))
        given = [named.get(column, getattr(ErrorModel, name)) for column in range(len(outputs))]
        given = [np.nan if _is_infer(part) else part for part in given]
    value = np.array(np.nan if _is_infer(given) else given, float)
    if value.size not in (1, len(outputs)):
        raise ValueError(
            f"`{name}` has {value.size} values; give one, or {len(outputs)}, one an output."
        )
    return np.broadcast_to(value, (len(outputs),)).copy()


class BoxCox(eqx.Module):
    """In NumPy or JAX. Below `knee` it goes on as a line, since an emulator may dip under zero."""

    power: Float[np.ndarray, "1 p"]
    offset: Float[np.ndarray, "1 p"]
    knee: Float[np.ndarray, "1 p"]
    curved: bool = eqx.field(static=True)

    def with_power(self, power: Any) -> "BoxCox":
        return BoxCox(power[None], self.offset, self.knee, self.curved)

    def _curve(self, lifted: Any) -> Any:
        xp = library(lifted, self.power)
        power, logarithm = xp.where(self.power > 0, self.power, 1), xp.log(lifted)
        return xp.where(self.power > 0, xp.expm1(power * logarithm) / power, logarithm)

    def slope(self, outputs: Any) -> Any:
        xp = library(outputs, self.power)
        if not self.curved:
            return xp.ones_like(outputs)
        return xp.maximum(outputs + self.offset, self.knee) ** (self.power - 1)

    def forward(self, outputs: Any) -> Any:
        if not self.curved:
            return outputs
        xp, lifted = library(outputs, self.power), outputs + self.offset
        above = xp.maximum(lifted, self.knee)
        values = self._curve(above) + (lifted - above) * self.knee ** (self.power - 1)
        return xp.where(self.power == 1, outputs, values)

    def backward(self, values: Any) -> Any:
        if not self.curved:
            return values
        xp = library(values, self.power)
        above, power = xp.maximum(values, self._curve(self.knee)), self.power
        logarithm = xp.where(power > 0, xp.log1p(power * above) / (power + (power == 0)), above)
        lifted = xp.exp(logarithm) + (values - above) * self.knee ** (1 - power)
        return xp.where(power == 1, values, xp.maximum(lifted, 0) - self.offset)
