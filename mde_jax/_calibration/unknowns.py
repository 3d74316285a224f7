"""All that is inferred, as one point in a unit box: parameters, error constants, multipliers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import as_bounds, as_numbers, warn
from .._runs import Runs
from .error_model import ErrorModel, per_output
from .measurements import Measurements

_LABELS = {
    "noise": "error_noise",
    "bias": "error_bias",
    "memory": "error_memory",
    "emulator": "emulator_scale",
}
# Of a logarithm: error bars that were never tuned may be off by orders of magnitude.
_SCALE_SPREAD = 2.3


class Values(NamedTuple):
    params: Float[Array, " d"]
    noise: Float[Array, " p"]
    bias: Float[Array, " p"]
    memory: Float[Array, " p"]
    scale: Float[Array, " p"]
    multipliers: Float[Array, " storms"]


class _Slot(NamedTuple):
    """Fixed at `guess` if it has no range. `spread` is of a log-normal prior about 1."""

    name: str
    guess: float
    lower: float = np.nan
    upper: float = np.nan
    logged: bool = True
    spread: float = np.inf


class Unknowns(eqx.Module):
    """`guesses` holds everything in the order of `Values`; the rest describe its `free` places.

    `lower` and `width` are of the logarithm where `logged`. The default prior is flat in the box,
    times a normal about zero of that `precision`.
    """

    guesses: Float[np.ndarray, " all"]
    lower: Float[np.ndarray, " free"]
    width: Float[np.ndarray, " free"]
    precision: Float[np.ndarray, " free"]
    priors: dict[int, Any]
    names: tuple[str, ...] = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)
    logged: tuple[bool, ...] = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    @property
    def free_params(self) -> list[int]:
        """Their places among the emulator's parameters; they come first in a point."""
        return [place for place in self.free if place < self.parameters]

    @property
    def of_errors(self) -> np.ndarray:
        places = np.array(self.free) - self.parameters
        return (places >= 0) & (places < len(_LABELS) * self.outputs)

    def natural(self, unit: Float[Array, " free"]) -> Float[Array, " free"]:
        value, logged = self.lower + self.width * unit, np.array(self.logged)
        return jnp.where(logged, jnp.exp(jnp.where(logged, value, 0)), value)

    def values(self, unit: Float[Array, " free"]) -> Values:
        whole = jnp.asarray(self.guesses).at[np.array(self.free)].set(self.natural(unit))
        cuts = self.parameters + self.outputs * np.arange(len(_LABELS) + 1)
        return Values(*jnp.split(whole, cuts))

    def located(self, params: Float[np.ndarray, " d"]) -> Float[np.ndarray, " free"]:
        """The point with these parameters, and first guesses for the rest."""
        value = np.append(params, self.guesses[self.parameters :])[list(self.free)]
        value = np.where(self.logged, np.log(np.where(self.logged, value, 1)), value)
        return (value - self.lower) / self.width

    def log_prior(self, unit: Float[Array, " free"]) -> Float[Array, ""]:
        value, natural = self.lower + self.width * unit, self.natural(unit)
        total = -jnp.sum(self.precision * value**2) / 2
        for index, prior in self.priors.items():
            total += _density(prior)(natural[index]) + self.logged[index] * value[index]
        return total


def _density(prior: Any) -> Callable[[Array], Array]:
    if eqx.is_array(prior):
        return lambda value: -(((value - prior[0]) / prior[1]) ** 2) / 2
    return getattr(prior, "log_prob", prior)


def unknowns(
    runs: Runs,
    measured: Measurements,
    errors: ErrorModel,
    storms: int,
    *,
    likelihood: bool,
    fixed: Mapping[str, float] | None,
    bounds: Any,
    priors: Mapping[str, Any] | None,
) -> Unknowns:
    slots = _parameter_slots(runs, fixed, bounds)
    slots += _error_slots(runs, measured, errors, likelihood)
    reach = np.exp(4 * errors.storm_spread)
    slots += [
        _Slot(f"storm_{index + 1}", 1.0, 1 / reach, reach, spread=errors.storm_spread)
        for index in range(storms)
    ]
    free = {place: slot for place, slot in enumerate(slots) if slot.lower < slot.upper}
    if not free:
        raise ValueError("Every parameter is fixed, so nothing is left to calibrate. Free one.")
    names, _, lower, upper, logged, spread = zip(*free.values(), strict=True)
    for name in {name for name in names if names.count(name) > 1}:
        raise ValueError(f"The error model needs the name {name!r}; rename that parameter.")
    lower, upper = (np.where(logged, np.log(np.where(logged, x, 1)), x) for x in (lower, upper))
    given = {
        names.index(name): _checked_prior(prior, free[list(free)[names.index(name)]])
        for name, prior in by_name(priors, names, "priors").items()
    }
    precision = np.array([0 if i in given else s**-2.0 for i, s in enumerate(spread)], float)
    guesses = np.array([slot.guess for slot in slots], float)
    sizes = len(runs.param_names), len(runs.output_names)
    return Unknowns(
        guesses, lower, upper - lower, precision, given, names, tuple(free), logged, *sizes
    )


