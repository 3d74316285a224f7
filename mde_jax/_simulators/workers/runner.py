"""Handing runs to an executor and recording each as it ends."""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..._base import import_extra, progress_bar, usable_cores
from ..folder import Folder, Manifest, Record
from ..jobs.job import Inputs, Job
from ..parameters import values_for
from ..processes import Identity
from .attempt import Task, attempt, ended_attempt
from .supervisor import ENDING, WORK

_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C does not interrupt a wait that has no time-out


@dataclass(frozen=True)
class Runner:
    executor: Any
    workers: int | None
    timeout: float
    progress: bool

    def __post_init__(self) -> None:
        executor, workers = self.executor, self.workers
        if not self.timeout > 0:
            raise ValueError(f"`timeout` is {self.timeout:g}; give a positive number of seconds.")
        if workers is not None and (type(workers) is not int or workers < 1):
            raise ValueError(f"`workers` is {workers!r}; give a whole number, 1 or more.")
        if executor is not None and workers is not None:
            raise ValueError(
                "Give `workers` or `executor`, not both: an executor has its own workers."
            )
        if not (executor is None or isinstance(executor, str) or hasattr(executor, "submit")):
            raise ValueError(
                f"`executor` is {executor!r}; give a concurrent.futures executor, a Dask client or "
                "a Dask scheduler's address."
            )

    def complete(
        self,
        folder: Folder,
        manifest: Manifest,
        indices: Sequence[int],
        job: Job,
        what: str = "Running",
    ) -> None:
        """Afterwards each of `indices` has a record. The caller holds the lock."""
        missing = [index for index in indices if folder.record(index) is None]
        # What ended while no runner looked on counts only if good: a shutdown may have ended it.
        missing = [
            i for i in missing if not (found := _collect(folder, i, job, False)) or found.failure
        ]
        if not missing:
            return
        for index in missing:
            folder.forget(index)
        # An executor's workers may share their machine with any number of others.
        workers = (
            usable_cores() if self.executor else min(self.workers or usable_cores(), len(missing))
        )
        threads, forcing = max(1, usable_cores() // workers), cache(folder.forcing)
        # Long runs go first, or one of them would keep the other workers waiting at the end.
        keys = manifest.forcings
        missing.sort(key=lambda i: -np.ptp(forcing(key).edges) if (key := keys[i]) else 0)
        futures: dict[Future[None], int] = {}
        failures: list[str] = []
        # The lease ends first, which stops the runs that closing the executor would wait for.
        with (
            self._open() as pool,
            folder.lease() as lease,
            progress_bar(what, len(missing), self.progress, " runs") as bar,
        ):
            try:
                for index in missing:
                    values, key = (
                        values_for(job, manifest, manifest.params[index]),
                        manifest.forcings[index],
                    )
                    inputs = Inputs(
                        values, manifest.seeds[index], forcing(key) if key else None, threads
                    )
                    task = Task(job, inputs, folder.run(index), self.timeout, Identity.own(), lease)
                    futures[pool.submit(attempt, task)] = index
                for future in _as_completed(set(futures)):
                    future.result()
                    record = _collect(folder, futures[future], job, True)
                    if record is None:
                        raise RuntimeError(
                            f"A worker's result is not in {folder.run(futures[future])}. If that "
                            "is a network disk that lags, run again to collect it."
                        )
                    if record.failure:  # a wrong job shows now, not hours later
                        failures.append(f"{manifest.run_names[futures[future]]}: {record.failure}")
                        bar.note(f"{len(failures)} failed, first {failures[0]}")
                    bar.update()
            except _executor_errors() as error:
                raise RuntimeError(
                    f"{_what_happened(error)} Finished runs are kept: run again to resume."
                ) from error
            finally:
                for future in futures:
                    future.cancel()

    @contextmanager
    def _open(self) -> Iterator[Executor]:
        """Closes only what it opened."""
        executor: Any = self.executor
        with ExitStack() as stack:
            if executor is None:
                # Threads are enough: each only waits for its run's process.
                executor = stack.enter_context(ThreadPoolExecutor(self.workers or usable_cores()))
            if isinstance(executor, str):
                client = import_extra("distributed", "dask").Client
                executor = stack.enter_context(client(executor, set_as_default=False))
            from_dask = getattr(executor, "get_executor", None)
            yield from_dask(pure=False) if from_dask else executor


def _executor_errors() -> tuple[type[Exception], ...]:
    """Dask's can be raised only once it is imported."""
    dask = sys.modules.get("distributed")
    own = (dask.KilledWorker, dask.comm.CommClosedError) if dask else ()
    return BrokenExecutor, CancelledError, *own


def _what_happened(error: Exception) -> str:
    if isinstance(error, BrokenExecutor):
        return "The executor lost a worker."
    if isinstance(error, CancelledError | OSError):
        return "The executor cancelled the runs, or was shut down."
    return "Dask lost each worker that it gave one of the runs. Check their memory and time limits."


def _as_completed(waiting: set[Future[None]]) -> Iterator[Future[None]]:
    while waiting:
        done, waiting = wait(waiting, _WAKE_SECONDS, FIRST_COMPLETED)
        yield from sorted(done, key=lambda future: future.cancelled() or bool(future.exception()))


def _collect(folder: Folder, index: int, job: Job, keeps_failure: bool) -> Record | None:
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
            failure = str(error).replace(f"{ended / WORK}{os.sep}", "")
            failure = failure.encode(errors="replace").decode()
    record = Record(failure, ended.name, ending["seconds"])
    if keeps_failure or not failure:
        folder.save_run(index, record, None if failure else series)
    return record
