"""Text with {{parameter}} or {{parameter:format}} in it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from ..._base import marked_encoding

_PLACEHOLDER = re.compile(r"\{\{([^{}:\r\n]+)(?::([^{}\r\n]*))?\}\}")
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?(?P<width>\d{1,3})?(\.\d{1,2})?[eEfFgGd]?")


def decode(content: bytes, name: str, fallback: str = "utf-8") -> tuple[str, str]:
    """Text and an encoding that, with "surrogateescape", give back every byte."""
    encoding = marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8"
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8"):
            raise ValueError(f"{name} is damaged or not text. Save it again.") from None
        return content.decode(encoding or fallback, "surrogateescape"), encoding or fallback


def spell(value: float | str) -> str:
    """With all its digits, but 3 and not 3.0: a program may read it as an integer."""
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


class Fillable(Protocol):
    """A template in any notation."""

    def fill_bytes(self, values: Mapping[str, float | str]) -> bytes: ...


@dataclass(frozen=True)
class Template:
    name: str
    text: str
    encoding: str = "utf-8"

    @classmethod
    def from_bytes(cls, name: str, content: bytes) -> "Template":
        """Every byte outside a placeholder is kept: only the simulator knows what it reads."""
        if not content.strip():
            raise ValueError(f"The template {name} is empty. Save it again.")
        return cls(name, *decode(content, name))

    def __post_init__(self) -> None:
        for match in _PLACEHOLDER.finditer(self.text):
            if re.search("[\udc80-\udcff]", match[1]):
                raise ValueError(
                    f"{self._where(match)}: a parameter's name is in an unknown encoding. "
                    "Save the file as UTF-8, or use ASCII names."
                )
            spec = (match[2] or "").strip()
            if not _FORMAT.fullmatch(spec) or re.search(r"\..*d", spec):
                raise ValueError(
                    f"{self._where(match)}: {match[0]} has no number format after the colon. "
                    "Write one like 10.4f, .6e or d."
                )

    def parameters(self) -> list[str]:
        return [match[1].strip() for match in _PLACEHOLDER.finditer(self.text)]

    def fill(self, values: Mapping[str, float | str]) -> str:
        return _PLACEHOLDER.sub(lambda m: self._spell(m, values[m[1].strip()]), self.text)

    def fill_bytes(self, values: Mapping[str, float | str]) -> bytes:
        # Bytes that are not UTF-8 show a code page, in which a level is then written too.
        if re.search("[\udc80-\udcff]", self.text):
            values = {name: _in_code_page(value) for name, value in values.items()}
        return self.fill(values).encode(self.encoding, "surrogateescape")

    def _spell(self, match: re.Match[str], value: float | str) -> str:
        spec = (match[2] or "").strip()
        if not isinstance(value, str):
            plain = re.fullmatch(r"[<>]?([1-9]\d*)?", spec)
            is_whole = spec.endswith("d") or (plain and spell(value).lstrip("-").isdigit())
            text = format(round(value) if is_whole else value, spec)
        elif re.fullmatch(r"[<>]?([1-9]\d*)?", spec):
            text = format(value, spec)
        else:
            raise ValueError(
                f"{self._where(match)}: {match[0]} has a number's format, but its value is the "
                f"level {value!r}. Give only a width, or nothing."
            )
        parts = _FORMAT.fullmatch(spec)
        if parts and parts["width"] and len(text) > int(parts["width"]):
            raise ValueError(
                f"{self._where(match)}: {text} is too wide for {match[0]}, and would shift the "
                "columns after it. Use a wider field or fewer digits."
            )
        return text

    def _where(self, match: re.Match[str]) -> str:
        return f"{self.name}, line {len(self.text[: match.end()].splitlines())}"


def _in_code_page(value: float | str) -> float | str:
    if not isinstance(value, str):
        return value
    return value.encode("cp1252").decode("ascii", "surrogateescape")
