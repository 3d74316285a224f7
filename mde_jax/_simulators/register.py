"""Entering a job and its runs in a campaign's manifest, without mixing up results."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from jaxtyping import Float

from .._base import as_names
from .._runs import match
from .folder import Folder, Manifest
from .jobs.job import Job, digest
from .parameters import Table, level_columns, positions
from .workers.attempt import ended_attempt

_SAME = 1e-13  # relative; a spreadsheet keeps 15 digits
_SEEDS = 2**31 - 1  # they are positive, and fit the narrowest usual integer

Row = Float[np.ndarray, " d"]


def require_same_job(folder: Folder, manifest: Manifest, job: Job) -> None:
    """A job that has no result yet may change freely: first tries seldom work."""
    old, new = manifest.job, job.fingerprint()
    changed = {label for label in old | new if old.get(label) != new.get(label)}
    changed -= {label for label, former in job.former.items() if old.get(label) == former}
    if not any(manifest.forcings):
        changed -= {"forcing"}
    if changed and _has_results(folder, manifest):
        raise ValueError(
            f"The job has changed since the runs in {folder.path} were made: "
            f"{', '.join(sorted(changed)[:10])}. Use a new folder or undo the change. If the "
            "finished runs would come out the same, accept the change with `accept_changes=True`."
        )


def take_labels(manifest: Manifest, job: Job) -> None:
    """The job's, and what it leaves open from the forcing that its runs were given."""
    learnt = ("time_unit", "forcing_names", "forcing_units") if any(manifest.forcings) else ()
    kept = {
        key: getattr(manifest.labels, key)
        for key in learnt
        if getattr(job.labels, key) in (None, ())
    }
    manifest.labels = replace(job.labels, **kept)
    if manifest.job != job.fingerprint():
        manifest.own_forcing = None


def enter_job(folder: Folder, manifest: Manifest, job: Job) -> None:
    if manifest.job != job.fingerprint() and not _has_results(folder, manifest):
        for index in range(len(manifest.run_names)):
            folder.forget(index)
        _fit_table(manifest, job)
        manifest.is_probed = False
    manifest.job = job.fingerprint()


def enter_levels(manifest: Manifest, levels: dict[str, list[str]]) -> None:
    """The runs keep their levels' texts, wherever those now stand."""
    if all(manifest.levels.get(name) == texts for name, texts in levels.items()):
        return
    before = level_columns(manifest) if manifest.params else {}
    learnt = zip(manifest.levels.items(), match(list(manifest.levels), list(levels)), strict=True)
    is_kept = bool(manifest.params)
    manifest.levels = dict(item for item, at in learnt if at is None and is_kept) | levels
    after = level_columns(manifest) if manifest.params else {}
    for column in before.keys() | after.keys():
        old, new = before.get(column), after.get(column, [])
        for name, row in zip(manifest.run_names, manifest.params, strict=True):
            level = old[int(row[column])] if old else row[column]
            if level not in new:
                raise ValueError(
                    f"Run {name!r} has {manifest.param_names[column]} = {level!r}, which is not "
                    "among `levels`. List it, or use a new folder."
                )
            row[column] = float(new.index(str(level)))


def enter_runs(
    folder: Folder,
    manifest: Manifest,
    table: Table,
    forcings: Sequence[str | None] | None,
    replicates: bool,
) -> list[int]:
    """Each row's position in the manifest.

    A row with no name is known by its values and its forcing; with `replicates`, equal rows are
    different runs. Without `forcings`, a named run keeps the one that it has.
    """
    keys = forcings or [None] * len(table.values)
    indices, mended = [], []
    if table.run_names is None:
        for row, key in zip(table.values, keys, strict=True):
            indices.append(_enter_unnamed(manifest, row, key, indices if replicates else []))
        return indices
    names = as_names(table.run_names, len(table.values), "run_names", "")
    places = match(names, manifest.run_names)
    for name, row, key, index in zip(names, table.values, keys, places, strict=True):
        index = _append(manifest, name, row, key) if index is None else index
        key = key if forcings else manifest.forcings[index]
        differences = [
            f"{manifest.param_names[column]} = {manifest.params[index][column]}, but the table "
            f"now says {row[column]}"
            for column in np.flatnonzero(~_same(manifest.params[index], row))
        ] + ["another forcing"] * (key != manifest.forcings[index])
        if differences and _has_result(folder, index):
            raise ValueError(
                f"Run {name!r} in {folder.path} was made with {differences[0]}. "
                "Give the new run a new name, or use a new folder."
            )
        if differences:
            manifest.params[index], manifest.forcings[index] = row.tolist(), key
            mended.append(index)
        indices.append(index)
    for index in mended:
        folder.forget(index)
    return indices


def _enter_unnamed(manifest: Manifest, row: Row, key: str | None, used: list[int]) -> int:
    stored = np.reshape(manifest.params, (-1, len(row)))
    for index in np.flatnonzero(_same(stored, row).all(axis=1)):
        if manifest.forcings[index] == key and index not in used:
            return int(index)
    taken = {name.casefold() for name in manifest.run_names}
    names = (f"run{number:03d}" for number in count(len(taken) + 1))
    return _append(manifest, next(name for name in names if name not in taken), row, key)


def _append(manifest: Manifest, name: str, row: Row, key: str | None) -> int:
    # From the run itself, so that another campaign of other runs shares no random numbers.
    first = int(digest(" ".join([name, *(f"{value:.9g}" for value in row)])), 16)
    seeds = (1 + number % _SEEDS for number in count(first))
    manifest.seeds.append(next(seed for seed in seeds if seed not in manifest.seeds))
    manifest.run_names.append(name)
    manifest.params.append(row.tolist())
    manifest.forcings.append(key)
    return len(manifest.params) - 1


def _fit_table(manifest: Manifest, job: Job) -> None:
    """Keep the runs of a job that had no result, if they suit the new one."""
    needs = job.parameters(manifest.param_names)
    try:
        columns = positions(needs, manifest.param_names, "The job")
    except ValueError:
        manifest.param_names, manifest.run_names, manifest.params = [], [], []
        manifest.seeds, manifest.forcings, manifest.levels = [], [], {}
        return
    if job.is_ordered:
        manifest.params = [[row[column] for column in columns] for row in manifest.params]
        manifest.param_names = list(needs)


def _same(stored: list[float] | np.ndarray, row: Row) -> np.ndarray:
    return np.isclose(stored, row, rtol=_SAME, atol=0)


def _has_results(folder: Folder, manifest: Manifest) -> bool:
    return any(_has_result(folder, index) for index in range(len(manifest.run_names)))


def _has_result(folder: Folder, index: int) -> bool:
    record = folder.record(index)
    return record.failure is None if record else ended_attempt(folder.run(index)) is not None
