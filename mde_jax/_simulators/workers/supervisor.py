"""The small process between a worker and one simulator run.

It outlives a killed runner or worker just long enough to end the simulator's process tree, and
it notes how the run ended, so that a run which nobody was left to collect is not repeated.
"""

import ctypes
import errno
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..processes import Identity, kill_descendants

ENDING, LOG, WORK = "ending.json", "log.txt", "work"
ABANDONED, DISK_FULL = 70, 71  # exit codes

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_POLL_SECONDS = 0.1
_PROBE_BYTES = 2**18
_FULL_SIGNS = ("no space left on device", "disk quota exceeded", "not enough space on the disk")
# SIGHUP, SIGINT and SIGTERM, also as a shell or a JVM reports them; Windows' Ctrl-C and log-off.
_STOPPED = (-1, -2, -15, 129, 130, 143, 0xC000013A, 0x40010004)


def main() -> None:
    order = json.loads(sys.argv[1])
    attempt = Path(order["attempt"])
    signals = _listen()
    try:
        _require_space(attempt)
        began = time.monotonic()
        failure = _run(order["command"], attempt, order["timeout"], signals, _watch(order))
        seconds = time.monotonic() - began
        # Also after a clean exit: many programs ignore a write that failed.
        _require_space(attempt)
        # A simulator may have tidied up before it stopped, or have filled some other disk.
        if failure and any(sign in tail(attempt / LOG).lower() for sign in _FULL_SIGNS):
            sys.exit(DISK_FULL)
        # Not by `atomic_write`, whose layer loads NumPy and would triple the time to start.
        with (partial := attempt / f"{ENDING}.partial").open("w") as file:
            json.dump({"failure": failure, "seconds": seconds}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(attempt / ENDING)
    except OSError as error:
        if is_full_disk(error):
            sys.exit(DISK_FULL)
        raise


def is_full_disk(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def tail(path: Path, size: int = 8_000) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - size))
            return file.read(size).decode(errors="replace")
    except FileNotFoundError:
        return ""


def _require_space(folder: Path) -> None:
    """Raise the system's own error if the disk is full. Only a write sees quotas."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(os.urandom(_PROBE_BYTES))
        probe.flush()
        os.fsync(probe.fileno())


def _listen() -> list[int]:
    """The signals to stop that have come so far."""
    signals: list[int] = []
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    return signals


def _watch(order: dict[str, Any]) -> Callable[[], bool]:
    """A test of whether nobody waits for this run any more."""
    worker, runner = Identity(*order["worker"]), Identity(*order["runner"])
    return lambda: worker.is_gone() or runner.is_gone() or not Path(order["lease"]).exists()


def _run(
    command: list[str],
    attempt: Path,
    timeout: float,
    signals: list[int],
    abandoned: Callable[[], bool],
) -> str | None:
    """Why the run failed, or None."""
    if signals or abandoned():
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
                if signals or abandoned():
                    sys.exit(ABANDONED)
                if time.monotonic() > deadline:
                    return f"timed out after {timeout:g} s"
    finally:
        kill_descendants()
    # A shutdown or a batch system signals every process, and may reach the simulator first,
    # which may then exit with any code, even 0.
    time.sleep(1.0 if code in _STOPPED else 0.3 if code else 0.05)
    if signals or (code and abandoned()):
        sys.exit(ABANDONED)
    if code >= 0:
        return f"exited with code {code}" if code else None
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def _detach() -> None:
    os.setpgid(0, 0)  # a script's `kill 0` must not reach the supervisor
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
