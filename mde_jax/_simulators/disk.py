"""Telling a full disk from a simulator's failure."""

import errno
import os
import tempfile
from pathlib import Path

_PROBE_BYTES = 2**18
_SIGNS = ("no space left on device", "disk quota exceeded", "not enough space on the disk")


def is_full_disk(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def require_space(folder: Path) -> None:
    """Raise the system's own error if the disk is full. Only a write sees quotas."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(os.urandom(_PROBE_BYTES))
        probe.flush()
        os.fsync(probe.fileno())


def blames_disk(log: str) -> bool:
    """For a simulator that tidied up before it stopped, or filled some other disk."""
    return any(sign in log.lower() for sign in _SIGNS)


def tail(path: Path, size: int = 8_000) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - size))
            return file.read(size).decode(errors="replace")
    except FileNotFoundError:
        return ""
