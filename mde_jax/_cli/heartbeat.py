"""A sign of life while a command works on something that has no progress bar."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

# A little longer than the pauses of a progress bar in a log, so that only one of them speaks.
PAUSE, _PAUSE_SHARE = 5.5, 1 / 25


class _Watched:
    """A stream that knows when it was last written to."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.last = stream, time.monotonic()

    def write(self, text: Any) -> int:
        self.last = time.monotonic()
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def heartbeat(shown: bool, pause: float = PAUSE) -> Iterator[None]:
    if not shown or sys.stderr is None:
        yield
        return
    watched, ended, began = _Watched(sys.stderr), threading.Event(), time.monotonic()
    share = 0 if sys.stderr.isatty() else _PAUSE_SHARE

    def beat() -> None:
        while not ended.wait(pause / 10):
            gone = (now := time.monotonic()) - began
            if now - watched.last > max(pause, share * gone):
                with suppress(OSError, ValueError):  # a closed log must not end the work
                    watched.write("Working: {}:{:02} gone\n".format(*divmod(round(gone), 60)))
                    watched.flush()

    thread = threading.Thread(target=beat, daemon=True)
    with redirect_stderr(watched):  # pyright: ignore[reportArgumentType]
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
