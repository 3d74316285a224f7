"""What a user can say about files that do not speak for themselves."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from .._runs import SECONDS


@dataclass(frozen=True, kw_only=True)
class Options:
    """The reading options that `read_runs` documents. Messages cite them in backticks."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: float | str | Sequence[float | str] | None = None
    sheet: str | Mapping[str, str] | None = None
    day_first: bool | None = None
    time_zone: str | None = None
    time_unit: Literal["s", "min", "h", "d"] | None = None
    forcing_stamp: Literal["start", "end"] = "start"
    absent_rows: Literal["hold", "zero"] | None = None
    begins: str | None = None  # the runs' first date, for dates that are written without a year

    def __post_init__(self) -> None:
        choices = {
            "decimal": (".", ",", None),
            "day_first": (True, False, None),
            "time_unit": (*SECONDS, None),
            "forcing_stamp": ("start", "end"),
            "absent_rows": ("hold", "zero", None),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in allowed:
                listed = " or ".join(repr(choice) for choice in allowed if choice is not None)
                raise ValueError(f"`{name}` is {value!r}; use {listed}.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"`encoding` is {self.encoding!r}; use a name such as 'cp1250' or 'shift_jis'."
                ) from None
        if self.time_zone is not None:
            from zoneinfo import ZoneInfo

            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"`time_zone` is {self.time_zone!r}; use a name such as 'Europe/Zurich'."
                ) from None

    @property
    def missing_marks(self) -> list[str]:
        marks = () if self.missing is None else self.missing
        several = isinstance(marks, Sequence) and not isinstance(marks, str)
        return [str(mark) for mark in (marks if several else [marks])]  # pyright: ignore


DEFAULTS = Options()
