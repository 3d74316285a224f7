"""The small process between a worker and one simulator run.

It outlives a killed runner or worker just long enough to end the simulator's process tree, and
it notes how the run ended, so that a run which nobody was left to collect is not repeated.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._base import atomic_write
from .disk import blames_disk, is_full_disk, require_space, tail
from .processes import Identity, kill_descendants

ENDING, LOG, WORK = "ending.json", "log.txt", "work"
ABANDONED, DISK_FULL = 70, 71  # exit codes

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_POLL_SECONDS = 0.1


def main() -> None:
    order = json.loads(sys.argv[1])
    attempt = Path(order["attempt"])
    abandoned = _watch(order)
    try:
        require_space(attempt)
        began = time.monotonic()
        failure = _run(order["command"], attempt, order["timeout"], abandoned)
        seconds = time.monotonic() - began
        # Also after a clean exit: many programs ignore a write that failed.
        require_space(attempt)
        if failure and blames_disk(tail(attempt / LOG)):
            sys.exit(DISK_FULL)
        with atomic_write(attempt / ENDING) as file:
            file.write(json.dumps({"failure": failure, "seconds": seconds}).encode())
    except OSError as error:
        if is_full_disk(error):
            sys.exit(DISK_FULL)
        raise


def _watch(order: dict[str, Any]) -> Callable[[], bool]:
    """A test of whether anybody still waits for this run."""
    signalled: list[int] = []
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signalled.append(number))
    worker, runner = Identity(*order["worker"]), Identity(*order["runner"])
    return lambda: (
        bool(signalled) or worker.is_gone() or runner.is_gone() or not Path(order["lease"]).exists()
    )


def _run(
    command: list[str], attempt: Path, timeout: float, abandoned: Callable[[], bool]
) -> str | None:
    """Why the run failed, or None."""
    if abandoned():
        sys.exit(ABANDONED)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that daemons stay among our descendants
    deadline = time.monotonic() + timeout
    with (attempt / LOG).open("ab") as log:
        try:
            child = subprocess.Popen(
                command,
                cwd=attempt / WORK,
                stdout=log,
                stderr=log,
                preexec_fn=_detach if os.name == "posix" else None,
            )
        except OSError as error:
            return f"could not start: {error}"
    try:
        while True:
            try:
                code = child.wait(_POLL_SECONDS)
                break
            except subprocess.TimeoutExpired:
                if abandoned():
                    sys.exit(ABANDONED)
                if time.monotonic() > deadline:
                    return f"timed out after {timeout:g} s"
    finally:
        kill_descendants()
    if code >= 0:
        return f"exited with code {code}" if code else None
    # A shutdown or a batch system signals every process, and may reach the simulator first.
    time.sleep(0.3)
    if abandoned():
        sys.exit(ABANDONED)
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def _detach() -> None:
    os.setpgid(0, 0)  # a script's `kill 0` must not reach the supervisor
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
