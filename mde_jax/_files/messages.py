"""Saying things once: one warning for many files, and one error for all missing options."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from .._base import warn
from .options import Options

Result = TypeVar("Result")

_MOST_ATTEMPTS = 8
_notes: ContextVar[dict[str, list[str]] | None] = ContextVar("notes", default=None)


class NeedsOption(ValueError):
    """A file that can be read in two ways. `guess` is one, used only to find further doubts."""

    def __init__(self, message: str, **guess: Any) -> None:
        super().__init__(message)
        self.guess = guess


def note(kind: str, message: str) -> None:
    if (notes := _notes.get()) is None:
        warn(message)
    elif message not in notes.setdefault(kind, []):
        notes[kind].append(message)


@contextmanager
def gathered_notes() -> Iterator[dict[str, list[str]]]:
    """Warns once for each kind of note that is still there at the end."""
    token = _notes.set(notes := {})
    try:
        yield notes
    finally:
        _notes.reset(token)
    for kind, (first, *others) in notes.items():
        note(kind, first + f" The same goes for {len(others)} more." * bool(others))


def reading_with(options: Options, read: Callable[[Options], Result]) -> Result:
    """`read(options)`. If it lacks an option, the error also names those that it would ask next."""
    try:
        with gathered_notes():
            return read(options)
    except NeedsOption as error:
        doubts = [error]
    while doubts[-1].guess and len(doubts) < _MOST_ATTEMPTS:
        options = replace(options, **doubts[-1].guess)
        try:
            with warnings.catch_warnings(action="ignore"), gathered_notes():
                read(options)
        except NeedsOption as error:
            if str(error) not in map(str, doubts):
                doubts.append(error)
                continue
        except ValueError:
            pass  # it may be the guess that is at fault
        break
    if len(doubts) == 1:
        raise NeedsOption(str(doubts[0]))
    raise NeedsOption("\n- ".join([f"{len(doubts)} things need settling:", *map(str, doubts)]))
