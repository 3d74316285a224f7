"""A measured series, checked and placed on the emulator's time axis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import as_numbers, require_finite, warn
from .._runs import Runs
from .error_model import BoxCox, ErrorModel, per_output

_MOST_TIMES_THE_RUNS = 20


class Measurements(eqx.Module):
    """The times at which something counts. Where not `known`, `values` holds a harmless filler.

    Attributes:
        before, after, share: the emulator's steps on both sides, and the later one's weight.
        size: each output's spread, transformed.
    """

    times: Float[np.ndarray, " M"]
    values: Float[np.ndarray, "M p"]
    known: Bool[np.ndarray, "M p"]
    before: Int[np.ndarray, " M"]
    after: Int[np.ndarray, " M"]
    share: Float[np.ndarray, " M"]
    transform: BoxCox
    size: Float[np.ndarray, " p"]
    on_grid: bool = eqx.field(static=True)

    def pick(self, series: Any) -> Any:
        """`series`, with the emulator's steps first, at these times."""
        if self.on_grid:
            return series
        share = self.share.reshape(-1, *[1] * (series.ndim - 1))
        return (1 - share) * series[self.before] + share * series[self.after]

    def residuals(self, picked: Float[Array, "M p"]) -> Float[Array, "M p"]:
        forward = self.transform.forward
        return jnp.where(self.known, forward(jnp.asarray(self.values)) - forward(picked), 0)


def measurements(
    runs: Runs, observed: Any, times: Any, warmup: float, errors: ErrorModel
) -> Measurements:
    times, values = _checked(runs, observed, times)
    if not (isinstance(warmup, int | float | np.number) and warmup >= 0):
        raise ValueError(f"`warmup` is {warmup!r}; give a length of time, 0 or more.")
    first, last = runs.times[[0, -1]]
    slack = 1e-9 * (last - runs.start)
    wanted = ~np.isnan(values).all(axis=1)
    if not wanted.any():
        raise ValueError("`observed` is NaN throughout. Give at least one measured value.")
    # The runs have no value at their very start, where a record often has one.
    early = (times >= runs.start - slack) & (times <= runs.start + warmup + slack)
    outside = wanted & ~early & ((times < first - slack) | (times > last + slack))
    kept = wanted & ~early & ~outside
    span = f"the runs' times, {first:g} to {last:g}"
    if not kept.any():
        raise ValueError(
            f"No measurement is within {span}, and after a `warmup` of {warmup:g}: they go from "
            f"{times[wanted][0]:g} to {times[wanted][-1]:g}. Check their unit and origin of time."
        )
    if outside.any():
        warn(f"Left out {outside.sum()} measurements outside {span}.")
    times, values = times[kept], values[kept]
    _check_size(runs, times, values)

    known, steps = ~np.isnan(values), len(runs.times)
    transform = _transform(runs, times, values, errors)
    values = np.where(known, values, 2 * transform.knee - transform.offset)
    transformed = np.ma.array(transform.forward(values), mask=~known)  # pyright: ignore[reportArgumentType]
    spread, level = transformed.std(axis=0).filled(0), abs(transformed).mean(axis=0).filled(0)
    size = np.where(spread > 1e-9 * level, spread, np.where(level > 0, level, 1.0))
    places = np.interp(times, runs.times, np.arange(steps))
    places = np.where(abs(places - places.round()) < 1e-9, places.round(), places)
    before, after = np.floor(places).astype(int), np.ceil(places).astype(int)
    on_grid = np.array_equal(places, np.arange(steps))
    return Measurements(
        times, values, known, before, after, places - before, transform, size, on_grid
    )


def _checked(runs: Runs, observed: Any, times: Any) -> tuple[np.ndarray, np.ndarray]:
    names = runs.output_names
    if hasattr(observed, "columns") and set(names) <= set(observed.columns):
        observed = observed[list(names)]
    values = as_numbers(observed, "observed")
    times = runs.times if times is None else as_numbers(times, "times")
    if times.ndim != 1:
        raise ValueError(f"`times` has shape {times.shape}; give one time a measurement.")
    require_finite(times, "times", ("index", range(len(times))))
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if values.shape != (len(times), len(names)):
        raise ValueError(
            f"`observed` has shape {np.shape(observed)}; give "
            f"{(len(times), *runs.outputs.shape[2:])}, with NaN in the gaps. For measurements at "
            "other times than the runs', give their `times`."
        )
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(
            f"The measured {names[column]!r} is infinite at time {times[row]:g}. "
            "Mark a gap with NaN."
        )
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def _check_size(runs: Runs, times: np.ndarray, values: np.ndarray) -> None:
    largest = np.nanmax(abs(np.atleast_3d(runs.outputs)), axis=(0, 1))
    beyond = (abs(values) > _MOST_TIMES_THE_RUNS * largest) & (largest > 0)
    for row, column in np.argwhere(beyond)[:1]:
        raise ValueError(
            f"The measured {runs.output_names[column]!r} is {values[row, column]:g} at time "
            f"{times[row]:g}, but no run goes beyond {largest[column]:g}. Check the units, and "
            "mark gaps with NaN; if the value is right, the design needs wider bounds."
        )


def _transform(runs: Runs, times: np.ndarray, values: np.ndarray, errors: ErrorModel) -> BoxCox:
    power, offset = (per_output(errors, name, values.shape[1]) for name in ("power", "offset"))
    lifted = np.where(power == 1, np.nan, values + offset)
    for row, column in np.argwhere(lifted <= 0)[:1]:
        raise ValueError(
            f"The measured {runs.output_names[column]!r} is {values[row, column]:g} at time "
            f"{times[row]:g}, where a Box-Cox `power` of {power[column]:g} is undefined. Give the "
            f"ErrorModel an `offset` above {0 - np.nanmin(values[:, column]):g}, or make it NaN."
        )
    knee = np.ma.masked_invalid(lifted).min(axis=0).filled(2.0) / 2
    return BoxCox(power[None], offset[None], knee[None], bool((power != 1).any()))
