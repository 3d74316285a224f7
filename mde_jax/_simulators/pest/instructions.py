"""PEST's instruction files, which say where the numbers stand in a model's output."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..jobs.template import decode

_HEAD = re.compile(r"\ufeff?\s*pif\s+([^\w\s\[\]()!:&])\s*", re.IGNORECASE)
_FORMS = {
    "advance": re.compile(r"l()(\d+)()"),
    "tab": re.compile(r"t()(\d+)()"),
    "blank": re.compile(r"w()()()"),
    "free": re.compile(r"!([^!]+)!()()"),
    "fixed": re.compile(r"\[(.+)\](\d+):(\d+)"),
    "semi-fixed": re.compile(r"\((.+)\)(\d+):(\d+)"),
}
_BLANKS = re.compile(r"[ \t,]+")  # PEST++ takes a comma for a blank
_WORD = re.compile(r"[^ \t,]+")
_FORTRAN_EXPONENT = re.compile(r"(?i)d(?=[+-]?\d+$)|(?<=[\d.])(?=[+-]\d{3}$)")
_DUMMY = "dum"


class _Item(NamedTuple):
    """`text` is a marker or an observation's name. Columns count from 1."""

    kind: Literal["marker", "advance", "tab", "blank", "free", "fixed", "semi-fixed"]
    text: str
    first: int = 0
    last: int = 0


@dataclass(frozen=True)
class Instructions:
    """`steps` has the number and the items of each line, with its continuations."""

    name: str
    steps: tuple[tuple[int, list[_Item]], ...]

    @classmethod
    def from_bytes(cls, name: str, content: bytes) -> "Instructions":
        first, *lines = _lines(content, name) or [""]
        if not (head := _HEAD.fullmatch(first)):
            raise ValueError(
                f"{name} is no instruction file: those begin with a line like 'pif ~'."
            )
        mark = re.escape(head[1])
        steps: list[tuple[int, list[_Item]]] = []
        for number, line in enumerate(lines, 2):
            words = re.findall(rf"{mark}[^{mark}]+{mark}|[^\s{mark}]+|{mark}", line)
            is_continued = bool(steps) and words[:1] == ["&"]
            items = [_item(x, head[1], f"{name}, line {number}") for x in words[is_continued:]]
            if is_continued:
                steps[-1][1].extend(items)
            elif items:
                steps.append((number, items))
        for number, items in steps:
            if items[0].kind not in ("marker", "advance") or not (items[0].text or items[0].first):
                raise ValueError(f"{name}, line {number} must begin with a marker, or with l1.")
        return cls(name, tuple(steps))

    def observations(self) -> list[str]:
        items = (item for _, items in self.steps for item in items if item.kind != "marker")
        return [item.text for item in items if item.text not in ("", _DUMMY)]

    def read(self, content: bytes, source: str) -> tuple[dict[str, float], str | None]:
        """The values, and the reason if the file ended before the last of them."""
        lines, values = enumerate(_lines(content, source), 1), {}
        for number, items in self.steps:
            if (found := _find_line(items, lines)) is None:
                return values, f"wrote a {source} that ends before line {number} of {self.name}"
            try:
                values |= _read_line(items, found[1], lines)
            except EOFError:
                return values, f"wrote a {source} that ends within line {number} of {self.name}"
            except ValueError as error:
                raise ValueError(
                    f"wrote a {source} whose line {found[0]} has {error}, against line {number} "
                    f"of {self.name}"
                ) from None
        return values, None


def _lines(content: bytes, name: str) -> list[str]:
    """A byte of a code page stays one column."""
    lines = re.split(r"\r\n?|\n", decode(content, name)[0].lstrip("\ufeff").rstrip("\x1a"))
    return lines if lines[-1] else lines[:-1]


def _item(word: str, mark: str, where: str) -> _Item:
    if len(word) > 2 and word[0] == word[-1] == mark:
        return _Item("marker", word[1:-1])
    for kind, form in _FORMS.items():
        if found := form.fullmatch(word.lower()):
            item = _Item(kind, found[1], int(found[2] or 0), int(found[3] or 0))  # pyright: ignore
            if not found[3] or 0 < item.first <= item.last:
                return item
    raise ValueError(f"{where}: {word[:60]!r} is no instruction. Correct it.")


def _find_line(items: list[_Item], lines: Iterator[tuple[int, str]]) -> tuple[int, str] | None:
    """A line that lacks any of the markers with which `items` begin is passed over."""
    if items[0].kind == "advance":
        return _advanced(lines, items[0].first)
    count = next((i for i, item in enumerate(items) if item.kind != "marker"), len(items))
    markers = re.compile(".*?".join(re.escape(item.text) for item in items[:count]))
    return next((line for line in lines if markers.search(line[1])), None)


def _advanced(lines: Iterator[tuple[int, str]], count: int) -> tuple[int, str] | None:
    return next((line for passed, line in enumerate(lines, 1) if passed >= count), None)


def _read_line(items: list[_Item], line: str, lines: Iterator[tuple[int, str]]) -> dict[str, float]:
    cursor, values = 0, {}  # the number of characters that lie behind
    for place, item in enumerate(items):
        if item.kind == "advance" and place:
            if (found := _advanced(lines, item.first)) is None:
                raise EOFError
            cursor, line = 0, found[1]
        elif item.kind == "marker":
            if (cursor := line.find(item.text, cursor)) < 0:
                raise ValueError(f"no {item.text!r}")
            cursor += len(item.text)
        elif item.kind == "tab":
            cursor = item.first
        elif item.kind == "blank":
            if not (blanks := _BLANKS.search(line, cursor)):
                raise ValueError("too few words")
            cursor = blanks.end()
        elif item.kind != "advance":
            begin, cursor = _span(item, items[place + 1 : place + 2], line, cursor)
            if item.text != _DUMMY:
                values[item.text] = _number(line[begin:cursor], item.text)
    return values


def _span(item: _Item, following: list[_Item], line: str, cursor: int) -> tuple[int, int]:
    """Where an observation stands."""
    if item.kind == "fixed":
        return item.first - 1, item.last
    if item.kind == "semi-fixed":
        words = (x for x in _WORD.finditer(line) if x.end() >= item.first and x.start() < item.last)
        word = next(words, None)
    else:
        word = _WORD.search(line, cursor)
    if word is None:
        raise ValueError(f"nothing for {item.text!r}")
    if item.kind == "free" and following and following[0].kind == "marker":
        end = line.find(following[0].text, word.start() + 1)
        return word.start(), word.end() if end < 0 else min(end, word.end())
    return word.span()


def _number(text: str, name: str) -> float:
    try:
        value = math.nan if "_" in text else float(_FORTRAN_EXPONENT.sub("e", text.strip(" \t,")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text.strip()[:30]!r} for {name!r}")
    return value
