"""Entering a job and parameter sets in a campaign's manifest, without mixing up results."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from jaxtyping import Float

from .._base import as_names, check_ensemble_size, require_finite
from .._runs import match
from .attempt import ended_attempt
from .folder import Folder, Manifest
from .job import Job
from .tables import positions

_SAME = 1e-13  # relative; a spreadsheet keeps 15 digits


def require_same_job(folder: Folder, manifest: Manifest, job: Job) -> None:
    """A job that has no result yet may change freely: first tries seldom work."""
    old, new = manifest.job, job.fingerprint()
    changed = sorted(label for label in old | new if old.get(label) != new.get(label))
    if changed and _has_results(folder, manifest):
        raise ValueError(
            f"The job has changed since the runs in {folder.path} were made: "
            f"{', '.join(changed[:10])}. Use a new folder or undo the change. If the finished "
            "runs would come out the same, accept the change with `accept_changes=True`."
        )


def enter_job(folder: Folder, manifest: Manifest, job: Job) -> None:
    if manifest.job != job.fingerprint() and not _has_results(folder, manifest):
        for index in range(len(manifest.run_names)):
            folder.forget(index)
        _fit_table(manifest, job)
    manifest.job = job.fingerprint()


def enter_params(
    folder: Folder,
    manifest: Manifest,
    params: Float[np.ndarray, "n d"],
    param_names: Sequence[str],
    run_names: Sequence[str] | None,
) -> list[int]:
    """Each row's position in the manifest. A row with no name is known by its values."""
    check_ensemble_size(len(params), 1, parameters=len(param_names))
    labels = as_names(run_names, len(params), "run_names", "row ")
    require_finite(params, "params", ("run", labels), ("parameter", param_names))
    params = params[:, positions(manifest.param_names, param_names, "This campaign")]
    if run_names is None:
        return [_enter_unnamed(manifest, row) for row in params]
    indices, mended = [], []
    for name, row, index in zip(labels, params, match(labels, manifest.run_names), strict=True):
        if index is None:
            index = _append(manifest, name, row)
        for column in np.flatnonzero(~_same(manifest.params[index], row))[:1]:
            if _has_result(folder, index):
                raise ValueError(
                    f"Run {name!r} in {folder.path} was made with {manifest.param_names[column]} "
                    f"= {manifest.params[index][column]}, but the table now says {row[column]}. "
                    "Give the new set a new name, or use a new folder."
                )
            manifest.params[index] = row.tolist()
            mended.append(index)
        indices.append(index)
    for index in mended:
        folder.forget(index)
    return indices


def _enter_unnamed(manifest: Manifest, row: Float[np.ndarray, " d"]) -> int:
    stored = np.reshape(manifest.params, (-1, len(row)))
    for index in np.flatnonzero(_same(stored, row).all(axis=1)):
        return int(index)
    taken = {name.casefold() for name in manifest.run_names}
    names = (f"run{number:03d}" for number in count(len(taken) + 1))
    return _append(manifest, next(name for name in names if name not in taken), row)


def _append(manifest: Manifest, name: str, row: Float[np.ndarray, " d"]) -> int:
    manifest.run_names.append(name)
    manifest.params.append(row.tolist())
    return len(manifest.params) - 1


def _fit_table(manifest: Manifest, job: Job) -> None:
    """Keep the parameter sets of a job that had no result, if they suit the new one."""
    if job.needs is None:
        return
    try:
        columns = positions(job.needs, manifest.param_names, "The job")
    except ValueError:
        manifest.param_names, manifest.run_names, manifest.params = [], [], []
        return
    if job.is_ordered:
        manifest.params = [[row[column] for column in columns] for row in manifest.params]
        manifest.param_names = list(job.needs)


def _same(stored: list[float] | np.ndarray, row: Float[np.ndarray, " d"]) -> np.ndarray:
    return np.isclose(stored, row, rtol=_SAME, atol=0)


def _has_results(folder: Folder, manifest: Manifest) -> bool:
    return any(_has_result(folder, index) for index in range(len(manifest.run_names)))


def _has_result(folder: Folder, index: int) -> bool:
    record = folder.record(index)
    return record.failure is None if record else ended_attempt(folder.run(index)) is not None
