"""Writing a file whole or not at all."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO

_WAITS = (0.05, 0.2, 0.5)  # seconds: a virus scanner holds a file only briefly


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once it is complete and on disk."""
    with atomic_path(path) as partial, partial.open("xb") as file:
        yield file


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """The same for a library that opens the file itself."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses to replace a file that a program holds open, as Excel does."""
    for wait in (*_WAITS, 0):
        try:
            partial.replace(target)
            return
        except PermissionError:
            time.sleep(wait)
    names = (target.with_name(f"{target.stem}.new{n or ''}{target.suffix}") for n in count())
    kept = next(name for name in names if not name.exists())
    partial.rename(kept)
    raise PermissionError(
        f"Cannot replace {target}, which may be open in another program. The result is in "
        f"{kept.name} beside it: close the program, and rename that."
    )
