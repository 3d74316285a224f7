"""One try at one run: the task that an executor is given."""

import errno
import json
import os
import subprocess
import uuid
from dataclasses import dataclass
from pathlib import Path

from ..jobs.job import Inputs, Job
from ..processes import Identity, kill_session, python_command, stop
from .supervisor import ABANDONED, DISK_FULL, ENDING, LOG, WORK


@dataclass(frozen=True)
class Task:
    job: Job
    inputs: Inputs
    folder: Path
    timeout: float
    runner: Identity
    lease: Path  # the run is wanted as long as this file exists


def ended_attempt(folder: Path) -> Path | None:
    """The attempt in a run's folder that ran to an end, good or bad."""
    return min((path.parent for path in folder.glob(f"attempt-*/{ENDING}")), default=None)


def attempt(task: Task) -> None:
    """Run the simulator until it ends. The runner reads what it left."""
    if not task.lease.exists():
        raise FileNotFoundError(
            f"A worker cannot see {task.lease}. Put the campaign on a disk that every worker "
            "has at the same path, and leave it in place while it runs."
        )
    if ended_attempt(task.folder):  # Dask repeats the finished tasks of a worker that it lost
        return
    if task.runner.is_gone():  # a process pool outlives a killed runner, with tasks in its queue
        raise RuntimeError("The runner of this campaign is gone.")
    # A fresh folder, since a worker that was given up for lost may still write to its own.
    folder = task.folder / f"attempt-{uuid.uuid4().hex[:8]}"
    (folder / WORK).mkdir(parents=True)
    launch = task.job.prepare(folder / WORK, task.inputs)
    order = {
        "attempt": str(folder),
        "command": launch.command,
        "timeout": task.timeout,
        "worker": Identity.own(),
        "runner": task.runner,
        "lease": str(task.lease),
    }
    with subprocess.Popen(
        python_command("workers.supervisor", json.dumps(order)),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | launch.environment,
        start_new_session=True,
    ) as supervisor:
        try:
            _, complaint = supervisor.communicate(launch.stdin)
        except BaseException:
            stop(supervisor)
            raise
    if supervisor.returncode == DISK_FULL:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder / LOG))
    if supervisor.returncode:
        if supervisor.returncode != ABANDONED:
            kill_session(supervisor.pid)
        raise RuntimeError(
            f"The run in {folder} was stopped from outside. Run again to resume. "
            + complaint.decode(errors="replace")
        )
