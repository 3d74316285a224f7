"""Handing runs to an executor and recording each as it ends."""

import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from .attempt import Task, attempt, ended_attempt
from .folder import Folder, Manifest, Record
from .job import Job
from .processes import Identity
from .supervisor import ENDING, WORK
from .tables import positions


def run_missing(
    folder: Folder,
    manifest: Manifest,
    indices: Sequence[int],
    job: Job,
    *,
    timeout: float,
    executor: Callable[[], AbstractContextManager[Any]],
    progress: bool,
) -> None:
    """Afterwards each of `indices` has a record. The caller holds the lock."""
    missing = [index for index in indices if folder.record(index) is None]
    missing = [index for index in missing if _collect(folder, index, job) is None]
    if not missing:
        return
    for index in missing:
        folder.forget(index)
    names = job.needs or manifest.param_names
    places = dict(zip(names, positions(names, manifest.param_names, "The job"), strict=True))
    futures: dict[Future[None], int] = {}
    failed, done = 0, len(indices) - len(missing)
    # The lease ends first, which stops the runs that closing the executor would wait for.
    with (
        executor() as pool,
        folder.lease() as lease,
        tqdm(total=len(indices), initial=done, unit="run", disable=not progress) as bar,
    ):
        try:
            for index in missing:
                values = {name: manifest.params[index][place] for name, place in places.items()}
                task = Task(job, values, folder.run(index), timeout, Identity.own(), lease)
                futures[pool.submit(attempt, task)] = index
            for future in as_completed(futures):
                future.result()
                record = _collect(folder, futures[future], job)
                if record is None:
                    raise RuntimeError(
                        f"A worker's result is not in {folder.run(futures[future])}. If that is "
                        "a network disk that lags, run again to collect it."
                    )
                if record.failure:
                    failed += 1
                    bar.set_postfix(failed=failed, refresh=False)
                    if progress and failed == 1:  # a wrong job shows now, not hours later
                        bar.write(
                            f"{manifest.run_names[futures[future]]}: {record.failure}", sys.stderr
                        )
                bar.update()
        except BrokenExecutor as error:
            raise RuntimeError(
                "The executor lost a worker. Finished runs are kept: run again to resume."
            ) from error
        finally:
            for future in futures:
                future.cancel()


def _collect(folder: Folder, index: int, job: Job) -> Record | None:
    ended = ended_attempt(folder.run(index))
    if ended is None:
        return None
    ending = json.loads((ended / ENDING).read_bytes())
    failure, series = ending["failure"], None
    if failure is None:
        try:
            series = job.read_output(ended / WORK)
            failure = series.defect()
        except ValueError as error:
            failure = _shortened(str(error), ended / WORK)
    record = Record(failure, ended.name, ending["seconds"])
    folder.save_run(index, record, None if failure else series)
    return record


def _shortened(message: str, work: Path) -> str:
    return message.replace(f"{work}/", "")
