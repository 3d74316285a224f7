"""A simulator and the folder that keeps its runs."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import as_names
from .._files import forcing_beside, read_runs, warn_of_failed_sets, write_ensemble
from .._runs import Runs, are_defaults
from . import driving, register
from .folder import Folder, Manifest
from .gathering import as_runs, asked_times, require_room, simulated
from .job_file import JobFile, as_times, read_job_file
from .jobs.function_job import function_job
from .jobs.job import Job
from .parameters import Names, Table, as_levels, declared_levels, read_table, with_texts
from .probes import report_idle
from .results import Failure, Results
from .workers.runner import Runner
from .workers.supervisor import is_full_disk

_DEFAULT_TIMEOUT = 86_400.0

_Drive = Callable[[Folder, Manifest, Job, Sequence[str]], driving.Keys | None]


class Counts(NamedTuple):
    finished: int
    failed: int
    pending: int


class _Entry(NamedTuple):
    job: Job
    manifest: Manifest
    indices: list[int]
    is_driven: bool


class Campaign:
    """Runs a simulator, each run in its own process, and keeps the results in a folder.

    No finished run is repeated, so after any interruption the same call resumes.

    Args:
        job: A TOML job file, or a function from one parameter set to `(N,)` or `(N, p)` outputs
            on `times`, or to `(times, outputs)`. None opens a campaign only to read it.
        folder: Where the runs are kept.
        times: The grid of the results. By default the job file's, or else the runs' own.
        param_names: The names of the columns, for parameters that are given as plain arrays.
        output_names: The names of a function's outputs.
        levels: The texts of each parameter that is a category: `{"soil": ("clay", "sand")}`.
        workers: The number of runs at a time on this machine, by default one for each core.
        executor: In place of `workers`, a `concurrent.futures` executor, a Dask client, or the
            address of a Dask scheduler.
        timeout: The seconds that a run may take. By default the job file's, or else a day.
        progress: Whether to show progress.
        accept_changes: Whether to keep the finished runs although the job has changed.

    Example:
        >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
        >>> campaign.run(runs.params[:2]).outputs.shape
        (2, 30)
    """

    def __init__(
        self,
        job: str | os.PathLike[str] | Callable[..., Any] | JobFile | None,
        folder: str | os.PathLike[str],
        *,
        times: Any = None,
        param_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        levels: Mapping[str, Sequence[str]] | None = None,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        progress: bool = True,
        accept_changes: bool = False,
    ) -> None:
        self._times = None if times is None else as_times(times)
        self._param_names = _optional_names(param_names, "param_names")
        self._levels = as_levels(levels or {})
        self._job: Callable[[], Job | None] = lambda: None
        if callable(job):
            # Made anew for each call, since the data that a function uses may change meanwhile.
            names = _optional_names(output_names, "output_names")
            make = partial(function_job, job, self._times, names)
            sources = make().sources
            self._job = lambda: replace(make(), sources=sources)
        elif output_names is not None:
            raise ValueError("`output_names` is for a function. Name outputs in the job file.")
        elif isinstance(job, str | os.PathLike | JobFile):
            file = job if isinstance(job, JobFile) else read_job_file(Path(job), self._times)
            self._job, self._times = lambda: file.job, file.times
            self._levels = as_levels(file.levels) | self._levels
            timeout = file.timeout if timeout is None else timeout
        elif job is not None:
            raise ValueError(f"`job` is {job!r}; give a function or the path of a TOML file.")
        timeout = _DEFAULT_TIMEOUT if timeout is None else float(timeout)
        self._runner = Runner(executor, workers, timeout, progress)
        self._folder, self._accept_changes = Folder(Path(folder)), accept_changes
        if not self._manifest().job and job is None:
            raise ValueError(f"There is no campaign in {folder}. Give a job to start one.")

    @property
    def folder(self) -> Path:
        """The folder in which the runs are kept."""
        return self._folder.path

    def add(
        self, params: Any, run_names: Names = None, *, forcing: Any = None, **reading: Any
    ) -> list[str]:
        """Enter runs for a later `run()`.

        A run that the campaign already has, by name or else by its values and forcing, is not
        entered again.

        Args:
            params: A file, a data frame or an `(n, d)` array, with a row for each run.
            run_names: A name for each run.
            forcing: One forcing for all runs, or one for each, of any length: a list of arrays,
                or a table with a column `run`.
            **reading: Keywords of `read_runs`, for reading files.

        Returns:
            The names of the runs.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> campaign.add(runs.params[:2], ["a", "b"])
            ['a', 'b']
        """
        with self._entered(params, run_names, _drive(forcing, reading, False), reading) as entry:
            if forcing is not None and not entry.is_driven:
                driving.warn_of_no_use()
            return [entry.manifest.run_names[index] for index in entry.indices]

    def run(
        self,
        params: Any = None,
        run_names: Names = None,
        *,
        forcing: Any = None,
        retry: bool = False,
        **reading: Any,
    ) -> Runs:
        """Enter runs, and make those of them that are not finished.

        Args:
            params: As for `add`. By default all the runs that were entered before.
            run_names: A name for each run.
            forcing: As for `add`.
            retry: Whether to repeat runs that have failed or have ended early.
            **reading: `bounds`, and any other keyword of `read_runs`.

        Returns:
            The runs. Failed ones are left out, and one that ended early without an error is NaN
            after its end, each with a warning.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> campaign.run(runs.params[:2], ["a", "b"], bounds=runs.bounds).run_names
            ('a', 'b')
        """
        with self._entered(params, run_names, _drive(forcing, reading, True), reading) as entry:
            require_room(self._folder, entry.manifest, entry.job, entry.indices, reading)
            self._complete(entry, retry)
            if entry.job.probe is not False and not entry.manifest.is_probed:
                report_idle(self._folder, entry.manifest, entry.job, self._runner)
        reading["forcing"] = None if entry.is_driven else forcing
        return self._as_runs(entry.job, entry.manifest, entry.indices, reading)

    def simulate(
        self,
        params: Any,
        times: Any = None,
        *,
        forcing: Any = None,
        like: Runs | None = None,
        output_names: Names = None,
    ) -> Float[np.ndarray, "q N *p"]:
        """Run the simulator as a function from parameter sets to outputs.

        The sets join the campaign. One that it has run before is only looked up.

        Args:
            params: The parameter sets, `(q, d)`.
            times: Numbers, dates or durations, to which the outputs are interpolated.
            forcing: As for `add`. An array with a row for each of `times` has those steps.
            like: Runs, such as an emulator's, whose clock, steps and names hold for all the
                arguments and for the result.
            output_names: The outputs to return, in this order.

        Returns:
            The outputs of each parameter set. They are NaN for a failed run, and after the end of
            one that ended early.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> np.allclose(campaign.simulate(runs.params[:1]), runs.outputs[:1])
            True
        """
        times = asked_times(self._manifest(), like, times)
        drive = partial(driving.for_simulation, forcing=forcing, times=times, like=like)
        is_named = like is not None and not are_defaults(like.param_names, "param")
        columns = like.param_names if like is not None and is_named else None
        levels = {}
        if like is not None and any(like.levels):
            params = with_texts(params, like)
            levels = {name: x for name, x in zip(columns or (), like.levels, strict=False) if x}
        with self._entered(params, None, drive, {"levels": levels}, columns) as entry:
            self._complete(entry, retry=False)
        names = _optional_names(output_names, "output_names")
        return simulated(
            self._folder, entry.manifest, entry.indices, times, like, names, entry.job.output_count
        )

    def runs(self, **reading: Any) -> Runs:
        """Read the runs that have finished. This also works while another process makes more.

        Args:
            **reading: `bounds`, and any other keyword of `read_runs`.

        Returns:
            All runs so far, without the failed ones.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> outputs = campaign.simulate(runs.params[:1])
            >>> len(mde.Campaign(None, "campaign").runs())
            1
        """
        manifest = self._manifest(job := self._job())
        return self._as_runs(job, manifest, list(range(len(manifest.run_names))), reading)

    def counts(self) -> Counts:
        """Count the runs.

        Returns:
            A named tuple of the numbers of `finished`, `failed` and `pending` runs.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> names = campaign.add(runs.params)
            >>> campaign.counts()
            Counts(finished=0, failed=0, pending=12)
        """
        results = Results(self._folder, self._manifest())
        good, failed = len(results.good), len(results.failed)
        return Counts(good, failed, len(results.manifest.run_names) - good - failed)

    def failures(self) -> list[Failure]:
        """List the runs that have failed.

        Returns:
            For each one its name `run`, the `reason`, the end of its `log`, and its `log_file`.
            Each prints as a short report.

        Example:
            >>> def fragile(params):
            ...     return [1 / float(params[0])] * 2
            >>> campaign = mde.Campaign(fragile, "campaign", times=[1, 2], progress=False)
            >>> good = campaign.run([[1.0], [0.0]], ["a", "b"])
            >>> [failure.run for failure in campaign.failures()]
            ['b']
        """
        return list(Results(self._folder, self._manifest()).failed.values())

    def pending(self) -> list[str]:
        """List the runs that are still to be made.

        Returns:
            Their names.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> names = campaign.add(runs.params[:2], ["a", "b"])
            >>> campaign.pending()
            ['a', 'b']
        """
        names = self._manifest().run_names
        return [name for index, name in enumerate(names) if not self._folder.record(index)]

    def export(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        format: Literal["csv", "nc", "parquet"] = "csv",
    ) -> tuple[Path, Path]:
        """Write the finished runs as params.csv and outputs.csv.

        Their forcing and coordinates are written beside the outputs, where `read_runs` finds them.
        Failed runs are left out, with a warning.

        Args:
            folder: Where to write. By default `export` inside the campaign's folder.
            format: That of the outputs. NetCDF ("nc") and Parquet suit many outputs better.

        Returns:
            The paths of the parameters and of the outputs.

        Example:
            >>> campaign = mde.Campaign(simulator, "campaign", times=runs.times, progress=False)
            >>> outputs = campaign.simulate(runs.params[:2])
            >>> len(mde.read_runs(*campaign.export("tables")))
            2
        """
        if format not in ("csv", "nc", "parquet"):
            raise ValueError(f"`format` is {format!r}; use 'csv', 'nc' or 'parquet'.")
        runs = self.runs()
        target = self.folder / "export" if folder is None else Path(folder)
        target.mkdir(parents=True, exist_ok=True)
        paths = target / "params.csv", target / f"outputs.{format}"
        write_ensemble(runs, paths[1], paths[0], forcing_beside(paths[1]), as_dates=False)
        if runs.failed_params is not None:
            warn_of_failed_sets(paths[0], len(runs.failed_params))
        return paths

    def _manifest(self, job: Job | None = None) -> Manifest:
        manifest, job = self._folder.manifest(), job or self._job()
        if job:
            if not self._accept_changes:
                register.require_same_job(self._folder, manifest, job)
            register.take_labels(manifest, job)
        if job or self._times:
            manifest.times = self._times
        return manifest

    @contextmanager
    def _entered(
        self,
        params: Any,
        run_names: Names,
        drive: _Drive,
        reading: dict[str, Any],
        columns: Names = None,
    ) -> Iterator[_Entry]:
        """Holds the lock, with the job and the runs on record."""
        folder, job = self._folder, self._job()
        if job is None:
            raise ValueError("This campaign was opened without its job. Give the job to run it.")
        try:
            with folder.locked():
                manifest = self._manifest(job)
                register.enter_job(folder, manifest, job)
                levels = declared_levels(self._levels, job, reading)
                register.enter_levels(manifest, levels)
                if params is not None:
                    names = self._param_names, columns
                    table = read_table(params, job, manifest, *names, reading, list(levels))
                    table = table if run_names is None else table._replace(run_names=run_names)
                elif manifest.params:
                    table = Table(np.array(manifest.params), list(manifest.run_names))
                else:
                    raise ValueError("The campaign has no parameter sets yet. Give `params`.")
                driving.keep_own_forcing(folder, manifest, job)
                names = as_names(table.run_names, len(table.values), "run_names", "run")
                keys = drive(folder, manifest, job, names)
                is_seeded = job.takes_seed and "seed" not in map(str.lower, manifest.param_names)
                indices = register.enter_runs(folder, manifest, table, keys, is_seeded)
                if manifest != folder.manifest():
                    folder.save_manifest(manifest)
                yield _Entry(job, manifest, indices, keys is not None)
        except OSError as error:
            if not is_full_disk(error):
                raise
            raise OSError(
                error.errno,
                f"The disk is full (at {error.filename or self.folder}). Finished runs are kept: "
                "make room and run again to resume.",
            ) from None

    def _complete(self, entry: _Entry, retry: bool) -> None:
        job, manifest, indices, _ = entry
        driving.require_forcing(manifest, job, indices)
        if retry:
            results = Results(self._folder, manifest)
            for index in {*results.failed, *results.short} & set(indices):
                self._folder.forget(index)
        self._runner.complete(self._folder, manifest, list(dict.fromkeys(indices)), job)

    def _as_runs(
        self, job: Job | None, manifest: Manifest, indices: list[int], reading: dict[str, Any]
    ) -> Runs:
        own = driving.own_forcing(self._folder, manifest, job)
        runs = as_runs(Results(self._folder, manifest), indices, own, reading)
        if reading.get("forcing") is not None and not any(manifest.forcings):
            driving.check_description(manifest, own, runs)
        return runs


def _drive(forcing: Any, reading: dict[str, Any], may_describe: bool) -> _Drive:
    inspect.signature(read_runs).bind(None, None, **reading)  # a typo should not wait for hours
    return partial(driving.for_runs, forcing=forcing, reading=reading, may_describe=may_describe)


def _optional_names(names: Sequence[str] | None, argument: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    return as_names(names, 1 if isinstance(names, str) else len(names), argument, "")