def by_name(given: Any, names: tuple[str, ...], argument: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(f"`{argument}` must be a dict by name, such as {{{names[0]!r}: ...}}.")
    for name in set(given.keys()) - set(names):
        raise ValueError(f"`{argument}` names {name!r}, which is not among {list(names)}.")
    return dict(given)


def _parameter_slots(runs: Runs, fixed: Any, bounds: Any) -> list[_Slot]:
    names = runs.param_names
    if bounds is None or hasattr(bounds, "keys"):
        changed = by_name(bounds, names, "bounds")
        bounds = [changed.get(name, own) for name, own in zip(names, runs.bounds, strict=True)]
    fixed, slots = by_name(fixed, names, "fixed"), []
    for name, (lower, upper), own in zip(names, as_bounds(bounds, names), runs.bounds, strict=True):
        if lower < own[0] or upper > own[1]:
            warn(
                f"The bounds of {name!r} reach outside the design's, {own[0]:g} to {own[1]:g}, "
                "where the emulator can only guess."
            )
        if name in fixed:
            value = as_numbers(fixed[name], "fixed")
            if value.ndim or not lower <= value <= upper:
                raise ValueError(
                    f"`fixed` sets {name!r} to {fixed[name]}; give one number from {lower:g} to "
                    f"{upper:g}, or widen `bounds`."
                )
            lower = upper = float(value)
        slots.append(_Slot(name, (lower + upper) / 2, lower, upper, logged=False))
    return slots


def _error_slots(
    runs: Runs, measured: Measurements, errors: ErrorModel, likelihood: bool
) -> list[_Slot]:
    names, slots = runs.output_names, []
    span = runs.times[-1] - runs.start
    gaps = np.diff(np.unique(measured.times))
    step = min(np.median(gaps) if len(gaps) else span, span / 4)
    biased = per_output(errors, "bias", len(names)) != 0
    for setting, label in _LABELS.items():
        for column, value in enumerate(per_output(errors, setting, len(names))):
            name, size = label if len(names) == 1 else f"{label}_{names[column]}", measured.size
            if setting == "memory":
                slot = _Slot(name, np.sqrt(step * span), step, span)
            elif setting == "emulator":
                slot = _Slot(name, 1.0, 1e-4, 1e3, spread=_SCALE_SPREAD)
            else:
                slot = _Slot(name, *size[column] * np.array([0.3, 1e-4, 100.0]))
            used = measured.known[:, column].any() and (setting != "memory" or biased[column])
            if not (np.isnan(value) and used and likelihood):
                slot = _Slot(name, slot.guess if np.isnan(value) else value)
            slots.append(slot)
    return slots


def _checked_prior(prior: Any, slot: _Slot) -> Any:
    if isinstance(prior, tuple | list):
        prior = as_numbers(prior, "priors")
        if prior.shape != (2,) or not np.isfinite(prior).all() or prior[1] <= 0:
            raise ValueError(f"The prior of {slot.name!r} must be (mean, standard deviation > 0).")
        return prior
    if not callable(getattr(prior, "log_prob", prior)) or hasattr(prior, "rvs"):
        raise TypeError(
            f"The prior of {slot.name!r} is {prior!r}; give (mean, standard deviation), a NumPyro "
            "distribution, or a JAX function that returns the log-density."
        )
    probes = jnp.asarray(slot.lower + (slot.upper - slot.lower) * np.linspace(1e-6, 1 - 1e-6, 33))
    sound = np.asarray(jnp.isfinite(jax.vmap(_density(prior))(probes)))
    if sound.shape != probes.shape:
        raise ValueError(f"The prior of {slot.name!r} must give one number for one value.")
    if callable(support := getattr(prior, "support", None)):
        sound = sound & np.asarray(support(probes))
    for probe in np.asarray(probes)[~sound][:1]:
        raise ValueError(
            f"The prior of {slot.name!r} rules out {probe:g}, within its range of {slot.lower:g} "
            f"to {slot.upper:g}. Narrow a parameter's range with `bounds` instead."
        )
    return prior
