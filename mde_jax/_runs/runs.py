"""An ensemble of simulator runs, checked once at the door."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._base import as_bounds, as_names, as_numbers, check_ensemble_size, require_finite, warn
from .clock import Clock
from .levels import without_text
from .names import listed, match, match_all, unit_in
from .space import Space, kinds

REFINED = "refined"  # begins the name of a run that was added near a best fit


class Runs(eqx.Module):
    """Simulator runs on one time grid, in your own units.

    Each argument is also an attribute. `len(runs)` counts the runs, and a slice, a mask or a list
    of positions in brackets picks some.

    Args:
        params: `(n, d)`, a row for each run.
        outputs: `(n, N)` or `(n, N, p)`. NaN marks a missing value, and a run with no value is
            left out with a warning. Give runs of different lengths as a list, with the `times` of
            the longest. Their outputs are padded with NaN, and their forcing with its last row.
        times: `(N,)`, increasing.
        forcing: `(N, k)`, or `(n, N, k)` if it differs by run. Row `i` holds over the step that
            ends at `times[i]`.
        bounds: `(d, 2)`, or rows as for `design`. By default the range of `params`.
        scales: "linear", "log" or "integer", by name or for each parameter, where `bounds` does
            not say.
        levels: The texts of each category, given in the same way. `params` may hold these
            texts; the attribute `params` holds their positions.
        start: The time at which every run starts, by default one step before `times[0]`.
        param_names: The names of the parameters.
        output_names: The names of the outputs.
        forcing_names: The names of the columns of `forcing`.
        run_names: The names of the runs.
        time_unit: The unit of the times: "s", "min", "h" or "d".
        time_origin: The moment of time zero in ISO 8601, if the times stand for dates.
        calendar: The calendar of those dates as the CF conventions name it, such as "noleap".
        output_units: A unit for each output, by default what its name has in brackets.
        forcing_units: A unit for each column of `forcing`, with the same default.
        coordinates: `(p, 2)`, the x and y of each output for maps, and NaN where a place is
            unknown. A dict gives them by name. The attribute is None if no place is known.
        failed_params: `(m, d)`, sets for which the simulator failed. Those of the runs with no
            value join them. An emulator learns from them where runs fail.

    Example:
        >>> params = mde.design([(0.1, 0.4), (0.5, 1.5)], 8)
        >>> outputs = [simulator(row) for row in params]
        >>> ensemble = mde.Runs(params, outputs, np.arange(1, 31), forcing=rain)
        >>> ensemble[:3].outputs.shape
        (3, 30)
    """

    params: Float[np.ndarray, "n d"]
    outputs: Float[np.ndarray, "n N *p"]
    times: Float[np.ndarray, " N"]
    forcing: Float[np.ndarray, "*n N k"] | None
    bounds: Float[np.ndarray, "d 2"]
    coordinates: Float[np.ndarray, "_ 2"] | None
    failed_params: Float[np.ndarray, "m d"] | None
    start: float = eqx.field(static=True)
    param_names: tuple[str, ...] = eqx.field(static=True)
    scales: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    forcing_names: tuple[str, ...] = eqx.field(static=True)
    run_names: tuple[str, ...] = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    time_origin: str | None = eqx.field(static=True)
    calendar: str = eqx.field(static=True)
    output_units: tuple[str, ...] = eqx.field(static=True)
    forcing_units: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        params: Any,
        outputs: Any,
        times: Any,
        *,
        forcing: Any = None,
        bounds: Any = None,
        scales: Mapping[str, str] | Sequence[str] | None = None,
        levels: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
        start: float | None = None,
        param_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        forcing_names: Sequence[str] | None = None,
        run_names: Sequence[str] | None = None,
        time_unit: str | None = None,
        time_origin: str | None = None,
        calendar: str = "standard",
        output_units: Sequence[str] | None = None,
        forcing_units: Sequence[str] | None = None,
        coordinates: Any = None,
        failed_params: Any = None,
    ) -> None:
        _refuse_labelled(params=params, outputs=outputs, forcing=forcing, bounds=bounds)
        is_named = any(isinstance(name, str) for name in getattr(params, "columns", ()))
        if param_names is None and isinstance(bounds, Mapping) and not is_named:
            param_names = list(bounds)
        params, param_names = _named(params, param_names)
        forcing, forcing_names = _named(forcing, forcing_names)
        outputs, forcing = _padded(outputs, forcing)
        if len(shape := getattr(outputs, "shape", ())) in (2, 3):
            _check_shapes(np.shape(params), shape, np.shape(times))  # before any copy is made
        if len(shape := getattr(params, "shape", None) or np.array(params, object).shape) == 2:
            self.param_names = as_names(param_names, shape[1], "param_names", "param")
            bounds, self.scales, self.levels = kinds(bounds, self.param_names, scales, levels)
            params = without_text(params, self.param_names, self.levels, is_named)
        params, outputs = as_numbers(params, "params"), as_numbers(outputs, "outputs")
        times = as_numbers(times, "times")
        _check_shapes(params.shape, outputs.shape, times.shape)
        names = as_names(run_names, len(params), "run_names", "run")
        self.output_names = as_names(
            output_names, np.atleast_3d(outputs).shape[2], "output_names", "output"
        )
        require_finite(params, "params", ("run", names), ("parameter", self.param_names))
        self.times, self.start = times, _checked_start(times, start)
        forcing, self.forcing_names = _checked_forcing(forcing, forcing_names, names, times)
        kept = _usable(outputs, names, times)
        self.failed_params = _failed(failed_params, np.delete(params, kept, axis=0))
        self.params, self.outputs = params[kept], outputs[kept]
        self.forcing = forcing[kept] if forcing is not None and forcing.ndim == 3 else forcing
        self.run_names = tuple(names[index] for index in kept)
        if bounds is None:
            spans = zip(params.min(axis=0), params.max(axis=0), self.levels, strict=True)
            bounds = [(0, len(texts) - 1) if texts else (low, high) for low, high, texts in spans]
        self.bounds = as_bounds(bounds, self.param_names)
        Space.of(self).require_values(params, names)
        self.time_unit, self.time_origin = time_unit, time_origin
        self.calendar = Clock(calendar=calendar).calendar
        self.output_units = _units(output_units, self.output_names, "output_units")
        self.forcing_units = _units(forcing_units, self.forcing_names, "forcing_units")
        self.coordinates = _checked_coordinates(coordinates, self.output_names)

    @property
    def clock(self) -> Clock:
        """The `unit`, `origin` and `calendar` of `times` and `start`."""
        return Clock(self.time_unit, self.time_origin, self.calendar)

    def __len__(self) -> int:
        return len(self.run_names)

    def __getitem__(self, index: Any) -> "Runs":
        """The runs picked by a slice, a mask or a list of positions."""
        rows = np.atleast_1d(np.arange(len(self))[index])
        by_run = self.forcing is not None and self.forcing.ndim == 3
        return replace_runs(
            self,
            params=self.params[rows],
            outputs=self.outputs[rows],
            forcing=np.asarray(self.forcing)[rows] if by_run else self.forcing,
            run_names=[self.run_names[row] for row in rows],
        )


def replace_runs(runs: Runs, **changes: Any) -> Runs:
    """`runs` with some arguments changed, or with another `clock`, checked anew."""
    arguments = {name: getattr(runs, name) for name in Runs.__dataclass_fields__}
    if (clock := changes.pop("clock", None)) is not None:
        arguments |= clock_arguments(clock)
    for what in ("output", "forcing"):
        if f"{what}_names" in changes:  # units follow their names
            known = dict(zip(arguments[f"{what}_names"], arguments[f"{what}_units"], strict=True))
            names = changes[f"{what}_names"]
            arguments[f"{what}_units"] = names and [known.get(name, "") for name in names]
    if runs.coordinates is not None and changes.get("output_names") is not None:
        places = dict(zip(runs.output_names, runs.coordinates, strict=True))
        arguments["coordinates"] = {x: places[x] for x in changes["output_names"] if x in places}
    return Runs(**arguments | changes)


def clock_arguments(clock: Clock) -> dict[str, Any]:
    """The keywords that give `Runs` this clock."""
    return {"time_unit": clock.unit, "time_origin": clock.origin, "calendar": clock.calendar}


def run_lengths(runs: Runs) -> Int[np.ndarray, " n"]:
    """Each run's steps up to its last value. What follows is padding."""
    known = np.asarray(~np.isnan(np.atleast_3d(runs.outputs)).all(axis=2))
    return known.shape[1] - np.argmax(known[:, ::-1], axis=1)


