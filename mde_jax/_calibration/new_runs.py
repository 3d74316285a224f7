"""Getting new runs from the simulator, and adding them to the design."""

import inspect
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base import as_numbers, warn
from .._emulator import has_float64
from .._observations import Placed
from .._runs import REFINED, Runs, by_name, replace_runs, step_times


class Request(NamedTuple):
    """One run to be made."""

    params: Float[np.ndarray, " d"]
    event: Placed


class SimulatorCalls:
    """Calls any kind of simulator, and keeps each result as it came before looking at it.

    Args:
        varied: the runs differ in their forcing, so the simulator must take it.
    """

    def __init__(self, simulator: Any, runs: Runs, batched: bool, varied: bool) -> None:
        self._is_campaign = hasattr(simulator, "simulate")
        if not (self._is_campaign or callable(simulator)):
            raise TypeError(f"`simulator` is {simulator!r}; give a function or a Campaign.")
        self.batched = batched or self._is_campaign
        self._has_float64 = has_float64()  # the simulator runs as the user's program would run it
        self.finished: list[tuple[np.ndarray, Any]] = []
        self.failure: Exception | None = None
        self._simulator, self._runs, self._varied = simulator, runs, varied
        self._call = None if self._is_campaign else _with_forcing(simulator, runs, varied)

    def __call__(self, requests: Sequence[Request], tick: Callable[[int], Any]) -> list[np.ndarray]:
        """Each run's outputs; NaN for a failed one."""
        if self._is_campaign:
            groups = [list(requests)] * bool(requests)
        elif self.batched:
            groups = [
                [*same] for _, same in groupby(requests, lambda x: id(x.event.period.forcing))
            ]
        else:
            groups = [[request] for request in requests]
        results = []
        for group in groups:
            rows = np.array([request.params for request in group])
            with jax.enable_x64(self._has_float64):
                found = self._simulate(rows.copy(), [request.event for request in group])
            self.finished.extend(zip(rows, found, strict=False))
            lengths = [len(request.event.period.times) for request in group]
            found = as_outputs(found, len(rows), max(lengths), self._runs, "The simulator's result")
            results += [run[:length] for run, length in zip(found, lengths, strict=True)]
            tick(len(rows))
        return results

    def _simulate(self, params: np.ndarray, events: list[Placed]) -> Any:
        runs = self._runs
        forcings = [runs.forcing if x.period.forcing is None else x.period.forcing for x in events]
        if self._call is None:
            if dated := self._at_dates(events):
                return self._simulator.simulate(params, like=runs, forcing=dated)
            forcing = forcings if self._varied else events[0].period.forcing
            if not self._varied and forcing is not None and len(forcing) == len(runs.times):
                runs = replace_runs(runs, forcing=forcing)  # which the job may have built in
            return self._simulator.simulate(params, like=runs, forcing=forcing)
        forcing = None if forcings[0] is None else forcings[0].copy()
        if self.batched:
            return self._call(params, forcing)
        try:
            return [self._call(params[0], forcing)]
        except Exception as error:
            warn(f"The simulator failed at {params[0]}: {error!r}.")
            self.failure = error
            return np.full((1, len(events[0].period.times), *runs.outputs.shape[2:]), np.nan)

    def _at_dates(self, events: list[Placed]) -> Any:
        """The events' forcing with its dates, for a model that follows the calendar."""
        periods, runs = [event.period for event in events], self._runs
        if not all(each.forcing is not None and each.clock.is_dated for each in periods):
            return None
        from .._files import ForcingRecord, ForcingRecords  # which load pandas
        from .._simulators import runs_at_dates

        if not runs_at_dates(self._simulator):
            return None
        records = [ForcingRecord(each.edges, each.forcing, each.clock) for each in periods]
        return ForcingRecords(runs.forcing_names, runs.forcing_units, True, records)


def same_forcing(one: Placed, other: Placed) -> bool:
    """The same weather at another date is another forcing."""
    first, second = one.period, other.period
    starts = {each.clock.show(each.start) for each in (first, second) if each.clock.is_dated}
    return len(starts) < 2 and np.array_equal(first.forcing, second.forcing)


def forcing_varies(runs: Runs, events: Sequence[Placed]) -> bool:
    forcings = [runs.forcing if x.period.forcing is None else x.period.forcing for x in events]
    return not all(np.array_equal(each, forcings[0]) for each in forcings)  # pyright: ignore[reportArgumentType]


def _with_forcing(function: Any, runs: Runs, varied: bool) -> Callable[[Any, Any], Any]:
    """A function gets the forcing if it asks for it, or if it must and has room for it."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code may have none
        return function if varied else lambda params, _: function(params)

    def takes(count: int) -> bool:
        try:
            return bool(signature.bind(*range(count)))
        except TypeError:
            return False

    asked = signature.parameters.get("forcing")
    if runs.forcing_names and asked is not None and asked.kind != asked.POSITIONAL_ONLY:
        return lambda params, forcing: function(params, forcing=forcing)
    if takes(2):
        default = [*signature.parameters.values()][:2][-1].default
        if varied or not takes(1) or (runs.forcing_names and hasattr(default, "shape")):
            return function
    if varied:
        raise ValueError(
            "Events with their own forcing, and storm multipliers, need a simulator that takes "
            "the forcing: give a function of (params, forcing), or a Campaign."
        )
    return lambda params, _: function(params)


def as_outputs(
    given: Any, count: int, steps: int, runs: Runs, what: str
) -> Float[np.ndarray, "count N *p"]:
    def in_order(table: Any) -> Any:
        return by_name(runs.output_names, table, "output", "outputs", units=runs.output_units)

    if isinstance(given, list | tuple):
        given = [in_order(run) for run in given]
    elif runs.outputs.ndim == 3:
        given = in_order(given)
    outputs, shape = as_numbers(given, "outputs"), (count, steps, *runs.outputs.shape[2:])
    if outputs.ndim < 2 or np.atleast_3d(outputs).shape != (*shape, 1)[:3]:
        raise ValueError(
            f"{what} has shape {outputs.shape}; give {shape}: for each parameter set, the outputs "
            "at the end of each of the emulator's steps."
        )
    outputs[np.isinf(outputs).reshape(count, -1).any(axis=1)] = np.nan  # the run diverged
    return outputs.reshape(shape)


def joined(runs: Runs, requests: Sequence[Request], outputs: Sequence[np.ndarray]) -> Runs:
    """The design with these runs, each under its own forcing and as long as that is."""
    if not requests:
        return runs
    numbers = range(1, len(runs) + len(requests) + 1)
    names = [name for n in numbers if (name := f"{REFINED}{n}") not in runs.run_names]
    length, forcing = max(len(runs.times), *map(len, outputs)), runs.forcing

    def padded(rows: Any, **how: Any) -> np.ndarray:
        return np.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1), **how)

    given = [request.event.period.forcing for request in requests]
    if forcing is not None and not all(x is None or np.array_equal(x, forcing) for x in given):
        old = np.broadcast_to(forcing, (len(runs), *forcing.shape[-2:]))
        each = [*old, *(forcing if rows is None else rows for rows in given)]
        forcing = np.stack([padded(rows, mode="edge") for rows in each])
    return replace_runs(
        runs,
        params=np.vstack([runs.params, *(request.params for request in requests)]),
        outputs=np.stack([padded(x, constant_values=np.nan) for x in [*runs.outputs, *outputs]]),
        times=step_times(runs, length),
        forcing=forcing,
        run_names=[*runs.run_names, *names[: len(requests)]],
    )
