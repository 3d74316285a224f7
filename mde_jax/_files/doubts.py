"""Doubts that an option settles, and one error that names them all."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from .._base import gathered_warnings
from .options import Options

Result = TypeVar("Result")

_MOST_ATTEMPTS = 8


class NeedsOption(ValueError):
    """A file that can be read in two ways. `guess` is one, used only to find further doubts."""

    def __init__(self, message: str, **guess: Any) -> None:
        super().__init__(message)
        self.guess = guess


class SeveralSheets(NeedsOption):
    """A workbook that has data on all of `titles`."""

    def __init__(self, message: str, titles: list[str], **guess: Any) -> None:
        super().__init__(message, **guess)
        self.titles = titles


def reading_with(options: Options, read: Callable[[Options], Result]) -> Result:
    """`read(options)`. If it lacks an option, the error also names those that it would ask next."""
    try:
        with gathered_warnings():
            return read(options)
    except NeedsOption as error:
        doubts = [error]
    while doubts[-1].guess and len(doubts) < _MOST_ATTEMPTS:
        options = replace(options, **doubts[-1].guess)
        try:
            with warnings.catch_warnings(action="ignore"), gathered_warnings():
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
