"""Starting, recognising and ending processes."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil


def python_command(module: str, *arguments: str) -> list[str]:
    """Call `main` of one of this package's modules. -P keeps a run's files off the import path."""
    root = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.append({root!r}); from {__package__}.{module} import main; main()"
    return [sys.executable, "-P", "-u", "-c", code, *arguments]


class Identity(NamedTuple):
    """A process, and where its number means something."""

    place: str
    pid: int

    @classmethod
    def own(cls) -> "Identity":
        place = socket.gethostname()
        with suppress(OSError):  # containers can share a host name
            place += os.readlink("/proc/self/ns/pid")
        return cls(place, os.getpid())

    def is_gone(self) -> bool:
        """False for a process on another machine, of which nothing is known."""
        try:
            return self.place == self.own().place and not alive(psutil.Process(self.pid))
        except psutil.NoSuchProcess:
            return True


def alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def kill_descendants() -> None:
    """End all that this process started. It must lead its own session."""
    me = psutil.Process()
    for _ in range(100):  # they may fork meanwhile
        left = [p for p in {*me.children(recursive=True), *_session(me.pid)} - {me} if alive(p)]
        if not left:
            return
        _kill(left)
        time.sleep(0.02)


def stop(supervisor: subprocess.Popen[bytes]) -> None:
    """On Windows `terminate` leaves a process no time to end those that it started."""
    if sys.platform == "win32":
        with suppress(psutil.Error):
            _kill(psutil.Process(supervisor.pid).children(recursive=True))
    supervisor.terminate()


def kill_session(leader: int) -> None:
    """End what is left of a session whose leader died before it could tidy up."""
    _kill(_session(leader))


def _session(leader: int) -> list[psutil.Process]:
    members = []
    for pid in psutil.pids() if hasattr(os, "getsid") else ():
        with suppress(OSError, psutil.Error):
            if pid and os.getsid(pid) == leader:
                members.append(psutil.Process(pid))
    return members


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
