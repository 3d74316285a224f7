"""Any program, with templated input files."""

import csv
import json
import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from ..._base import Settings, atomic_write, is_inner
from .job import Inputs, Job, Labels, Launch, Source, Values, digest
from .series import Forcing, Series
from .template import Fillable, Template, spell

_READING = {"time_unit": str, "time_zone": str, "day_first": bool, "decimal": str, "missing": float}
KEYS = ("templates", "output", "columns", "start", "forcing", *_READING)
_SCRIPTS = (".py", ".r", ".sh", ".jl", ".m", ".pl", ".js", ".jar")
_SEED = "seed"


@dataclass(frozen=True, kw_only=True)
class CommandJob(Job):
    program: str
    arguments: tuple[Template, ...]
    templates: Mapping[str, Fillable]
    template_paths: tuple[Path, ...]
    output: str
    columns: tuple[str, ...]
    reading: dict[str, Any]
    forcing_file: str | None

    def parameters(self, given: Sequence[str]) -> Sequence[str]:
        is_seeded = self.takes_seed and _SEED in map(str.lower, given)  # by the table itself
        return (*(self.needs or ()), *[_SEED] * is_seeded)

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        (work / self.output).parent.mkdir(parents=True, exist_ok=True)
        self._fill(work, inputs)
        if self.forcing_file and inputs.forcing:
            _write_forcing(work / self.forcing_file, inputs.forcing)
        words = [argument.fill(_with_seed(inputs)) for argument in self.arguments]
        # Windows hands a batch file's arguments to its shell, whatever the caller says.
        if self.program.lower().endswith((".bat", ".cmd")):
            for word, argument in zip(words, self.arguments, strict=True):
                if word != argument.text and re.search(r'[&|<>^%!"]', word):
                    raise ValueError(f"A batch file would run {word!r} as code. Use a template.")
        return Launch([self.program, *words])

    def model_target(self, target: Path) -> Path | None:
        return target if self.templates else None

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        if not self.templates:
            return super().write_model(inputs, target)
        for name in self.templates:
            if (target / name).resolve() in self.template_paths:
                raise ValueError(f"{target / name} is the job's template. Give another folder.")
        copies = [
            copy for copy in self.copies if (target / copy.label).resolve() != copy.path.resolve()
        ]
        for copy in copies:
            _write(target / copy.label, copy.path.read_bytes())
            shutil.copymode(copy.path, target / copy.label)
        return [*self._fill(target, inputs), *(target / copy.label for copy in copies)]

    def read_output(self, work: Path) -> Series:
        if not (path := work / self.output).is_file():
            raise ValueError(f"wrote no {self.output}")
        return self.series_in(path)

    def series_in(self, source: Any) -> Series:
        """From a file, or from a table that is read already."""
        from ..._files import Options, read_run_output

        origin, options = self.labels.time_origin, Options(**self.reading)
        record = read_run_output(source, self.columns or None, time_origin=origin, options=options)
        if record.is_dated and origin is None:  # every run must count from the same moment
            raise ValueError(
                f"wrote dates in {getattr(source, 'source', source)}. In the job file, set "
                "`start` to the date of time 0, and `time_unit`"
            )
        unit, units = record.clock.unit, tuple(record.units)
        return Series(record.times, record.values, record.names, unit, origin, units)

    def _fill(self, folder: Path, inputs: Inputs) -> list[Path]:
        for name, template in self.templates.items():
            _write(folder / name, template.fill_bytes(_with_seed(inputs)))
        return [folder / name for name in self.templates]


def _with_seed(inputs: Inputs) -> Values:
    return {_SEED: inputs.seed or 1, **inputs.values}


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)


def _write_forcing(path: Path, forcing: Forcing) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = zip(forcing.edges.tolist(), forcing.values.tolist(), strict=False)
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["time", *forcing.names])
        table.writerows([f"{time:.15g}", *map(spell, values)] for time, values in rows)


