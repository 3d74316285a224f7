"""How a step speaks to whoever started it."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Logger(NamedTuple):
    """`warnings` gives those so far, which a report repeats with the `command` that made it."""

    say: Callable[[str], None]
    progress: bool
    warnings: Callable[[], list[str]]
    command: str

    def wrote(self, *paths: Any) -> None:
        self.say(f"Wrote {', '.join(str(path) for path in paths if path)}")
