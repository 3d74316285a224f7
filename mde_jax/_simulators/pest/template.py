"""PEST's templates, in which a number fills the space between two marks, these included."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..jobs.template import Template, decode

_HEAD = re.compile(r"(\ufeff?)[ \t]*ptf[ \t]+([^\w\s])[ \t]*(?:\r\n?|\n)", re.IGNORECASE)
_WORST_ROUNDING = 0.01


def is_template(content: bytes, name: str) -> bool:
    """One with {{placeholders}} is an input like any other, as for a job that runs PEST itself."""
    text = decode(content, name)[0]
    return bool(_HEAD.match(text)) and not Template(name, text).parameters()


@dataclass(frozen=True)
class PestTemplate:
    """`parts` are the model's text and the inside of a space in turn."""

    parts: tuple[str, ...]
    encoding: str

    @classmethod
    def from_bytes(cls, name: str, content: bytes) -> "PestTemplate":
        text, encoding = decode(content, name)
        if not (head := _HEAD.match(text)):
            raise ValueError(f"{name} is no PEST template: those begin with a line like 'ptf ~'.")
        mark, body = head[2], text[head.end() :]
        for number, line in enumerate(re.split(r"\r\n?|\n", body), 2):
            spaces = line.split(mark)[1::2]
            if line.count(mark) % 2 or any(len(space.split()) != 1 for space in spaces):
                raise ValueError(
                    f"{name}, line {number}: each pair of {mark} must hold one parameter's name. "
                    "If the model's own text has that sign, choose another mark."
                )
        return cls(tuple((head[1] + body).split(mark)), encoding)

    @staticmethod
    def key(name: str) -> str:
        """Of a parameter's text among a run's values. No {{placeholder}} has such a name."""
        return f"pest:{name}"

    def spaces(self) -> list[tuple[str, int]]:
        """Each one's parameter and width."""
        return [(part.strip().lower(), len(part) + 2) for part in self.parts[1::2]]

    def fill_bytes(self, values: Mapping[str, float | str]) -> bytes:
        """`values` has what `fitted` made of each parameter, under its `key`."""
        parts = list(self.parts)
        parts[1::2] = [str(values[self.key(name)]).rjust(width) for name, width in self.spaces()]
        return "".join(parts).encode(self.encoding, "surrogateescape")


def fitted(name: str, value: float | str, width: int) -> str:
    """With as many digits as fit, and with a point: without one, Fortran may imply its own."""
    if isinstance(value, str):
        raise ValueError(f"{name!r} is {value!r}, but PEST's templates take only numbers.")
    for digits in range(17, 0, -1):
        plain = np.format_float_positional(value, digits, fractional=False, trim="0")
        scientific = np.format_float_scientific(value, digits - 1, exp_digits=1).replace("+", "")
        for text in (plain, re.sub(r"^(-?)0(?=\.)|(?<=\.)0$", r"\1", plain), scientific):
            if len(text) <= width and abs(float(text) - value) <= _WORST_ROUNDING * abs(value):
                return text
    raise ValueError(
        f"{name!r} is {value:g}, which does not fit its {width} characters in the template. Move "
        "its marks further apart."
    )
