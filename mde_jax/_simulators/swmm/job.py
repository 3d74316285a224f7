"""A SWMM model, with parameters named by section and column."""

import json
import math
import os
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from ..._base import Settings, import_extra, warn
from ..jobs.job import TIME_UNITS, Change, Inputs, Job, Labels, Launch, Source, Values, digest
from ..jobs.series import Forcing, Series
from ..processes import python_command
from . import dates
from .feeds import Feed, declared_feeds, fed, used_rain
from .model import Edits, Model, replace_cells
from .outputs import Output, read_outputs
from .parameters import Parameter, changed_cells, read_parameters
from .placing import engine_encoding, place_for_run, write_copy, write_for_run
from .rain import read_rain, swmm_rain

KEYS = ("parameters", "outputs", "forcing", "time_unit", "probe")
_WANTED = "mde-jax-outputs.json"
_REPORT_KEYWORD = {"node": "NODES", "link": "LINKS", "subcatchment": "SUBCATCHMENTS"}


@dataclass(frozen=True, kw_only=True)
class SwmmJob(Job):
    model: Model
    cells: dict[str, Parameter]
    outputs: list[Output]
    feeds: dict[str, Feed]
    seconds: float  # in the job's unit of time, for workers, which load no `Clock`
    report_seconds: int | None = None  # in place of the model's own reporting times

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        edits = Edits(place_for_run(self.model, work), []).then(self._as_run(inputs))
        lines = replace_cells(self.model.lines, edits.cells)
        write_for_run(self.model, [*lines, *edits.lines], work)
        wanted = [
            (each.name, each.kind, self._as_reported(each.element), each.code, each.factor)
            for each in self.outputs
        ]
        # The engine takes the fewer of this and the model's THREADS.
        allowed = os.environ.get("OMP_NUM_THREADS", "")
        threads = min(inputs.threads, int(allowed) or 1) if allowed.isdigit() else inputs.threads
        (work / _WANTED).write_text(json.dumps(wanted))  # too long for a command line
        command = python_command("swmm.child", json.dumps({"wanted": _WANTED}))
        return Launch(command, environment={"OMP_NUM_THREADS": str(threads)})

    def _as_run(self, inputs: Inputs) -> Edits:
        model, forcing = self.model, inputs.forcing
        edits, start = Edits(changed_cells(self.cells, inputs.values), []), model.moment("START")
        step = self.report_seconds * dates.SECOND if self.report_seconds else model.report_step
        if forcing:
            forcing = forcing._replace(edges=forcing.edges * self.seconds)
            if forcing.is_moved:
                start = _wall_time(str(forcing.origin))
            end = dates.last_report(start, round(forcing.edges[-1]), step)
            if forcing.is_moved:
                edits = edits.then(dates.started_at(model, start, end))
            edits = edits.then(fed(model, self.feeds, forcing))
            edits.lines.extend(["[OPTIONS]", *dates.moment_lines("END", end)])
        if self.report_seconds:
            edits.lines.extend(["[OPTIONS]", f"REPORT_STEP {dates.elapsed(self.report_seconds)}"])
            edits.lines.extend(dates.moment_lines("REPORT_START", start))
        # SWMM saves only the elements that are listed, and a later list overrides ALL and NONE.
        elements = [each for each in self.outputs if each.element]
        report = [f'{_REPORT_KEYWORD[each.kind]} "{each.element}"' for each in elements]
        return edits.then(Edits({}, ["[REPORT]", *dict.fromkeys(report)]))

    def read_output(self, work: Path) -> Series:
        from ..._runs import Clock

        series, unit = super().read_output(work), self.labels.time_unit
        times = Clock(unit).convert(series.times, Clock(series.time_unit))
        return series._replace(times=times, time_unit=unit)

    def own_forcing(self) -> Forcing | None:
        from ..._runs import Clock

        if not self.feeds or any(feed.kind != "gauge" for feed in self.feeds.values()):
            return None
        rain = read_rain(self.model, self.feeds)
        return rain._replace(edges=Clock(self.labels.time_unit).convert(rain.edges, Clock("s")))

    def own_length(self) -> float:
        return (self.model.moment("END") - self.model.moment("START")).total_seconds()

    def reporting_every(self, seconds: int) -> "SwmmJob":
        model = self.model
        routing = model.option("ROUTING_STEP", "20")
        least = model.duration(routing).total_seconds() if ":" in routing else float(routing)
        seconds *= math.ceil(least / seconds)  # the engine refuses to report more often
        is_late = model.option("REPORT_START_DATE", "") and (
            model.moment("REPORT_START") > model.moment("START")
        )
        if seconds == model.report_step.total_seconds() and not is_late:
            return self
        return replace(
            self,
            report_seconds=seconds,
            meaning=self.meaning | {"report step": digest(str(seconds))},
            labels=replace(self.labels, step=seconds / self.seconds),
        )

    def check_period(self, start: str, end: str) -> None:
        given = {name.upper() for feed in self.feeds.values() for name in feed.elements}
        for node, series in dates.series_outside(self.model, _wall_time(start), _wall_time(end)):
            if node.upper() not in given:
                warn(
                    f"The series {series!r} at {node!r} has no date between {start} and {end}, "
                    "where the model is run. Extend it, or feed the node under [forcing]."
                )

    def uncalibrated(self) -> dict[str, float]:
        values = {name: each.uncalibrated for name, each in self.cells.items()}
        return {name: value for name, value in values.items() if value is not None}

    def changes(self, values: Values) -> list[Change]:
        texts, changes = changed_cells(self.cells, values), []
        for name, each in self.cells.items():
            before = [float(cell.text) for cell in each.cells]
            after = [float(texts.get(cell, cell.text)) for cell in each.cells]
            changes.append(Change(name, each.place, before, after))
        return changes

    def model_files(self) -> list[Path]:
        return [self.model.path]

    def model_target(self, target: Path) -> Path:
        return target if target.suffix or target.is_dir() else target.with_suffix(".inp")

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        return [self._write(Edits(changed_cells(self.cells, inputs.values), []), target)]

    def write_run(self, inputs: Inputs, target: Path) -> list[Path]:
        return [self._write(self._as_run(inputs), target.with_name(f"{target.name}.inp"))]

    def _write(self, edits: Edits, target: Path) -> Path:
        if target.is_dir() or not target.suffix:
            target = target / self.model.path.name
        if target.resolve() == self.model.path.resolve():
            raise ValueError(f"{target} is the job's own model. Give another name or folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        write_copy(self.model, edits, target)
        return target

    def _as_reported(self, name: str) -> str:
        """The toolkit takes the bytes of a name for UTF-8."""
        written = name.encode(engine_encoding(self.model), "surrogateescape")
        return written.decode("utf-8", "surrogateescape")


def rain_for(job: Job, path: Path) -> tuple[Forcing, list[str]]:
    """The rain of the SWMM model at `path`, with times in seconds, and its units."""
    return swmm_rain(path, job.feeds if isinstance(job, SwmmJob) else None)


def _wall_time(date: str) -> datetime:
    """The engine knows no time zone."""
    return datetime.fromisoformat(date).replace(tzinfo=None, microsecond=0)


def swmm_job(settings: Settings, sources: list[Source], copies: list[Source]) -> SwmmJob:
    from ..._runs import Clock

    import_extra("swmm.toolkit.solver", "swmm")
    name = settings.get("swmm", str)
    model = Model(settings.existing("swmm", name), name)
    parameters = read_parameters(settings, model)
    outputs, coordinates = read_outputs(settings, model)
    clock = Clock(settings.choice("time_unit", TIME_UNITS, "min"))
    is_forced = "forcing" in settings.content
    feeds = declared_feeds(settings, model) if is_forced else used_rain(model)
    linked = {cell.text: model.linked(cell) for cell, is_read in model.files() if is_read}
    meaning = {
        f"model {name}": model.meaning(),
        "outputs": json.dumps([[output[:5] for output in outputs], clock.unit]),
        "forcing": json.dumps([(name, *feed.meaning) for name, feed in feeds.items()]),
    } | {
        f"parameter {key}": json.dumps([model.places(each.cells), each.multiplies, each.cap])
        for key, each in parameters.items()
    }
    labels = Labels(
        time_unit=clock.unit,
        time_origin=model.moment("START").isoformat(),
        start=0.0,
        step=float(clock.convert(model.report_step.total_seconds(), Clock("s"))),
        output_units=tuple(output.unit or "" for output in outputs),
        coordinates=coordinates,
        forcing_names=tuple(feeds),
        forcing_units=tuple(feed.unit or "" for feed in feeds.values()),
        ranges={name: each.range for name, each in parameters.items() if each.range},
        calendar=dates.calendar_of(model),
    )
    return SwmmJob(
        meaning={label: digest(text) for label, text in meaning.items()},
        sources=(*sources, *(Source.of(label, path) for label, path in linked.items())),
        copies=tuple(copies),
        needs=tuple(parameters),
        output_count=len(outputs),
        output_names=tuple(output.name for output in outputs),
        labels=labels,
        takes_forcing="wanted" if is_forced else "able" if feeds else "never",
        probe=settings.get("probe", bool, None),
        model=model,
        cells=parameters,
        outputs=outputs,
        feeds=feeds,
        seconds=clock.seconds or 1.0,
    )
