"""An FMU, with parameters, inputs and outputs by name."""

import json
import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._base import MAX_STEPS, Settings, require_at_most
from ..jobs.job import TIME_UNITS, Change, Inputs, Job, Labels, Launch, Source, Values, digest
from ..jobs.series import Forcing, Series
from ..processes import python_command
from .description import Description, Variable, read_description
from .order import Order
from .parameter_set import write_parameter_set
from .variables import FmuOutput, read_inputs, read_outputs, read_parameters, read_values, settable

KEYS = (
    *("parameters", "outputs", "forcing", "values", "time_unit", "start", "start_time"),
    *("interface", "step", "tolerance"),
)
_USUAL_STEPS = 500  # in a default experiment that names no step


@dataclass(frozen=True, kw_only=True)
class FmuJob(Job):
    model: Description
    interface: str
    variables: dict[str, Variable]  # empty if the table's names are the FMU's own
    values: list[tuple[Variable, float | str]]
    feeds: dict[str, Variable]
    outputs: dict[str, FmuOutput]
    times: list[float] | None
    seconds: float  # in the job's unit of time
    longest_step: float | None  # in seconds
    tolerance: float | None
    report_step: float | None = None  # a study's choice, in place of the forcing's steps

    def parameters(self, given: Sequence[str]) -> Sequence[str]:
        names = super().parameters(given)
        _require_distinct([*map(self._variable, names), *self._others()])
        return names

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        forcing, start = inputs.forcing, self.labels.start or 0.0
        # A forcing may count from another moment than the FMU's start.
        shift = start - forcing.edges[0] if forcing else 0.0
        times = self._report_times(forcing)
        order = Order(
            path=self.model.path,
            interface=self.interface,
            values=[(variable, variable.typed(x)) for variable, x in self._settings(inputs.values)],
            inputs=list(self.feeds.values()) if forcing else [],
            edges=(forcing.edges + shift) * self.seconds if forcing else np.zeros(0),
            rows=forcing.values if forcing else np.zeros((0, 0)),
            outputs={name: each.variable for name, each in self.outputs.items()},
            seconds=(times + shift) * self.seconds,
            times=times,
            longest_step=self.longest_step,
            tolerance=self.tolerance,
        )
        return Launch(python_command("fmu.child"), pickle.dumps(order))

    def read_output(self, work: Path) -> Series:
        series = super().read_output(work)
        scales, offsets = np.array([(x.scale, x.offset) for x in self.outputs.values()]).T
        values = series.values * scales + offsets
        return series._replace(values=values, time_unit=self.labels.time_unit)

    def reporting_every(self, seconds: int) -> "FmuJob":
        if self.times:
            return self
        step = seconds / self.seconds
        if seconds == 1:  # the least that a study asks for, however fast the model is
            step = min(step, self.labels.step or step)
        return replace(
            self,
            report_step=step,
            meaning=self.meaning | {"report step": digest(str(step))},
            labels=replace(self.labels, step=step),
        )

    def uncalibrated(self) -> dict[str, float]:
        variables = self.variables or {x.name: x for x in self.model.variables.values()}
        known = {name: x.start for name, x in variables.items() if x.is_settable and not x.items}
        return {name: start for name, start in known.items() if start is not None}

    def changes(self, values: Values) -> list[Change]:
        changes = []
        for name, value in values.items():
            variable = self._variable(name)
            if variable.start is not None:
                place = variable.name + f" ({variable.unit})" * bool(variable.unit)
                after = float(variable.typed(value))
                changes.append(Change(name, place, [variable.start], [after]))
        return changes

    def model_files(self) -> list[Path]:
        return [self.model.path]

    def model_target(self, target: Path) -> Path:
        return target if target.suffix or target.is_dir() else target.with_suffix(".ssv")

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        if target.is_dir() or not target.suffix:
            target = target / f"{self.model.path.stem}.ssv"
        if target.suffix.lower() != ".ssv":
            raise ValueError(
                f"An FMU's values are written as a parameter set; end {target} in .ssv."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        write_parameter_set(target, self.model.path.stem, self._settings(inputs.values))
        return [target]

    def _variable(self, name: str) -> Variable:
        return self.variables.get(name) or settable(self.model, name)

    def _others(self) -> list[Variable]:
        """What is set besides the parameters."""
        return [*self.feeds.values(), *(variable for variable, _ in self.values)]

    def _settings(self, values: Values) -> list[tuple[Variable, float | str]]:
        return [*self.values, *((self._variable(name), x) for name, x in values.items())]

    def _report_times(self, forcing: Forcing | None) -> Float[np.ndarray, " N"]:
        """On the job's clock, the start included."""
        start = float(forcing.edges[0]) if forcing else self.labels.start or 0.0
        if self.times:
            times = np.array([start, *(time for time in self.times if time > start)])
            if not forcing:
                return times
            end = forcing.edges[-1]
            times = np.append(times, _steps(times[-1], end, times[-1] - times[-2])[1:])
            times = times[times <= end + 1e-9 * (end - start)]
        elif forcing:
            step = self.report_step
            times = _steps(start, forcing.edges[-1], step) if step else forcing.edges
        elif self.model.stop is not None and self.labels.step:
            times = _steps(start, self.model.stop / self.seconds, self.labels.step)
        else:
            raise ValueError(
                f"{self.model.path.name} names no stop time. Give `times` in the job file, or a "
                "forcing."
            )
        if len(times) < 2:
            raise ValueError("The run would end before its first result. Give shorter `times`.")
        return times


def _steps(first: float, last: float, step: float) -> Float[np.ndarray, " N"]:
    count = max(math.floor((last - first) / step + 1e-6), 0)
    require_at_most(count, MAX_STEPS, "steps of the FMU", "Give `times` with a longer step.")
    return first + step * np.arange(count + 1)


def _require_distinct(variables: Sequence[Variable]) -> None:
    """Aliases have other names, and the same value reference."""
    seen = {}
    for variable in variables:
        if (key := (variable.type, variable.reference)) in seen:
            names = " and ".join(map(repr, dict.fromkeys([seen[key], variable.name])))
            raise ValueError(
                f"The job sets one variable of the FMU twice: {names}. Keep it in only one of "
                "`parameters`, `values` and `forcing`."
            )
        seen[key] = variable.name


def fmu_job(
    settings: Settings, sources: list[Source], copies: list[Source], times: list[float] | None
) -> FmuJob:
    from ..._runs import Clock

    name = settings.get("fmu", str)
    model = read_description(settings.existing("fmu", name))
    variables, ranges = read_parameters(settings, model)
    values, outputs = read_values(settings, model), read_outputs(settings, model)
    feeds = read_inputs(settings, model)
    if "forcing" not in settings.content:  # an input that is set otherwise is no forcing
        taken = [*variables.values(), *(variable for variable, _ in values)]
        feeds = {key: variable for key, variable in feeds.items() if variable not in taken}
    unit = settings.choice("time_unit", TIME_UNITS, "s")
    seconds = Clock(unit).seconds or 1.0
    start = settings.get("start_time", float, model.start / seconds)
    if times and times[-1] <= start:
        raise settings.error(f"`times` end before the FMU starts, at {start:g}. Set `start_time`.")
    step, tolerance = _positive(settings, "step"), _positive(settings, "tolerance")
    interface = settings.choice("interface", model.interfaces, model.interfaces[0])
    meaning = {
        "parameters": {key: each.name for key, each in variables.items()},
        "values": {variable.name: value for variable, value in values},
        "inputs": {key: each.name for key, each in feeds.items()},
        "outputs": [(key, each.variable.name, each.unit) for key, each in outputs.items()],
        "times": [times, unit, start],
        "solver": [interface, step, tolerance],
    }
    labels = Labels(
        time_unit=unit,
        time_origin=_origin(settings),
        start=start,
        step=times[-1] - [start, *times][-2] if times else _usual_step(model, seconds),
        output_units=tuple(each.unit for each in outputs.values()),
        forcing_names=tuple(feeds),
        forcing_units=tuple(each.unit for each in feeds.values()),
        ranges=ranges,
    )
    return FmuJob(
        meaning={key: digest(json.dumps(part, sort_keys=True)) for key, part in meaning.items()},
        sources=(*sources, Source.of(name, model.path)),
        copies=tuple(copies),
        needs=tuple(variables) or None,
        output_count=len(outputs),
        output_names=tuple(outputs),
        labels=labels,
        takes_forcing="wanted" if feeds else "never",
        model=model,
        interface=interface,
        variables=variables,
        values=values,
        feeds=feeds,
        outputs=outputs,
        times=times,
        seconds=seconds,
        longest_step=step and step * seconds,
        tolerance=tolerance,
    )


def _usual_step(model: Description, seconds: float) -> float | None:
    """Of the results, in units of that many seconds."""
    if model.stop is None:
        return model.step and model.step / seconds
    return (model.step or (model.stop - model.start) / _USUAL_STEPS) / seconds


def _positive(settings: Settings, key: str) -> float | None:
    value = settings.get(key, float, None)
    if value is not None and not 0 < value < math.inf:
        raise settings.error(f"`{key}` is {value:g}; give a number above 0.")
    return value


def _origin(settings: Settings) -> str | None:
    start = settings.content.get("start")
    if start is not None and not isinstance(start, date):
        raise settings.error(
            "`start` is the date of time 0, without quotes, like 2024-01-31T00:00:00. To begin "
            "at another time, set `start_time`."
        )
    return start and datetime.fromisoformat(start.isoformat()).isoformat()
