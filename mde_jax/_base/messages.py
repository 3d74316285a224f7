"""What the package says while it works: warnings and progress."""

import contextlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Self

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = ("equinox.", "jax.", "jaxtyping.", contextlib.__name__)
_TICK = 1.0  # seconds between redraws on a screen
# A log gets a line every few seconds at first, and about 200 in a night.
_SHORTEST_PAUSE, _PAUSE_SHARE = 4.0, 1 / 30
_MOST_QUOTED = 3
_HELD: ContextVar[dict[tuple[str, int], list[str]] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    """Warn at the line that called into the package, through whatever wraps the calls."""
    if (held := _HELD.get()) is not None:
        source = sys._getframe(1)
        held.setdefault((source.f_code.co_filename, source.f_lineno), []).append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith(_WRAPPERS)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def gathered_warnings() -> Iterator[None]:
    """Hold `warn` back until the end, and give all that one line of code said as one warning."""
    if _HELD.get() is not None:
        yield
        return
    token = _HELD.set(held := {})
    try:
        yield
    finally:
        _HELD.reset(token)
        for messages in held.values():
            distinct = list(dict.fromkeys(messages))
            more = len(distinct) - _MOST_QUOTED
            warn(" ".join(distinct[:_MOST_QUOTED]) + f" And {more} more like these." * (more > 0))


class Progress:
    """A bar on a screen, or a line now and then in a log, on standard error.

    A thread keeps its clock going while the work, such as a compilation, says nothing.
    `total` may be changed on the way.
    """

    def __init__(self, what: str, total: int | None, shown: bool, unit: str) -> None:
        self.total, self.done = total, 0
        self._what, self._unit, self._note = what, unit, ""
        self._began, self._logged = time.monotonic(), 0.0
        self._stream, self._bar, self._thread = sys.stderr, None, None
        self._first = 0.0, 0  # when work was first seen done; what came before may be compiling
        self._closed = threading.Event()
        if not shown or self._stream is None:
            return
        if self._stream.isatty() or type(self._stream).__module__.startswith("ipykernel"):
            with warnings.catch_warnings(action="ignore"):  # without widgets, text will do
                from tqdm.auto import tqdm

            self._bar = tqdm(total=total, desc=what, unit=unit, leave=False, smoothing=0.05)
        else:
            self._log(0.0)
        self._thread = threading.Thread(target=self._keep_time, daemon=True)
        self._thread.start()

    def update(self, count: int = 1) -> None:
        self.done += count
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(count)

    def note(self, text: str) -> None:
        """Say what is going on, after the counts."""
        self._note = text
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    def close(self) -> None:
        self._closed.set()
        if self._thread is None:
            return
        self._thread.join()
        self._thread = None
        if self._bar is not None:
            self._bar.close()
        elif self._logged:
            self._note = ""
            self._log(time.monotonic() - self._began)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_time(self) -> None:
        while not self._closed.wait(_TICK):
            self._show(time.monotonic() - self._began)

    def _show(self, elapsed: float) -> None:
        self._first = self._first if self._first[1] else (elapsed, self.done)
        if self._bar is not None:
            self._bar.refresh()
        elif elapsed - self._logged >= max(_SHORTEST_PAUSE, _PAUSE_SHARE * elapsed):
            self._log(elapsed)

    def _log(self, elapsed: float) -> None:
        count = f"{self.done}" if self.total is None else f"{self.done} of {self.total}"
        parts = [count + self._unit * self._unit.startswith(" "), f"{_duration(elapsed)} gone"]
        if self.total and 0 < self.done < self.total:
            since, before = self._first if self.done > 2 * self._first[1] else (0.0, 0)
            left = (elapsed - since) * (self.total - self.done) / (self.done - before)
            parts.append(f"about {_duration(left)} left")
        line = f"{self._what}: {', '.join(filter(None, [*parts, self._note]))}\n"
        self._logged = elapsed
        with contextlib.suppress(OSError, ValueError):  # a closed log must not end the work
            self._stream.write(line)
            self._stream.flush()


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def progress_bar(what: str, total: int | None, shown: bool, unit: str = "it") -> Progress:
    """A context manager with `update(count)`. A `unit` that is a word begins with a space."""
    return Progress(what, total, shown, unit)