def command_job(settings: Settings, sources: list[Source], copies: list[Source]) -> CommandJob:
    if not isinstance(settings.content["command"], list) or not settings.content["command"]:
        raise settings.error(
            "`command` must be a list, a word each, since no shell reads it: "
            '["./model", "input.txt"].'
        )
    name, *arguments = settings.get_list("command")
    output = settings.inside("output", settings.get("output", str))
    sources_of = template_names(settings)
    paths = {target: settings.existing("templates", each) for target, each in sources_of.items()}
    templates = {
        target: Template.from_bytes(sources_of[target], path.read_bytes())
        for target, path in paths.items()
    }
    forcing = settings.get("forcing", str, None)
    forcing = forcing and settings.inside("forcing", forcing)
    if output in (*templates, forcing) or forcing in templates:
        raise settings.error("`output`, `forcing` and the templates need a name each; rename one.")
    if beside := _program_beside(settings, name):
        sources = [*sources, Source.of(name, beside)]
    program = str(beside) if beside else _installed_program(settings, name)
    words = []
    for argument in arguments:
        path = settings.locate(argument) if argument and argument[0] != "~" else None
        if path is not None and os.path.isfile(path):
            if is_inner(argument):
                # Copied, in case the program writes to it.
                copies = [*copies, Source.of(settings.inside("command", argument), path)]
            elif path.suffix.lower() in _SCRIPTS:
                sources, argument = [*sources, Source.of(argument, path)], str(path)
        words.append(Template(f"{settings.file}, `command`", argument))
    columns = settings.get_list("columns")
    start, reading = _reading(settings)
    used = [name for template in (*words, *templates.values()) for name in template.parameters()]
    meaning = {
        "command": digest(json.dumps([name, *arguments])),
        "output": digest(json.dumps([output, columns, start, reading])),
    }
    if forcing:
        meaning["forcing"] = digest(forcing)
    is_supplied = any(copy.label == forcing for copy in copies)
    return CommandJob(
        meaning=meaning | {f"template {key}": digest(t.text) for key, t in templates.items()},
        sources=tuple(sources),
        # An old output must not pass for this run's.
        copies=tuple(copy for copy in copies if copy.label not in (output, *templates)),
        needs=tuple(name for name in dict.fromkeys(used) if name != _SEED),
        takes_seed=_SEED in used,
        takes_forcing="never" if not forcing else "wanted" if is_supplied else "needed",
        labels=Labels(time_unit=reading.get("time_unit"), time_origin=start),
        is_ordered=False,
        output_count=len(columns) or 1,
        output_names=tuple(columns) or None,
        program=program,
        arguments=tuple(words),
        templates=templates,
        output=output,
        columns=tuple(columns),
        template_paths=tuple(path.resolve() for path in paths.values()),
        reading=reading,
        forcing_file=forcing,
    )


def _reading(settings: Settings) -> tuple[str | None, dict[str, Any]]:
    from ..._files import Options

    given = {key: kind for key, kind in _READING.items() if key in settings.content}
    reading = {key: settings.get(key, kind) for key, kind in given.items()}
    try:
        Options(**reading)
    except ValueError as error:
        raise settings.error(str(error)) from None
    start = settings.content.get("start")
    if start is None:
        return None, reading
    if not isinstance(start, date) or "time_unit" not in reading:
        raise settings.error(
            "write `start` as a date without quotes, like 2024-01-31T00:00:00, "
            "and give `time_unit` with it."
        )
    return datetime.fromisoformat(start.isoformat()).isoformat(), reading


def template_names(settings: Settings, key: str = "templates") -> dict[str, str]:
    """Each template's file, by the name that a run sees."""
    if isinstance(settings.content.get(key), dict):
        table = settings.table(key)
        if any(isinstance(value, dict) for value in table.content.values()):
            raise table.error('put quotes round a name with a dot: "input.txt" = "input.tpl".')
        names = {target: table.get(target, str) for target in table.content}
    else:
        names = {name: name for name in settings.get_list(key)}
    return {settings.inside(key, target): name for target, name in names.items()}


def _program_beside(settings: Settings, name: str) -> Path | None:
    """On Windows `./model` is model.exe, also beside a Linux build called model."""
    endings = [""]
    if sys.platform == "win32":
        known = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";")
        endings = [""] if Path(name).suffix.lower() in filter(None, known) else [*known, ""]
    for path in (settings.locate(name + ending) for ending in endings):
        if path.is_file():
            if not os.access(path, os.X_OK):
                raise settings.error(
                    f"{path} is not executable. Run chmod +x on it, or name its interpreter first."
                )
            return path
    return None


def _installed_program(settings: Settings, name: str) -> str:
    if name == "python":
        return sys.executable
    if Path(name).name == name and (found := shutil.which(name)):
        return os.path.abspath(found)
    raise settings.error(
        f"the program {name!r} is neither beside the job file nor on the PATH. "
        "Give its path, and each argument as a word of its own."
    )
