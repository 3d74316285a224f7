"""Finding parameters that change no output, once, after a campaign's first runs."""

import shutil
from itertools import combinations

import numpy as np

from .._base import warn
from .._runs import listed
from .folder import Folder, Manifest
from .jobs.job import Job
from .results import Results
from .workers.runner import Runner

_QUICK_SECONDS = 10.0  # for all the extra runs together
_COMPARED = 100


def report_idle(folder: Folder, manifest: Manifest, job: Job, runner: Runner) -> None:
    """Runs that differ in one parameter show its effect. The others need a run each."""
    results = Results(folder, manifest)
    good = list(results.good)[:_COMPARED]
    params = np.array(manifest.params)
    varied = set(np.flatnonzero(np.ptp(params[good], axis=0)).tolist()) if good else set()
    if not varied:
        return
    active, idle = set(), set()
    for one, other in combinations(good, 2):
        if manifest.forcings[one] == manifest.forcings[other]:
            differing = np.flatnonzero(params[one] != params[other]).tolist()
            if np.array_equal(results.good[one].values, results.good[other].values):
                idle.update(differing)
            elif len(differing) == 1:
                active.update(differing)
    # The largest response is the likeliest to cross a threshold, such as a weir's crest.
    base = max(good, key=lambda index: np.abs(results.good[index].values).max())
    record, unknown = folder.record(base), sorted(varied - active - idle)
    if unknown and (job.probe or (record and record.seconds * len(unknown) < _QUICK_SECONDS)):
        rows = np.tile(params[base], (len(unknown), 1))
        for row, column in zip(rows, unknown, strict=True):
            row[column] = max(params[good, column], key=lambda value: abs(value - row[column]))
        found = _run_aside(folder, manifest, job, runner, rows, manifest.forcings[base])
        same = (i for i, x in found.items() if np.array_equal(x, results.good[base].values))
        idle.update(unknown[index] for index in same)
    manifest.is_probed = True
    folder.save_manifest(manifest)
    if names := [manifest.param_names[column] for column in sorted(idle - active)]:
        warn(
            f"{listed(names)} had no effect: runs with other values gave identical outputs. Check "
            "that the model uses that column, and that it lies upstream of an output."
        )


def _run_aside(
    folder: Folder, manifest: Manifest, job: Job, runner: Runner, rows: np.ndarray, key: str | None
) -> dict[int, np.ndarray]:
    """The values of the good runs, which do not join the campaign."""
    aside, count = Folder(folder.path / "probes"), len(rows)
    shutil.rmtree(aside.path, ignore_errors=True)
    aside.path.mkdir(exist_ok=True)
    names = [f"probe{index + 1}" for index in range(count)]
    trial = Manifest(
        {}, manifest.param_names, names, rows.tolist(), None, [None] * count, [key] * count
    )
    trial.levels = manifest.levels
    try:
        if key:
            aside.save_forcing(key, folder.forcing(key))
        runner.complete(aside, trial, range(count), job, "Trying each parameter alone")
        return {index: series.values for index, series in Results(aside, trial).good.items()}
    finally:
        shutil.rmtree(aside.path, ignore_errors=True)
