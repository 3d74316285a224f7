"""A simulator and the folder that keeps its runs."""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import as_names, warn
from .._files import read_runs
from .._runs import Runs
from . import tables as _tables
from .disk import is_full_disk
from .executors import check_executor, open_executor
from .folder import Folder, Manifest
from .function_job import function_job
from .job import Job
from .job_file import as_times, read_job_file
from .register import enter_job, enter_params, require_same_job
from .results import Failure, Results
from .runner import run_missing

_DEFAULT_TIMEOUT = 86_400.0


class Campaign:
    """Runs a simulator, each run in its own process, and keeps the results in `folder`.

    No finished run is repeated, so after any interruption the same call resumes.

    Args:
        job: a TOML job file (see docs/running.md), or a function from one parameter set to
            `(N,)` or `(N, p)` outputs on `times`, or to `(times, outputs)`. None opens a
            campaign only to read it.
        times: the grid of the results. By default the job file's, or else the runs' own.
        param_names: the columns of plain arrays of parameters.
        output_names: for a function's outputs.
        workers: runs at a time on this machine. By default one per core.
        executor: instead of `workers`, a `concurrent.futures` executor, a Dask client, or a
            Dask scheduler's address.
        timeout: seconds a run may take. By default the job file's, or else a day.
        accept_changes: keep the finished runs although the job has changed.
    """

    def __init__(
        self,
        job: str | os.PathLike[str] | Callable[..., Any] | None,
        folder: str | os.PathLike[str],
        *,
        times: Any = None,
        param_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        progress: bool = True,
        accept_changes: bool = False,
    ) -> None:
        check_executor(executor, workers)
        self._times = None if times is None else as_times(times)
        self._param_names = _optional_names(param_names, "param_names")
        self._job: Job | None = None
        if callable(job):
            names = _optional_names(output_names, "output_names")
            self._job = function_job(job, self._times, names)
        elif output_names is not None:
            raise ValueError("`output_names` is for a function. Name outputs in the job file.")
        elif isinstance(job, str | os.PathLike):
            self._job, self._times, in_file = read_job_file(Path(job), self._times)
            timeout = in_file if timeout is None else timeout
        elif job is not None:
            raise ValueError(f"`job` is {job!r}; give a function or the path of a TOML file.")
        self._timeout = _DEFAULT_TIMEOUT if timeout is None else float(timeout)
        if not self._timeout > 0:
            raise ValueError(f"`timeout` is {timeout}; give a positive number of seconds.")
        self._folder = Folder(Path(folder))
        self._executor = partial(open_executor, executor, workers)
        self._progress, self._accept_changes = progress, accept_changes
        if not self._manifest().job and job is None:
            raise ValueError(f"There is no campaign in {folder}. Give a job to start one.")

    @property
    def folder(self) -> Path:
        return self._folder.path

    def add(self, params: Any, run_names: Sequence[str] | None = None) -> list[str]:
        """Enter parameter sets for a later `run()`, and return their run names.

        `params` is a table (a file or a data frame) or an `(n, d)` array. A set that the
        campaign has already, by name or else by its values, is not entered again.
        """
        with self._entered(params, run_names) as (_, manifest, indices):
            return [manifest.run_names[index] for index in indices]

    def run(
        self,
        params: Any = None,
        run_names: Sequence[str] | None = None,
        *,
        retry: bool = False,
        **reading: Any,
    ) -> Runs:
        """Add `params`, run what is missing of them (by default, of all), and return those runs.

        Failed runs are left out with a warning, and tried again only with `retry`. `reading`
        holds `forcing`, `bounds` and any other keyword of `read_runs`.
        """
        inspect.signature(read_runs).bind(None, None, **reading)  # a typo should not wait for hours
        manifest, indices = self._complete(params, run_names, retry)
        return self._as_runs(Results(self._folder, manifest), indices, reading)

    def simulate(self, params: Any, times: Any = None) -> Float[np.ndarray, "q N *p"]:
        """The outputs for `(q, d)` parameter sets, interpolated to `times`; NaN for a failed run.

        The sets join the campaign, and one that it has run before is only looked up.
        """
        times = None if times is None else np.array(as_times(times))
        manifest, indices = self._complete(params, None, retry=False)
        results = Results(self._folder, manifest, -np.inf if times is None else times[-1])
        if times is None and manifest.times is None and not results.good:
            raise self._nothing_good(results, indices)
        _warn_of_failures(results, indices, "NaN stands for them")
        times = results.times() if times is None else times
        return results.outputs(indices, times, self._job.output_count if self._job else 1)

    def runs(self, **reading: Any) -> Runs:
        """All good runs so far. Runs nothing, and works beside a runner."""
        manifest = self._manifest()
        indices = list(range(len(manifest.run_names)))
        return self._as_runs(Results(self._folder, manifest), indices, reading)

    def failures(self) -> list[Failure]:
        """Each has `run`, `reason`, `log` and `log_file`, and prints as a short report."""
        return list(Results(self._folder, self._manifest()).failed.values())

    def pending(self) -> list[str]:
        """The names of the runs still to do."""
        names = self._manifest().run_names
        return [name for index, name in enumerate(names) if not self._folder.record(index)]

    def export(self, folder: str | os.PathLike[str] | None = None) -> tuple[Path, Path]:
        """Write the good runs as params.csv and outputs.csv, by default in `export` inside."""
        runs = self.runs()
        target = self.folder / "export" if folder is None else Path(folder)
        target.mkdir(parents=True, exist_ok=True)
        paths = target / "params.csv", target / "outputs.csv"
        _tables.write_runs(runs, *paths)
        return paths

    def _manifest(self) -> Manifest:
        manifest = self._folder.manifest()
        if self._job and not self._accept_changes:
            require_same_job(self._folder, manifest, self._job)
        if self._job or self._times:
            manifest.times = self._times
        return manifest

    @contextmanager
    def _entered(
        self, params: Any, run_names: Sequence[str] | None
    ) -> Iterator[tuple[Job, Manifest, list[int]]]:
        """Holds the lock, with the job and `params` on record."""
        job = self._job
        if job is None:
            raise ValueError("This campaign was opened without its job. Give the job to run it.")
        table = None if params is None else _tables.read_params(params)
        try:
            with self._folder.locked():
                manifest = self._manifest()
                enter_job(self._folder, manifest, job)
                indices = list(range(len(manifest.run_names)))
                if table is not None:
                    values, columns, rows = table
                    columns = columns or self._columns(job, manifest, values.shape[1])
                    if job.needs is not None:
                        _tables.positions(job.needs, columns, "The job")
                    manifest.param_names = manifest.param_names or list(
                        self._usual_columns(job, manifest) or columns
                    )
                    rows = rows if run_names is None else run_names
                    indices = enter_params(self._folder, manifest, values, columns, rows)
                if not indices:
                    raise ValueError("The campaign has no parameter sets yet. Give `params`.")
                if manifest != self._folder.manifest():
                    self._folder.save_manifest(manifest)
                yield job, manifest, indices
        except OSError as error:
            if not is_full_disk(error):
                raise
            raise OSError(
                error.errno,
                f"The disk is full (at {error.filename or self.folder}). Finished runs are kept: "
                "make room and run again to resume.",
            ) from None

    def _usual_columns(self, job: Job, manifest: Manifest) -> Sequence[str] | None:
        return self._param_names or manifest.param_names or (job.needs if job.is_ordered else None)

    def _columns(self, job: Job, manifest: Manifest, count: int) -> Sequence[str]:
        """Names for the columns of a plain array."""
        names = self._usual_columns(job, manifest)
        if not names and job.needs is not None:
            raise ValueError(
                "The parameters have no names, but the job needs them. Give a table with a "
                "header, or `param_names`."
            )
        if names and len(names) != count:
            raise ValueError(f"`params` has {count} columns; give one each for {', '.join(names)}.")
        return as_names(names or None, count, "param_names", "param")

    def _complete(
        self, params: Any, run_names: Sequence[str] | None, retry: bool
    ) -> tuple[Manifest, list[int]]:
        with self._entered(params, run_names) as (job, manifest, indices):
            if retry:
                for index in Results(self._folder, manifest).failed.keys() & set(indices):
                    self._folder.forget(index)
            run_missing(
                self._folder,
                manifest,
                list(dict.fromkeys(indices)),
                job,
                timeout=self._timeout,
                executor=self._executor,
                progress=self._progress,
            )
        return manifest, indices

    def _as_runs(self, results: Results, indices: list[int], reading: dict[str, Any]) -> Runs:
        good = [index for index in dict.fromkeys(indices) if index in results.good]
        if not good:
            raise self._nothing_good(results, indices)
        _warn_of_failures(results, indices, "they are left out")
        return _tables.as_runs(results, good, reading)

    def _nothing_good(self, results: Results, indices: list[int]) -> RuntimeError:
        failed = [results.failed[index] for index in indices if index in results.failed]
        if not failed:
            return RuntimeError(f"No run in {self.folder} has finished yet. Run the campaign.")
        return RuntimeError(f"Every run failed. Mend the job, or retry. The first:\n{failed[0]}")


def _optional_names(names: Sequence[str] | None, argument: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    return as_names(names, 1 if isinstance(names, str) else len(names), argument, "")


def _warn_of_failures(results: Results, indices: list[int], fate: str) -> None:
    failed = [results.failed[index] for index in indices if index in results.failed]
    if failed:
        listed = "\n".join(map(str, failed[:5]))
        warn(f"{len(failed)} of {len(indices)} runs failed; {fate}.\n{listed}")
