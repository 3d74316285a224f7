"""All that is inferred, as one point in a unit box: parameters, error constants, multipliers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import as_numbers, warn
from ..._observations import Placed
from ..._runs import Runs, Space, level_positions, match
from .error_model import ErrorModel, per_output
from .measurements import Measurements
from .programs import library, snapshot

_LABELS = {
    "noise": "error_noise",
    "bias": "error_bias",
    "memory": "error_memory",
    "emulator": "emulator_scale",
    "power": "error_power",
}
# Of a logarithm: an untuned predictive standard deviation may be off by orders of magnitude.
_SCALE_SPREAD = 2.3


class Inferred(NamedTuple):
    params: Any  # (d,)
    noise: Any  # this and the next four: (p,)
    bias: Any
    memory: Any
    scale: Any
    power: Any
    multipliers: Any  # (storms,)


class Slot(NamedTuple):
    """Fixed at `guess` if it has no range. `spread` is of a log-normal prior about 1.

    A size in transformed units moves with the power named in `follows`, by `level ** (power - 1)`.
    A whole number or a category has `values`, which are tried one by one.
    """

    name: str
    guess: float
    lower: float = np.nan
    upper: float = np.nan
    logged: bool = True
    spread: float = np.inf
    follows: str = ""
    level: float = 1.0
    values: Sequence[int] = ()


class Unknowns(eqx.Module):
    """`guesses` holds everything in the order of `Inferred`; the rest describe its `free` places.

    `lower` and `width` are of the logarithm where `logged`. The default prior is flat in the box,
    times a normal about zero of that `precision`. `shear` moves sizes with an inferred power,
    which would otherwise lie along a narrow ridge with them.
    """

    guesses: Float[np.ndarray, " all"]
    lower: Float[np.ndarray, " free"]
    width: Float[np.ndarray, " free"]
    shear: Float[np.ndarray, "free free"] | None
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
        places = np.array(self.free, int) - self.parameters
        return (places >= 0) & (places < len(_LABELS) * self.outputs)

    def _unscaled(self, unit: Any) -> Any:
        value = self.lower + self.width * unit
        return value if self.shear is None else value + self.shear @ (value - 1)

    def natural(self, unit: Any) -> Any:
        value, logged, xp = self._unscaled(unit), np.array(self.logged, bool), library(unit)
        return xp.where(logged, xp.exp(xp.where(logged, value, 0)), value)

    def values(self, unit: Any) -> Inferred:
        count, places = len(self.guesses), np.arange(len(self.guesses))
        places[list(self.free)] = count + np.arange(len(self.free))
        whole = library(unit).concatenate([self.guesses, self.natural(unit)])[places]
        cuts = [0, *range(self.parameters, count + 1, self.outputs)[: len(_LABELS) + 1], count]
        return Inferred(*(whole[cuts[i] : cuts[i + 1]] for i in range(len(Inferred._fields))))

    def pulled_back(self, unit: np.ndarray, by_params: Any, by_multipliers: Any) -> np.ndarray:
        """The gradient in the box, from those by the parameters and by the multipliers."""
        whole = np.concatenate([by_params, np.zeros(len(_LABELS) * self.outputs), by_multipliers])
        return whole[list(self.free)] * self.width * np.where(self.logged, self.natural(unit), 1)

    def located(self, params: Float[np.ndarray, " d"]) -> Float[np.ndarray, " free"]:
        """The point with these parameters, and first guesses for the rest."""
        value = np.append(params, self.guesses[self.parameters :])[list(self.free)]
        value = np.where(self.logged, np.log(np.where(self.logged, value, 1)), value)
        return (value - self.lower) / self.width

    def log_prior(self, unit: Float[Array, " free"]) -> Float[Array, ""]:
        value, natural = self._unscaled(unit), self.natural(unit)
        total = -jnp.sum(self.precision * value**2) / 2
        for index, prior in self.priors.items():
            x = natural[index]
            own: Any = prior(x) if callable(prior) else -(((x - prior[0]) / prior[1]) ** 2) / 2
            total += own + self.logged[index] * value[index]
        return total


def unknowns(runs: Runs, slots: Sequence[Slot], priors: Mapping[str, Any] | None) -> Unknowns:
    free = {place: slot for place, slot in enumerate(slots) if slot.lower < slot.upper}
    fields: Any = [*zip(*free.values(), strict=True)] or [()] * len(Slot._fields)
    names, _, lower, upper, logged, spread, *_ = fields
    for name in {name for name in names if names.count(name) > 1}:
        raise ValueError(f"The error model needs the name {name!r}; rename that parameter.")
    lower, upper = (np.where(logged, np.log(np.where(logged, x, 1)), x) for x in (lower, upper))
    shear = np.array([[np.log(x.level) * (x.follows == y) for y in names] for x in free.values()])
    given = {
        names.index(name): _checked_prior(prior, free[list(free)[names.index(name)]])
        for name, prior in named(priors, names, "priors").items()
    }
    precision = np.array([0 if i in given else s**-2.0 for i, s in enumerate(spread)], float)
    guesses = np.array([slot.guess for slot in slots], float)
    arrays = guesses, lower, upper - lower, shear if shear.any() else None, precision
    sizes = len(runs.param_names), len(runs.output_names)
    return Unknowns(*arrays, given, names, tuple(free), logged, *sizes)


def named(given: Any, names: tuple[str, ...], argument: str, strict: bool = True) -> dict[str, Any]:
    """A dict of the user's, under our own spelling of its names."""
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(f"`{argument}` must be a dict by name, such as {{{names[0]!r}: ...}}.")
    found, keys = {}, list(given.keys())
    for name, place in zip(keys, match(list(map(str, keys)), names), strict=True):
        if place is not None:
            found[names[place]] = given[name]
        elif strict:
            raise ValueError(f"`{argument}` names {name!r}, which is not among {list(names)}.")
    return found


