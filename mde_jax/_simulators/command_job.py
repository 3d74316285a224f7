"""Any program, with templated input files."""

import json
import os
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from .job import Job, Launch, Source, digest
from .series import Series
from .settings import Settings, is_inner
from .template import Template

_READING = {"time_unit": str, "time_zone": str, "day_first": bool, "decimal": str, "missing": float}
KEYS = ("templates", "output", "columns", "start", *_READING)
_SCRIPTS = (".py", ".r", ".sh", ".jl", ".m", ".pl", ".js", ".jar")


@dataclass(frozen=True, kw_only=True)
class CommandJob(Job):
    program: str
    arguments: tuple[Template, ...]
    templates: dict[str, Template]
    output: str
    columns: tuple[str, ...]
    start: str | None
    reading: dict[str, Any]

    def write_inputs(self, work: Path, values: Mapping[str, float]) -> Launch:
        (work / self.output).parent.mkdir(parents=True, exist_ok=True)
        for target, template in self.templates.items():
            (work / target).parent.mkdir(parents=True, exist_ok=True)
            (work / target).write_bytes(template.fill_bytes(values))
        return Launch([self.program, *(argument.fill(values) for argument in self.arguments)])

    def read_output(self, work: Path) -> Series:
        from .tables import read_output

        if not (work / self.output).is_file():
            raise ValueError(f"wrote no {self.output}")
        return read_output(work / self.output, self.columns, self.start, self.reading)


def command_job(settings: Settings, sources: list[Source], copies: list[Source]) -> CommandJob:
    if not isinstance(settings.content["command"], list) or not settings.content["command"]:
        raise settings.error(
            "`command` must be a list, a word each, since no shell reads it: "
            '["./model", "input.txt"].'
        )
    name, *arguments = settings.get_list("command")
    output = settings.inside("output", settings.get("output", str))
    templates = _templates(settings)
    if output in templates:
        raise settings.error(f"{output!r} is both a template and the `output`; rename one.")
    program = _program(settings, name)
    if program == str(settings.locate(name)):
        sources = [*sources, Source.of(name, Path(program))]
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
    used = (name for template in (*words, *templates.values()) for name in template.parameters())
    meaning = {
        "command": digest(json.dumps([name, *arguments])),
        "output": digest(json.dumps([output, columns, start, reading])),
    }
    return CommandJob(
        meaning=meaning | {f"template {key}": digest(t.text) for key, t in templates.items()},
        sources=tuple(sources),
        # An old output must not pass for this run's.
        copies=tuple(copy for copy in copies if copy.label not in (output, *templates)),
        needs=tuple(dict.fromkeys(used)),
        is_ordered=False,
        output_count=len(columns) or 1,
        program=program,
        arguments=tuple(words),
        templates=templates,
        output=output,
        columns=tuple(columns),
        start=start,
        reading=reading,
    )


def _reading(settings: Settings) -> tuple[str | None, dict[str, Any]]:
    from .tables import check_reading

    given = {key: kind for key, kind in _READING.items() if key in settings.content}
    reading = {key: settings.get(key, kind) for key, kind in given.items()}
    try:
        check_reading(reading)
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


def _templates(settings: Settings) -> dict[str, Template]:
    if isinstance(settings.content.get("templates"), dict):
        table = settings.table("templates")
        if any(isinstance(value, dict) for value in table.content.values()):
            raise table.error('put quotes round a name with a dot: "input.txt" = "input.tpl".')
        names = {target: table.get(target, str) for target in table.content}
    else:
        names = {name: name for name in settings.get_list("templates")}
    return {
        settings.inside("templates", target): Template.from_bytes(
            name, settings.existing("templates", name).read_bytes()
        )
        for target, name in names.items()
    }


def _program(settings: Settings, name: str) -> str:
    path = settings.locate(name)
    if path.is_file():
        if not os.access(path, os.X_OK):
            raise settings.error(
                f"{path} is not executable. Run chmod +x on it, or name its interpreter first."
            )
        program = str(path)
    elif name == "python":
        program = sys.executable
    elif (found := shutil.which(name)) and Path(name).name == name:
        program = os.path.abspath(found)
    else:
        raise settings.error(
            f"the program {name!r} is neither beside the job file nor on the PATH. "
            "Give its path, and each argument as a word of its own."
        )
    return program
