"""A program's job, with its inputs written and its outputs read as PEST does it."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base import Settings
from ..jobs.command_job import CommandJob, command_job, template_names
from ..jobs.job import Inputs, Job, Launch, Source, digest
from ..jobs.series import Series
from .instructions import Instructions
from .template import PestTemplate, fitted, is_template

if TYPE_CHECKING:
    from ..._files import Control

KEYS = ("pest", "instructions")


class _Rule(NamedTuple):
    """The model gets `factor` times the parameter `follows`, if there is one, plus `offset`."""

    follows: str | None
    factor: float
    offset: float


@dataclass(frozen=True, kw_only=True)
class PestJob(Job):
    program: CommandJob
    rules: dict[str, _Rule]  # by the names in the templates
    widths: dict[str, int]  # of each one's narrowest space, which sets its digits in all
    instructions: dict[str, Instructions]  # by the file that they read
    initial: dict[str, float]

    def parameters(self, given: Sequence[str]) -> Sequence[str]:
        return replace(self.program, needs=self.needs).parameters(given)

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        for name in self.instructions:
            (work / name).parent.mkdir(parents=True, exist_ok=True)
        return self.program.write_inputs(work, self._for_the_model(inputs))

    def read_output(self, work: Path) -> Series:
        if not self.instructions:
            return self.program.read_output(work)
        values, reasons = {}, []
        for name, instructions in self.instructions.items():
            if not (work / name).is_file():
                raise ValueError(f"wrote no {name}")
            found, reason = instructions.read((work / name).read_bytes(), name)
            values |= found
            reasons += [reason] if reason else []
        if not values:
            raise ValueError(reasons[0])
        series = self._series(values)
        # A file that ends early is a run at its cut-off, and is kept up to the first gap.
        known = ~np.isnan(series.values)
        is_whole = np.asarray((known | np.isnan(self.layout().values)).all(axis=1))
        if not (is_whole[0] and known.any(axis=0).all()):
            raise ValueError(reasons[0])
        times = series.times[np.logical_and.accumulate(is_whole)]
        # Where series have different times, each is continued to those of the others.
        pairs = zip(series.values.T, known.T, strict=True)
        columns = [np.interp(times, series.times[own], column[own]) for column, own in pairs]
        return series._replace(times=times, values=np.stack(columns, axis=1))

    def layout(self, *, quiet: bool = True) -> Series:
        """Of a whole run: 1 where there is an observation, and NaN elsewhere."""
        return self._series(dict.fromkeys(self._observations(), 1.0), quiet)

    def own_times(self) -> list[float] | None:
        """Known beforehand, so that it shows if every run ends early. A forcing has its own."""
        is_known = self.instructions and self.takes_forcing == "never"
        return self.layout().times.tolist() if is_known else None

    def uncalibrated(self) -> dict[str, float]:
        return self.initial

    def model_target(self, target: Path) -> Path | None:
        return self.program.model_target(target)

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        return self.program.write_model(self._for_the_model(inputs), target)

    def _observations(self) -> list[str]:
        return [name for each in self.instructions.values() for name in each.observations()]

    def _series(self, values: Mapping[str, float], quiet: bool = True) -> Series:
        from ..._files import Options, observation_table

        names, source = self._observations(), ", ".join(x.name for x in self.instructions.values())
        row = np.array([[values.get(name, np.nan) for name in names]])
        options = Options(**self.program.reading)
        return self.program.series_in(observation_table(source, names, row, options, quiet=quiet))

    def _for_the_model(self, inputs: Inputs) -> Inputs:
        """Under keys of their own, since a {{placeholder}} may take the same parameter as it is."""
        texts = {}
        for name, (follows, factor, offset) in self.rules.items():
            value = inputs.values[follows] if follows else 0.0
            value = value if isinstance(value, str) else factor * value + offset
            texts[PestTemplate.key(name)] = fitted(name, value, self.widths[name])
        return inputs._replace(values={**inputs.values, **texts})


def is_pest_job(settings: Settings) -> bool:
    return bool(settings.content.keys() & KEYS) or bool(_own_templates(settings))


def pest_job(settings: Settings, sources: list[Source], copies: list[Source]) -> PestJob:
    from ..._files import read_control

    name = settings.get("pest", str, None)
    control = None if name is None else read_control(settings.existing("pest", name))
    own = _own_templates(settings)
    inputs = _files(settings, control.templates if control else {}, own)
    outputs = _files(settings, control.instructions if control else {}, _instructions(settings))
    if "output" in settings.content:  # a table tells its times better than names do
        if "instructions" in settings.content:
            raise settings.error("give `output` or `instructions`, not both.")
        outputs = {}
    templates = {key: PestTemplate.from_bytes(x.name, x.read_bytes()) for key, x in inputs.items()}
    readers = {key: Instructions.from_bytes(x.name, x.read_bytes()) for key, x in outputs.items()}
    widths: dict[str, int] = {}
    for parameter, width in (space for each in templates.values() for space in each.spaces()):
        widths[parameter] = min(width, widths.get(parameter, width))
    rules = _rules(control, list(widths)) if control else {x: _Rule(x, 1.0, 0.0) for x in widths}

    plain = {key: file for key, file in template_names(settings).items() if key not in own}
    rest = {"output": next(iter(outputs))} if outputs else {}
    program = command_job(
        Settings(rest | settings.content | {"templates": plain}, settings.file), sources, copies
    )
    program = replace(
        program,
        # An old output must not pass for this run's.
        copies=tuple(x for x in program.copies if x.label not in (*inputs, *outputs)),
        templates={**program.templates, **templates},
        template_paths=(*program.template_paths, *(path.resolve() for path in inputs.values())),
    )
    free = [x for x in control.parameters.values() if x.is_adjustable] if control else []
    followed = [x.name for x in free] or [rule.follows for rule in rules.values() if rule.follows]
    meaning = {
        f"PEST file for {key}": digest(x.read_bytes()) for key, x in (inputs | outputs).items()
    }
    meaning["PEST parameters"] = digest(json.dumps(rules))
    common = {each.name: getattr(program, each.name) for each in fields(Job)}
    common["meaning"] = program.meaning | meaning
    common["needs"] = tuple(dict.fromkeys([*followed, *(program.needs or ())]))
    common["is_ordered"] = bool(control) and len(common["needs"]) == len(free)
    job = PestJob(
        **common,
        program=program,
        rules=rules,
        widths=widths,
        instructions=readers,
        initial={each.name: each.value for each in free},
    )
    if not readers:
        return job
    for twice in [name for name, count in Counter(job._observations()).items() if count > 1][:1]:
        raise settings.error(f"the instructions read {twice!r} twice. Rename one.")
    try:
        names = job.layout(quiet=False).names
    except ValueError as error:
        raise settings.error(str(error)) from None
    return replace(job, output_names=names, output_count=len(names))


def missing_command(settings: Settings) -> ValueError:
    from ..._files import read_control

    own = read_control(settings.existing("pest", settings.get("pest", str))).command
    return settings.error(
        "give `command`. A control file's own is never run unless the job file names it"
        + f"; that one is {json.dumps(own.split())}" * bool(own)
        + "."
    )


def _own_templates(settings: Settings) -> dict[str, Path]:
    """Those of `templates` that are PEST's."""
    paths = {key: settings.existing("templates", x) for key, x in template_names(settings).items()}
    return {key: path for key, path in paths.items() if is_template(path.read_bytes(), path.name)}


