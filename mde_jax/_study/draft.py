"""A first study for a SWMM model or an FMU."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._base import path_from, warn
from .._files import Options, forcing_columns, read_gauges, read_groups, toml_value
from .._runs import listed
from .._simulators import draft_fmu_job, draft_swmm_job
from .cache import write_text
from .logger import Logger
from .records.weather import is_swmm

_STUDY = """\
# Run this with: mde-jax study {name}
# It resumes where it stopped, and after a change repeats only what depends on it.
# Paths count from this file's folder. docs/study.md in mde-jax explains every setting.

# The parameters with their ranges, and the outputs. Look through it first.
job = {job}

# A table, or a list of them: a column of dates, or of minutes from the model's start, and a
# column for any of the outputs: {outputs}. A unit in a heading, as in "(m3/s)", is converted.
# Without measurements the study only builds an emulator.
{measured}
# measured_as = "mean"  # or "total", over the interval that ends at each time

# The rain that fell while the gauges measured. Without it, the model runs its own period.
{forcing}

[events]  # storms, which are scored one by one
# count = 6
# held_back = 2  # scored, but not fitted; by default a third
# length = "24h"  # by default from an hour before the rain to a day after it
# windows = false  # always simulate and fit the whole record

[calibrate]
# fix = {{ {first} = 1 }}
# warmup = 60  # minutes at the start that do not count
# objective = "nse"  # or "kge", "least_squares" or "likelihood"
# posterior = true  # sample the parameters' uncertainty, which takes more runs

[refine]
# budget = {budget}  # the most runs after the first {count}
# batch = 4  # runs at a time; by default one, which needs the fewest

[accept]  # what two of three storms must meet at each gauge
# nse = 0.5
# peak = [-0.15, 0.25]
# volume = [-0.1, 0.2]

[reading]  # for files that are unclear; an error says when
# day_first = true
# absent_rows = "zero"  # the rain lists only wet times
"""

_FMU_STUDY = (
    _STUDY[: _STUDY.index("# A table, or")]
    + """\
# A table, or a list of them: a column of dates or times, and a column for any of the outputs:
# {outputs}. A unit in a heading, as in "(degC)", is converted.
# Without measurements the study only builds an emulator.
{measured}

# The inputs while the gauges measured. A row holds until the next, and the FMU starts at the first.
{forcing}

[events]  # periods, which are scored one by one
# count = 6
# held_back = 2  # scored, but not fitted; by default a third

[calibrate]
# fix = {{ {first} = 1 }}
# warmup = 60  # time at the start that does not count, in the job's `time_unit`
# posterior = true  # sample the parameters' uncertainty, which takes more runs

[refine]
# budget = {budget}  # the most runs after the first {count}

[reading]  # for files that are unclear; an error says when
# day_first = true
"""
)


def draft_study(
    model: Path,
    study: Path,
    measured: list[str],
    forcing: list[str],
    logger: Logger,
    *,
    groups: str | None = None,
    reading: Mapping[str, Any] | None = None,
) -> None:
    """Writes `study` and a job file beside it, and replaces neither.

    Args:
        groups: "tags", or a table of subcatchments and their groups.
        reading: the options for unclear files, which the study then keeps.
    """
    folder = study.parent
    job = folder / ("job.toml" if study.stem == "study" else f"{study.stem}-job.toml")
    job = folder / f"{study.stem}-job.toml" if job.exists() else job
    for path in (path for path in (study, job) if path.exists()):
        raise FileExistsError(f"{path} exists already. Delete it, or give `out` another name.")
    reading = {key: value for key, value in (reading or {}).items() if value is not None}
    options = Options(**reading, begins="2000-01-01")
    gauges = [gauge for file in measured for gauge in read_gauges(file, options)]
    tables = [file for file in forcing if not is_swmm(file)]
    columns = forcing_columns(tables, options) if tables == forcing else []
    members = None if groups is None else {} if groups == "tags" else read_groups(groups, options)
    is_fmu = model.suffix.lower() == ".fmu"
    if is_fmu and groups:
        raise ValueError("`groups` is for the subcatchments of a SWMM model. Leave it out.")
    if is_fmu:
        text, unmatched = draft_fmu_job(model, folder, gauges, columns), []
    else:
        text, unmatched = draft_swmm_job(model, folder, gauges, columns, members)
    parameters, outputs = (list(tomllib.loads(text)[key]) for key in ("parameters", "outputs"))

    def setting(key: str, paths: list[str], example: str) -> str:
        ways = [path_from(folder, Path(path)) for path in paths]
        value = toml_value(ways if ways[1:] else [*ways, example][0])
        return f"{'# ' * (not ways)}{key} = {value}"

    write_text(job, text)
    parts = {
        "name": study.name,
        "job": toml_value(job.name),
        "outputs": " ".join(", ".join(outputs).split()),
        "measured": setting("measured", measured, "measured.csv"),
        "forcing": setting("forcing", forcing, "inputs.csv" if is_fmu else "rain.csv"),
    }
    count, usual = len(parameters), Options()
    template = _FMU_STUDY if is_fmu else _STUDY
    text = template.format(
        **parts, count=count, budget=10 + 3 * count, first=toml_value(parameters[0])
    )
    for key, value in reading.items():
        text += f"{key} = {toml_value(value)}\n" * (value != getattr(usual, key))
    write_text(study, text)
    if unmatched:
        warn(
            f"{model} has no node, link or subcatchment named like {listed(unmatched)}. Add each "
            f'to [outputs] in {job}, such as {toml_value(unmatched[0])} = {{ link = "NAME" }}.'
        )
    logger.say(f"Parameters: {', '.join(parameters)}\nOutputs: {', '.join(outputs)}")
    logger.wrote(study, job)
    if not measured:
        logger.say(
            f"There are no measurements yet, so the study will stop after the emulator. Name them "
            f"in {study} to calibrate."
        )
    logger.say(f"Check the ranges in {job}, then run: mde-jax study {study}")
