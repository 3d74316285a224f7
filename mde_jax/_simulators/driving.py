"""Deciding whether a forcing drives the runs, or only describes what the job holds itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import warn
from .._files import ForcingRecords
from .._runs import Clock, Runs, average_onto
from .folder import Folder, Manifest
from .forcing import (
    Edges,
    Given,
    at_its_dates,
    by_job_names,
    edges_of,
    from_start,
    is_array,
    is_own,
    job_edges,
    key_of,
    on_clock,
    read_given,
)
from .jobs.job import Job
from .jobs.series import Forcing
from .migrations import keep_undated_runs

Keys = list[str | None]  # each run's stored forcing; None for the job's own

_UNIT_RATIOS = (1.0, 25.4, 1 / 25.4)  # between mm/h and in/h
_HOW = (
    "Name `forcing` in the job file, or give the function an argument `forcing`; "
    "see docs/running.md."
)


def own_forcing(folder: Folder, manifest: Manifest, job: Job | None) -> Forcing | None:
    if manifest.own_forcing:
        return folder.forcing(manifest.own_forcing)
    try:
        return job.own_forcing() if job else None
    except ValueError as error:
        warn(f"The runs come without the model's forcing. {error}")
        return None


def keep_own_forcing(folder: Folder, manifest: Manifest, job: Job) -> None:
    if not manifest.own_forcing and (own := own_forcing(folder, manifest, job)):
        manifest.own_forcing = key_of(own)
        folder.save_forcing(manifest.own_forcing, own)


def for_runs(
    folder: Folder,
    manifest: Manifest,
    job: Job,
    run_names: Sequence[str],
    forcing: Any,
    reading: dict[str, Any],
    may_describe: bool,
) -> Keys | None:
    """None if `forcing` is only a description, as it is for a job that does not ask for one."""
    if job.takes_forcing == "never" and is_array(forcing):
        raise ValueError(f"This job takes no forcing. {_HOW}")
    if forcing is None or job.takes_forcing == "never":
        return None
    labels, steps = manifest.labels, [job_edges(manifest)]
    if not labels.time_unit:
        manifest.labels = labels = replace(labels, time_unit=reading.get("time_unit"))
    if reading.get("times") is not None:
        asked = Clock(reading.get("time_unit") or labels.time_unit, labels.time_origin)
        times = Clock(labels.time_unit).convert(asked.place(reading["times"]), Clock(asked.unit))
        steps = [edges_of(times, labels.start), *steps]
    given = read_given(forcing, manifest, run_names, steps, reading)
    is_meant = given.is_by_run or is_array(forcing) or any(manifest.forcings)
    is_meant |= isinstance(forcing, ForcingRecords)
    if job.takes_forcing == "able" and may_describe and not is_meant:
        return None
    start = next((edges[0] for edges in reversed(steps) if edges is not None), 0.0)
    keys = _store(folder, manifest, job, given, len(run_names), start, keeps_length=True)
    return keep_undated_runs(folder, manifest, run_names, keys)


def for_simulation(
    folder: Folder,
    manifest: Manifest,
    job: Job,
    run_names: Sequence[str],
    forcing: Any,
    times: Edges | None,
    like: Runs | None,
) -> Keys | None:
    """`times` are on the clock of `like`, or else on the job's."""
    usual = None if like is None or _rank(like) != 2 else like.forcing
    is_usual = usual is not None and (forcing is None or _equal(forcing, usual))
    if forcing is None and not is_usual:
        return None
    if job.takes_forcing == "never":
        if is_usual:
            return None
        raise ValueError(f"This job takes no forcing, so it cannot run under another. {_HOW}")
    labels, edges = manifest.labels, job_edges(manifest)
    if like is None:
        steps = [None if times is None else edges_of(times, labels.start), edges]
    else:
        if not labels.time_unit:
            manifest.labels = labels = replace(labels, time_unit=like.time_unit)
        clock = Clock(labels.time_unit, labels.time_origin)
        steps = [on_clock(clock, like, np.append(like.start, like.times))]
    reading = {"forcing_names": like.forcing_names or None} if like is not None else {}
    given = read_given(usual if is_usual else forcing, manifest, run_names, steps, reading)
    if like is not None:
        given = given._replace(units=given.units or like.forcing_units)
    if job.takes_forcing == "able" and usual is not None:
        own = own_forcing(folder, manifest, job)
        if unit := _unit_ratio(own, steps[0], usual):  # the emulator has the model's own rain
            records = [each._replace(values=unit * each.values) for each in given.records]
            given = Given(records, given.is_by_run, labels.forcing_units)
        if is_usual and (unit or not any(manifest.forcings)):
            _warn_unless_own(own, steps[0], usual)
            return None
    start = given.records[0].edges[0] if edges is None else edges[0]
    origin = None
    if like is not None and like.clock.is_dated and labels.calendar is not None:
        origin = like.clock.counted_from(like.start, "s").origin
    return _store(folder, manifest, job, given, len(run_names), start, False, origin)