def _units(units: Sequence[str] | None, names: tuple[str, ...], argument: str) -> tuple[str, ...]:
    units = [units] if isinstance(units, str) else units
    if units is None or not len(units) or not names:
        units = [""] * len(names)
    if len(units) != len(names):
        raise ValueError(f"`{argument}` has {len(units)} units; give {len(names)}.")
    return tuple(str(unit or unit_in(name)) for unit, name in zip(units, names, strict=True))


def _checked_coordinates(given: Any, names: tuple[str, ...]) -> Float[np.ndarray, "p 2"] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        places = match_all(list(map(str, given)), names, "output", "For `coordinates`, Runs")
        by_place = dict(zip(places, given.values(), strict=True))
        given = [by_place.get(place, (np.nan, np.nan)) for place in range(len(names))]
    elif hasattr(given, "iloc") and all(isinstance(label, str) for label in given.index):
        return _checked_coordinates(dict(zip(given.index, given.values, strict=True)), names)
    coordinates = as_numbers(given, "coordinates")
    if coordinates.shape != (len(names), 2):
        raise ValueError(
            f"`coordinates` has shape {coordinates.shape}; give ({len(names)}, 2), the x and y of "
            "each output."
        )
    is_known = np.isfinite(coordinates).all(axis=1)
    for row in np.flatnonzero(~is_known & ~np.isnan(coordinates).all(axis=1))[:1]:
        raise ValueError(
            f"`coordinates` of {names[row]!r} are {coordinates[row].tolist()}. Give two finite "
            "numbers, or NaN twice if its place is unknown."
        )
    return coordinates if is_known.any() else None


