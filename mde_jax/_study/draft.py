"""A first study for a SWMM model."""

import json
import os
import tomllib
from contextlib import suppress
from pathlib import Path

from .._simulators import draft_swmm_job
from .ledger import write_text
from .voice import Voice

_STUDY = """\
# Run this with: mde-jax study {name}
# It resumes where it stopped, and after a change repeats only what depends on it.
# Paths count from this file's folder. docs/study.md in mde-jax explains every setting.

# The parameters with their ranges, and the outputs. Look through it first.
job = {job}

# A table, or a list of them: a column of dates, or of minutes from the model's start, and a
# column for any of the outputs: {outputs}.
# Without measurements the study stops after the emulator.
{measured}
# measured_as = "mean"  # or "total", over the interval that ends at each time

# A long record of rain, from which storms are picked. The model's own file will do, if it holds
# several. Without one, the model's own period is the only event.
{forcing}

[events]
# count = 6
# held_back = 2  # scored, but not fitted; by default a third
# length = "24h"  # by default from an hour before the rain to a day after it

[design]
# runs = {runs}  # by default 8 for each parameter

[fit]
# quick = true  # sooner, and less accurate
# limits = [0, inf]  # if no output can be negative

[calibrate]
# objective = "nse"  # or "kge", "least_squares" or "likelihood"
# power = 0.5  # for errors that grow with the flow
# offset = 1  # added before that, if there are zeros
# bias = "infer"  # allow for the model's own misfit; needs the likelihood
# warmup = 60  # minutes of each event that do not count
# fix = {{ {first} = 1 }}
# posterior = true  # sample the parameters' uncertainty; needs the likelihood

[refine]
# budget = 32  # further runs, with those that check each event before and after

[reading]  # for files that are unclear; an error says when
# day_first = true
# absent_rows = "zero"  # the rain lists only wet times
"""


def draft_study(
    model: Path, study: Path, measured: list[str], forcing: list[str], voice: Voice
) -> None:
    """Writes `study` and a job file beside it, and replaces neither."""
    folder = study.parent
    job = folder / ("job.toml" if study.stem == "study" else f"{study.stem}-job.toml")
    job = folder / f"{study.stem}-job.toml" if job.exists() else job
    for path in (path for path in (study, job) if path.exists()):
        raise FileExistsError(f"{path} exists already. Delete it, or give `out` another name.")
    text = draft_swmm_job(model, folder)
    parameters, outputs = (list(tomllib.loads(text)[key]) for key in ("parameters", "outputs"))

    def setting(key: str, paths: list[str], example: str) -> str:
        ways = [_way(Path(path), folder) for path in paths]
        value = json.dumps(ways if ways[1:] else [*ways, example][0], ensure_ascii=False)
        return f"{'# ' * (not ways)}{key} = {value}"

    write_text(job, text)
    parts = {
        "name": study.name,
        "job": json.dumps(job.name, ensure_ascii=False),
        "outputs": ", ".join(outputs),
        "measured": setting("measured", measured, "measured.csv"),
        "forcing": setting("forcing", forcing, "rain.csv"),
    }
    write_text(study, _STUDY.format(**parts, runs=8 * len(parameters), first=parameters[0]))
    voice.say(f"Parameters: {', '.join(parameters)}\nOutputs: {', '.join(outputs)}")
    voice.wrote(study, job)
    if not measured:
        voice.say(
            f"There are no measurements yet, so the study will stop after the emulator. Name them "
            f"in {study} to calibrate."
        )
    voice.say(f"Check the ranges in {job}, then run: mde-jax study {study}")


def _way(path: Path, folder: Path) -> str:
    with suppress(ValueError):  # on another drive
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    return path.resolve().as_posix()
