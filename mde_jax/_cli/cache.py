"""JAX's persistent compilation cache, for commands: private, bounded and never in the way."""

import os
import platform
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 * 2**20
_WORTH_KEEPING = 0.05  # seconds of compiling
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def start_cache() -> Path | None:
    """The folder that is now in use; None if there is none, or if the user has set up JAX's."""
    import jax

    config = jax.config.values
    if (
        config["jax_compilation_cache_dir"] is not None
        or not config["jax_enable_compilation_cache"]
    ):
        return None
    if (folder := private_folder()) is None:
        return None
    # Machines that share a home folder may differ in their processors.
    own = folder / re.sub(r"\W", "_", platform.node() or "here")
    jax.config.update("jax_compilation_cache_dir", str(own))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
    return folder


def private_folder() -> Path | None:
    """Whoever can write to the cache can run code as this user."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        folder = (base if base.is_absolute() else Path.home() / usual) / "mde-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        own, parent = folder.lstat(), folder.parent.stat()
    except (OSError, RuntimeError):  # read-only, or no home
        return None
    if sys.platform == "win32":  # where a profile is private by its access lists
        return folder
    is_private = own.st_uid == os.geteuid() and not own.st_mode & 0o077
    can_be_swapped = parent.st_mode & stat.S_IWOTH and not parent.st_mode & stat.S_ISVTX
    return folder if stat.S_ISDIR(own.st_mode) and is_private and not can_be_swapped else None


def is_cache_fault(message: str, folder: Path | None) -> bool:
    """JAX compiles anew what it cannot read, but would never replace the damaged entry."""
    if (fault := _FAULT.match(message)) and fault[1] == "reading" and folder:
        with suppress(OSError):
            for entry in folder.glob("*/*-cache"):
                if entry.name.startswith(f"{fault[2]}-"):
                    entry.unlink()
    return bool(fault)


def prune(folder: Path, most: int = MOST_BYTES) -> None:
    """Drop what was used longest ago. JAX's own limit takes a lock, and fails on a stray file."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*/*-cache")]
        for status, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (most := most - status.st_size) < 0:
                path.unlink()