def _named(table: Any, names: Sequence[str] | None) -> tuple[Any, Sequence[str] | None]:
    """A DataFrame brings its names, or is put in the order of the same names given."""
    found = list(getattr(table, "columns", ()))
    if not found or not all(isinstance(name, str) for name in found):
        return table, names
    if names is None:
        return table, found
    places = match([names] if isinstance(names, str) else list(map(str, names)), found)
    return (
        table if None in places else np.take(np.asarray(table), np.array(places), axis=1)
    ), names


def _padded(outputs: Any, forcing: Any) -> tuple[Any, Any]:
    """Lists of runs that differ in length, as arrays as long as the longest."""

    def lengths(runs: Any) -> list[int]:
        is_list = isinstance(runs, list | tuple) and all(hasattr(run, "__len__") for run in runs)
        return [len(run) for run in runs] if is_list else []

    def pad(run: np.ndarray, **how: Any) -> np.ndarray:
        return np.pad(run, [(0, max(own) - len(run))] + [(0, 0)] * (run.ndim - 1), **how)

    own, forced = lengths(outputs), lengths(forcing)
    if len(set(own)) < 2:
        return outputs, forcing
    check_ensemble_size(len(own), max(own))
    outputs = [pad(as_numbers(run, "outputs"), constant_values=np.nan) for run in outputs]
    if len(set(forced)) > 1:
        if forced != own or 0 in forced:
            raise ValueError(
                f"The runs' `outputs` have {own!s:.80} steps, but their `forcing` has "
                f"{forced!s:.80}. Give each run a row of forcing for each of its steps."
            )
        names = None
        tables = []
        for table in forcing:
            table, names = _named(table, names)
            tables.append(pad(as_numbers(table, "forcing").reshape(len(table), -1), mode="edge"))
        forcing = tables
    return outputs, forcing


def _refuse_labelled(**arguments: Any) -> None:
    """Two tables may list the same names in different orders, which positions would hide."""
    labelled = [
        name
        for name, value in arguments.items()
        if hasattr(value, "columns") or hasattr(value, "dims")
    ]
    if "params" in labelled and {"outputs", "bounds"} & set(labelled):
        raise ValueError(
            f"{' and '.join(labelled)} carry names, but Runs goes by position. "
            "Pass them to read_runs, which matches by name, or pass plain arrays."
        )