def parameter_slots(runs: Runs, fixed: Any, space: Space) -> list[Slot]:
    fixed, slots, beyond = named(fixed, space.names, "fixed"), [], []
    middle = space.from_unit(np.full((1, len(space.names)), 0.5))[0]
    for column, (name, (lower, upper)) in enumerate(zip(space.names, space.bounds, strict=True)):
        if lower < (own := runs.bounds[column])[0] or upper > own[1]:
            beyond.append(f"{name!r} ({own[0]:g} to {own[1]:g})")
        if name in fixed:
            middle[column] = lower = upper = _fixed_value(space, column, fixed[name])
        values = space.values(column) if space.discrete[column] and lower < upper else ()
        logged = bool(space.logged[column])
        slots.append(Slot(name, middle[column], lower, upper, logged, values=values))
    if beyond:
        warn(
            f"The bounds reach outside the design's for {', '.join(beyond)}, where the emulator "
            "can only guess."
        )
    return slots


def _fixed_value(space: Space, column: int, given: Any) -> float:
    name, texts, (lower, upper) = space.names[column], space.levels[column], space.bounds[column]
    value = level_positions(given, texts, name) if texts else given
    if not (isinstance(value, str) or (value := as_numbers(value, "fixed")).ndim):
        is_value = not space.discrete[column] or float(value) in space.values(column)
        if lower <= value <= upper and is_value:
            return float(value)
    kind = "of" if texts else "whole number from" if space.discrete[column] else "number from"
    span = space.span(column) if texts else f"{lower:g} to {upper:g}"
    raise ValueError(
        f"`fixed` sets {name!r} to {given}; give one {kind} {span}, or widen `bounds`."
    )


def error_slots(
    runs: Runs,
    events: Sequence[Placed],
    measured: Measurements,
    errors: ErrorModel,
    likelihood: bool,
) -> list[Slot]:
    names, slots, size = runs.output_names, [], measured.size(measured.transform)
    span = max(np.ptp(event.period.edges) for event in events)
    has_discrepancy = per_output(errors, "bias", names) != 0
    powers = per_output(errors, "power", names)
    for setting, label in _LABELS.items():
        for column, value in enumerate(per_output(errors, setting, names)):
            suffix, known = f"_{names[column]}" * (len(names) > 1), measured.known[:, column]
            if setting == "memory":
                times = [np.unique(event.times[event.known[:, column]]) for event in events]
                gaps = np.concatenate([np.diff(each) for each in times])
                step = float(min(np.median(gaps) if len(gaps) else span, span / 4))
                slot = Slot(label + suffix, np.sqrt(step * span), step, span)
            elif setting == "emulator":
                slot = Slot(label + suffix, 1.0, 1e-4, 1e3, spread=_SCALE_SPREAD)
            elif setting == "power":
                slot = Slot(label + suffix, 0.5 if known.any() else 1.0, 0.0, 1.0, logged=False)
            else:
                slot = Slot(label + suffix, *size[column] * np.array([0.3, 1e-4, 100.0]))
                if np.isnan(powers[column]) and known.any():
                    lifted = (measured.values + measured.transform.offset)[known, column]
                    level = np.exp(np.log(lifted).mean())
                    slot = slot._replace(follows=_LABELS["power"] + suffix, level=level)
            used = known.any() and (setting != "memory" or has_discrepancy[column])
            if not (np.isnan(value) and used and likelihood):
                slot = Slot(slot.name, slot.guess if np.isnan(value) else value)
            slots.append(slot)
    return slots


def storm_slots(count: int, spread: float) -> list[Slot]:
    most = np.exp(4 * spread)
    return [Slot(f"storm_{k + 1}", 1.0, 1 / most, most, spread=spread) for k in range(count)]


def _checked_prior(prior: Any, slot: Slot) -> Any:
    if isinstance(prior, tuple | list | np.ndarray):
        prior = as_numbers(prior, "priors")
        if prior.shape != (2,) or not np.isfinite(prior).all() or prior[1] <= 0:
            raise ValueError(f"The prior of {slot.name!r} must be (mean, standard deviation > 0).")
        return prior
    if not callable(density := getattr(prior, "log_prob", prior)) or hasattr(prior, "rvs"):
        raise TypeError(
            f"The prior of {slot.name!r} is {prior!r}; give (mean, standard deviation), a NumPyro "
            "distribution, or a JAX function that returns the log-density."
        )
    density = snapshot(density, np.zeros(()))
    probes = slot.lower + (slot.upper - slot.lower) * np.linspace(1e-6, 1 - 1e-6, 33)
    sound = np.isfinite(jax.jit(jax.vmap(density))(probes))
    if sound.shape != probes.shape:
        raise ValueError(f"The prior of {slot.name!r} must give one number for one value.")
    if callable(support := getattr(prior, "support", None)):
        sound = sound & np.asarray(support(probes))
    for probe in probes[~sound][:1]:
        raise ValueError(
            f"The prior of {slot.name!r} rules out {probe:g}, within its range of {slot.lower:g} "
            f"to {slot.upper:g}. Narrow a parameter's range with `bounds` instead."
        )
    return density