def require_forcing(manifest: Manifest, job: Job, indices: Sequence[int]) -> None:
    is_parameter = "forcing" in map(str.lower, manifest.param_names)
    for index in indices:
        if job.takes_forcing == "needed" and not (manifest.forcings[index] or is_parameter):
            name = manifest.run_names[index]
            raise ValueError(f"The job needs a forcing, but run {name!r} has none. Give `forcing`.")


def warn_of_no_use() -> None:
    warn(f"The job does not ask for a forcing, so no run is given this one. {_HOW}")


def check_description(manifest: Manifest, own: Forcing | None, runs: Runs) -> None:
    """For `runs` whose forcing the simulator never saw."""
    if _rank(runs) == 3:
        warn_of_no_use()
    elif _rank(runs) == 2:
        clock = Clock(manifest.labels.time_unit)
        edges = clock.convert(np.append(runs.start, runs.times), Clock(runs.time_unit))
        _warn_unless_own(own, edges, np.asarray(runs.forcing))


def _unit_ratio(own: Forcing | None, edges: Any, values: np.ndarray) -> float | None:
    """What makes `values`, as typed with a few digits, the model's own forcing."""
    if own is None or own.values.shape[1] != values.shape[1]:
        return None
    expected = average_onto(own.values, own.edges, edges)
    slack = 5e-3 * np.abs(expected).max()
    return next((r for r in _UNIT_RATIOS if np.allclose(r * values, expected, 0, slack)), None)


def _warn_unless_own(own: Forcing | None, edges: Any, values: np.ndarray) -> None:
    parts = (values, *np.hsplit(values, values.shape[1]))  # it may be one column among others
    if own and not any(_unit_ratio(own, edges, part) for part in parts):
        warn(
            "`forcing` is not the model's own rain, in mm/h or in/h, yet the runs were made with "
            "that rain. Leave `forcing` out, or add a [forcing] table to the job to run under it."
        )


def _rank(runs: Runs) -> int:
    return 0 if runs.forcing is None else runs.forcing.ndim


def _equal(forcing: Any, usual: np.ndarray) -> bool:
    if hasattr(forcing, "columns") or not hasattr(forcing, "shape"):
        return False
    values = np.asarray(forcing)
    values = values[:, None] if values.ndim == 1 else values
    return values.shape[-2:] == usual.shape and bool((values == usual).all())


def _store(
    folder: Folder,
    manifest: Manifest,
    job: Job,
    given: Given,
    count: int,
    start: float,
    keeps_length: bool,
    origin: str | None = None,
) -> Keys:
    """A forcing that is the model's own, or without `keeps_length` a part of it, is no other.

    `origin` is the date of records that have none.
    """
    own, keys = own_forcing(folder, manifest, job), []
    records = by_job_names(given, manifest)
    for record in records:
        is_moved = at_its_dates(record, manifest.labels).is_moved
        forcing = from_start(record, manifest, start)._replace(origin=record.origin or origin)
        forcing = at_its_dates(forcing, manifest.labels)
        is_whole = own and (not keeps_length or np.isclose(forcing.edges[-1], own.edges[-1]))
        if is_whole and not is_moved and is_own(own, forcing if keeps_length else record):
            keys.append(None)
        else:
            keys.append(key := key_of(forcing))
            folder.save_forcing(key, forcing)
    labels = manifest.labels
    is_guessed = job.takes_forcing == "able" and not any(given.units)
    if is_guessed and "in/h" in labels.forcing_units and any(keys) and not any(manifest.forcings):
        warn(
            "The forcing is taken to be in in/h, as the model's rain is. If it is in mm/h, "
            'add [forcing] and rain = { unit = "mm/h" } to the job, and use a new folder.'
        )
    if not labels.forcing_names:
        manifest.labels = replace(labels, forcing_names=records[0].names, forcing_units=given.units)
    return keys if given.is_by_run else keys * count