def _check_shapes(
    params: tuple[int, ...], outputs: tuple[int, ...], times: tuple[int, ...]
) -> None:
    if len(params) != 2 or 0 in params:
        raise ValueError(f"`params` has shape {params}; give (runs, parameters).")
    if len(times) != 1 or 0 in times:
        raise ValueError(f"`times` has shape {times}; give (steps,).")
    expected = (params[0], times[0])
    if len(outputs) not in (2, 3) or outputs[:2] != expected or 0 in outputs:
        hint = ""
        if outputs[:2] == expected[::-1]:
            hint = " Transpose `outputs`."
        elif outputs[:2] == (params[1], times[0]):
            hint = " Transpose `params`."
        raise ValueError(
            f"`outputs` has shape {outputs}, but `params` has {params[0]} runs and `times` has "
            f"{times[0]} steps; give {expected}, or that with a last axis of outputs.{hint}"
        )
    check_ensemble_size(*expected, outputs[2] if len(outputs) == 3 else 1, params[1])


def _checked_start(times: Float[np.ndarray, " N"], start: float | None) -> float:
    require_finite(times, "times", ("index", range(len(times))))
    for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ValueError(
            f"`times` must increase, but times[{index + 1}] = {times[index + 1]:g} follows "
            f"{times[index]:g}. Sort the steps and drop repeats."
        )
    if start is None:
        if len(times) == 1:
            raise ValueError("With one time only, `start` has no default; give it.")
        return float(2 * times[0] - times[1])
    if not (np.isfinite(start) and start < times[0]):
        raise ValueError(
            f"`start` is {start}, which is not before times[0] = {times[0]:g}. "
            "Drop the initial state from `times` and `outputs`, or give an earlier `start`."
        )
    return float(start)


def _checked_forcing(
    forcing: Any,
    names: Sequence[str] | None,
    run_names: tuple[str, ...],
    times: Float[np.ndarray, " N"],
) -> tuple[Float[np.ndarray, "*n N k"] | None, tuple[str, ...]]:
    if forcing is None:
        return None, ()
    forcing = as_numbers(forcing, "forcing")
    runs, steps = len(run_names), len(times)
    if forcing.shape == (steps,):
        forcing = forcing[:, None]
    if forcing.shape[:-1] not in ((steps,), (runs, steps)) or 0 in forcing.shape:
        raise ValueError(
            f"`forcing` has shape {forcing.shape}; give ({steps}, k), a row per step, "
            f"or ({runs}, {steps}, k) if it differs by run."
        )
    names = as_names(names, forcing.shape[-1], "forcing_names", "forcing")
    axes = [("run", run_names), ("time", times.tolist()), ("column", names)]
    require_finite(forcing, "forcing", *axes[-forcing.ndim :])
    return forcing, names


def _failed(given: Any, empty: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "_ d"] | None:
    given = empty[:0] if given is None else as_numbers(given, "failed_params")
    if given.size and (given.shape[1:] != empty.shape[1:] or not np.isfinite(given).all()):
        raise ValueError(
            f"`failed_params` has shape {given.shape}; give (sets, {empty.shape[1]}), all finite."
        )
    failed = np.vstack([given.reshape(-1, empty.shape[1]), empty])
    return failed if len(failed) else None


def _usable(
    outputs: Float[np.ndarray, "n N *p"], names: tuple[str, ...], times: Float[np.ndarray, " N"]
) -> list[int]:
    for run, step, *_ in np.argwhere(np.isinf(outputs))[:1]:
        raise ValueError(
            f"`outputs` is infinite in run {names[run]!r} at time {times[step]:g}. "
            "Mark a missing value with NaN."
        )
    failed = np.isnan(outputs).reshape(len(names), -1).all(axis=1)
    if failed.all():
        raise ValueError("`outputs` is NaN throughout: every run failed. Check the simulator.")
    if failed.any():
        empty = listed([names[run] for run in np.flatnonzero(failed)])
        warn(f"Left out runs with no output at all: {empty}.")
    return np.flatnonzero(~failed).tolist()