def _instructions(settings: Settings) -> dict[str, Path]:
    if "instructions" not in settings.content:
        return {}
    names = template_names(settings, "instructions")
    return {key: settings.existing("instructions", name) for key, name in names.items()}


def _files(settings: Settings, listed: dict[str, Path], own: dict[str, Path]) -> dict[str, Path]:
    """By the model's file. The job file's `own` take the place of the control file's."""
    files = {settings.inside("pest", name): path for name, path in listed.items()} | own
    for path in files.values():
        if not path.is_file():
            raise settings.error(f"the control file names {path}, but there is no such file.")
    return files


def _rules(control: "Control", names: list[str]) -> dict[str, _Rule]:
    if unknown := [name for name in names if name not in control.parameters]:
        raise ValueError(
            f"A template has {unknown[0]!r}, which {control.path} lacks. Add it there."
        )
    rules = {}
    for each in map(control.parameters.__getitem__, names):
        if each.transform == "fixed":
            rules[each.name] = _Rule(None, 0.0, each.scale * each.value + each.offset)
        elif each.transform == "tied":
            ratio = each.value / control.parameters[each.parent].value
            rules[each.name] = _Rule(each.parent, each.scale * ratio, each.offset)
        else:
            rules[each.name] = _Rule(each.name, each.scale, each.offset)
    followed = {rule.follows for rule in rules.values()}
    for name, each in control.parameters.items():
        if each.is_adjustable and name not in followed:
            raise ValueError(
                f"No template has {name!r} of {control.path}. Use it, or fix it there."
            )
    return rules
