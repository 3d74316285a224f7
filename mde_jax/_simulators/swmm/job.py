"""A SWMM model, with parameters named by section and column."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from ..._base import import_extra
from ..job import Inputs, Job, Labels, Launch, Source, digest
from ..processes import python_command
from ..series import Forcing, Series
from ..settings import TIME_UNITS, Settings
from .model import Model, replace_cells
from .outputs import Output, read_output
from .parameters import Parameter, changed_cells, read_parameters
from .placing import engine_encoding, place_for_run, write_copy, write_for_run
from .rain import Rain, declared_rain, rain_edits, read_rain, report_step, used_rain

KEYS = ("parameters", "outputs", "forcing", "time_unit", "probe")
_REPORT_KEYWORD = {"node": "NODES", "link": "LINKS", "subcatchment": "SUBCATCHMENTS"}


@dataclass(frozen=True, kw_only=True)
class SwmmJob(Job):
    model: Model
    cells: dict[str, Parameter]
    outputs: list[Output]
    rain: dict[str, Rain]
    seconds: float  # in the job's unit of time, for workers, which load no `Clock`

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        changes, added = changed_cells(self.cells, inputs.values), []
        if forcing := inputs.forcing:
            forcing = forcing._replace(edges=forcing.edges * self.seconds)
            gauges, added = rain_edits(self.model, self.rain, forcing)
            changes |= gauges
        lines = replace_cells(place_for_run(self.model, work), changes)
        # SWMM saves only the elements that are listed, and a later list overrides ALL and NONE.
        elements = [each for each in self.outputs if each.element]
        report = [f'{_REPORT_KEYWORD[each.kind]} "{each.element}"' for each in elements]
        write_for_run(self.model, [*lines, *added, "[REPORT]", *report], work)
        wanted = [
            (each.name, each.kind, self._as_reported(each.element), each.code, each.factor)
            for each in self.outputs
        ]
        # The engine takes the fewer of this and the model's THREADS.
        allowed = os.environ.get("OMP_NUM_THREADS", "")
        threads = min(inputs.threads, int(allowed) or 1) if allowed.isdigit() else inputs.threads
        command = python_command("swmm.child", json.dumps({"outputs": wanted}))
        return Launch(command, environment={"OMP_NUM_THREADS": str(threads)})

    def read_output(self, work: Path) -> Series:
        from ..._runs import Clock

        series, unit = super().read_output(work), self.labels.time_unit
        times = Clock(unit).convert(series.times, Clock(series.time_unit))
        return series._replace(times=times, time_unit=unit)

    def own_forcing(self) -> Forcing | None:
        from ..._runs import Clock

        if not self.rain:
            return None
        rain = read_rain(self.model, self.rain)
        return rain._replace(edges=Clock(self.labels.time_unit).convert(rain.edges, Clock("s")))

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        if target.is_dir() or not target.suffix:
            target = target / self.model.path.name
        if target.resolve() == self.model.path.resolve():
            raise ValueError(f"{target} is the job's own model. Give another name or folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        write_copy(self.model, changed_cells(self.cells, inputs.values), target)
        return [target]

    def _as_reported(self, name: str) -> str:
        """The toolkit takes the bytes of a name for UTF-8."""
        written = name.encode(engine_encoding(self.model), "surrogateescape")
        return written.decode("utf-8", "surrogateescape")


def swmm_job(settings: Settings, sources: list[Source], copies: list[Source]) -> SwmmJob:
    from ..._runs import Clock

    import_extra("swmm.toolkit.solver", "swmm")
    name = settings.get("swmm", str)
    model = Model(settings.existing("swmm", name), name)
    parameters = read_parameters(settings, model)
    outputs = [read_output(name, table, model) for name, table in settings.tables("outputs")]
    clock = Clock(settings.choice("time_unit", TIME_UNITS, "min"))
    is_forced = "forcing" in settings.content
    rain = declared_rain(settings, model) if is_forced else used_rain(model)
    linked = {cell.text: model.linked(cell) for cell, is_read in model.files() if is_read}
    meaning = {
        f"model {name}": model.meaning(),
        "outputs": json.dumps([[output[:5] for output in outputs], clock.unit]),
        "forcing": json.dumps([(name, *column[:2]) for name, column in rain.items()]),
    } | {
        f"parameter {key}": json.dumps([model.places(each.cells), each.multiplies, each.cap])
        for key, each in parameters.items()
    }
    labels = Labels(
        time_unit=clock.unit,
        time_origin=model.moment("START").isoformat(),
        start=0.0,
        step=float(clock.convert(report_step(model).total_seconds(), Clock("s"))),
        output_units=tuple(output.unit or "" for output in outputs),
        forcing_names=tuple(rain),
        forcing_units=tuple(column.unit or "" for column in rain.values()),
        ranges={name: each.range for name, each in parameters.items() if each.range},
    )
    return SwmmJob(
        meaning={label: digest(text) for label, text in meaning.items()},
        sources=(*sources, *(Source.of(label, path) for label, path in linked.items())),
        copies=tuple(copies),
        needs=tuple(parameters),
        output_count=len(outputs),
        labels=labels,
        takes_forcing="wanted" if is_forced else "able" if rain else "never",
        probe=settings.get("probe", bool, None),
        model=model,
        cells=parameters,
        outputs=outputs,
        rain=rain,
        seconds=clock.seconds or 1.0,
    )
