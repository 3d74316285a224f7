"""What the package says while it works: warnings and progress."""

import contextlib
import os
import sys
import warnings
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = ("equinox.", "jax.", "jaxtyping.", contextlib.__name__)


def warn(message: str) -> None:
    """Warn at the line that called into the package, through whatever wraps the calls."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith(_WRAPPERS)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def progress_bar(what: str, total: int | None, shown: bool, unit: str = "it") -> Any:
    """A context manager with `update(count)`, on standard error."""
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=what, unit=unit, disable=not shown, leave=False)
