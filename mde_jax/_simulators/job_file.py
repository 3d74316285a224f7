"""The TOML file that describes a job."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import MAX_STEPS, Settings, as_numbers, require_at_most
from .._files import read_toml
from .._runs import match
from .fmu import job as _fmu_job
from .folder import Manifest
from .jobs import command_job as _command_job
from .jobs import function_job as _function_job
from .jobs.job import Inputs, Job, Source, Values
from .parameters import read_table, values_for
from .pest import job as _pest_job
from .swmm import job as _swmm_job

_KEYS = {
    "command": (*_command_job.KEYS, *_pest_job.KEYS),
    "function": _function_job.KEYS,
    "swmm": _swmm_job.KEYS,
    "fmu": _fmu_job.KEYS,
}
_COMMON = ("timeout", "times", "files", "depends", "levels")


class JobFile(NamedTuple):
    job: Job
    times: list[float] | None
    timeout: float | None
    levels: dict[str, list[str]]


def read_job_file(path: Path, times: list[float] | None) -> JobFile:
    """`times` overrides the file's."""
    settings = Settings(read_toml(path), path)
    if not _KEYS.keys() & settings.content.keys():
        settings.allow(*_KEYS, *_COMMON, *dict.fromkeys(sum(_KEYS.values(), ())))
        if "pest" in settings.content:
            raise _pest_job.missing_command(settings)
    kind = settings.one_of(*_KEYS)
    settings.allow(kind, *_COMMON, *_KEYS[kind])
    times = times or _times(settings)
    sources, copies = _files(settings, "depends"), _files(settings, "files")
    if kind == "function":
        job = _function_job.script_job(settings, sources, copies, times)
    elif kind == "command" and _pest_job.is_pest_job(settings):
        job = _pest_job.pest_job(settings, sources, copies)
        times = times or job.own_times()
    elif kind == "command":
        job = _command_job.command_job(settings, sources, copies)
    elif kind == "fmu":
        job = _fmu_job.fmu_job(settings, sources, copies, times)
    else:
        job = _swmm_job.swmm_job(settings, sources, copies)
    table = settings.table("levels") if "levels" in settings.content else Settings({}, path)
    levels = {name: table.get_list(name) for name in table.content}
    return JobFile(job, times, settings.get("timeout", float, None), levels)


def job_ranges(path: str | os.PathLike[str]) -> dict[str, tuple[float, float]]:
    """The `range` of each parameter that has one."""
    return read_job_file(Path(path), None).job.labels.ranges


def write_model(
    path: str | os.PathLike[str], params: Mapping[str, float | str], target: str | os.PathLike[str]
) -> list[Path]:
    """The input files of the job at `path`, with `params` in them; returns those written.

    A SWMM model or an FMU's parameter set goes to the file or into the folder `target`. Templates
    go into that folder, with the job's `files`. A category is its level's text or index.
    """
    file = read_job_file(Path(path), None)
    return file.job.write_model(Inputs(job_values(file, params)), Path(target))


def job_values(file: JobFile, params: Mapping[str, float | str]) -> Values:
    """`params` under the job's own names, with the text of each category."""
    job, levels = file.job, file.levels
    texts = [name for name, value in params.items() if isinstance(value, str)]
    known = {
        name
        for name, place in zip(texts, match(texts, list(levels)), strict=True)
        if place is not None
    }
    manifest = Manifest(
        levels=levels | {name: [str(params[name])] for name in texts if name not in known}
    )
    table = read_table([list(params.values())], job, manifest, None, list(params), {})
    return values_for(job, manifest, table.values[0].tolist())


def as_times(times: Any) -> list[float]:
    times = as_numbers(times, "times")
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise ValueError(f"`times` (shape {times.shape}) must be one row of finite numbers.")
    if (np.diff(times) <= 0).any():
        raise ValueError("`times` must increase. Sort them and drop repeats.")
    return times.tolist()


def _times(settings: Settings) -> list[float] | None:
    if "times" not in settings.content:
        return None
    if not isinstance(settings.content["times"], dict):
        return as_times(settings.get_list("times", float))
    table = settings.table("times")
    table.allow("first", "last", "step")
    first, last, step = (table.get(key, float) for key in ("first", "last", "step"))
    steps = (last - first) / step if step > 0 else -1.0
    if not 0 <= steps < np.inf or abs(steps - round(steps)) > 1e-6:
        raise table.error("`last` must lie a whole number of positive steps after `first`.")
    require_at_most(round(steps) + 1, MAX_STEPS, "steps in `times`", "Use a longer step.")
    return as_times(np.linspace(first, last, round(steps) + 1))


def _files(settings: Settings, key: str) -> list[Source]:
    sources = []
    for name in settings.get_list(key):
        label = settings.inside(key, name) if key == "files" else name
        if not (folder := settings.locate(name)).is_dir():
            sources.append(Source.of(label, settings.existing(key, name)))
            continue
        if settings.file.resolve().is_relative_to(folder.resolve()):
            raise settings.error(f"`{key}` names the job's own folder; list the files in it.")
        for path in sorted(folder.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                sources.append(Source.of(f"{label}/{path.relative_to(folder).as_posix()}", path))
    return sources
