"""Paths as they are written into other files."""

import os
from contextlib import suppress
from pathlib import Path


def path_from(folder: Path, path: Path) -> str:
    """The way from `folder` to `path`, with forward slashes."""
    with suppress(ValueError):  # on another drive
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    return path.resolve().as_posix()
