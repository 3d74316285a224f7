"""A control file (.pst), with its lists written in it or in external tables."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._base import marked_encoding, require_at_most
from ..tables.cells import to_number
from ..tables.table import MAX_TABLE_BYTES
from ..tables.text import decode_text

_PARAMETER = ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp")
_FIELDS = {
    "parameter data": (*_PARAMETER, "scale", "offset"),
    "observation data": ("obsnme", "obsval", "weight"),
    "model input": ("pest_file", "model_file"),
    "model output": ("pest_file", "model_file"),
}
_ALIASES = {
    "parameter data": {
        **{"name": "parnme", "transform": "partrans", "value": "parval1"},
        **{"lower_bound": "parlbnd", "upper_bound": "parubnd"},
    },
    "observation data": {"name": "obsnme", "value": "obsval"},
}
_TRANSFORMS = ("none", "log", "fixed", "tied")
_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'|(\S+)")
_FIRST_LINE = re.compile(r"\ufeff?(\s*[#~].*\n)*\s*pcf(\s+version\s*=\s*\d)?\s*(#.*)?\n", re.I)

Line = tuple[str, list[str]]  # where it stands, and its words


class PestParameter(NamedTuple):
    """The model gets `value` times `scale`, plus `offset`. Only a tied one has a `parent`."""

    name: str
    transform: str
    value: float
    lower: float
    upper: float
    scale: float
    offset: float
    parent: str

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log")


class Observation(NamedTuple):
    name: str
    value: float
    weight: float


class Control(NamedTuple):
    """Names are in lower case. `templates` and `instructions` go by the model's file.

    `command` is only for messages, and is never run.
    """

    path: Path
    parameters: dict[str, PestParameter]
    observations: list[Observation]
    templates: dict[str, Path]
    instructions: dict[str, Path]
    command: str


class _Line(NamedTuple):
    where: str
    cells: dict[str, str]

    def text(self, field: str) -> str:
        if not self.cells.get(field):
            raise ValueError(f"{self.where} has no {field.upper()}. Complete the line.")
        return self.cells[field]

    def number(self, field: str, default: float | None = None) -> float:
        if default is not None and not self.cells.get(field):
            return default
        value = to_number(self.text(field), ".") if "," not in self.text(field) else None
        if value is None or not math.isfinite(value):
            raise ValueError(
                f"{self.where}: {field.upper()} is {self.text(field)[:60]!r}. Give a number, with "
                "a decimal point."
            )
        return value


def is_control(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2**14)
    text = start.decode(marked_encoding(start) or "utf-8", "replace")
    text = re.sub(r"\r\n?", "\n", text)
    return bool(_FIRST_LINE.match(text) and re.search(r"(?m)^[ \t]*\*", text))


def read_control(path: Path, encoding: str | None = None) -> Control:
    if not is_control(path):
        raise ValueError(f"{path} is no PEST control file: those begin with the line 'pcf'.")
    sections = _sections(path, encoding)
    for name in ("parameter data", "observation data"):
        if not sections.get(name) and not sections.get(f"{name} external"):
            raise ValueError(f"{path} has no section '* {name}'. Check that it is whole.")
    listed = sections.get("parameter data", [])
    parents = {words[0].lower(): words[1] for _, words in listed if len(words) == 2}
    sections["parameter data"] = [line for line in listed if len(line[1]) != 2]
    _split_files(path, sections)
    entries = {name: list(_entries(path, sections, name, encoding)) for name in _FIELDS}
    parameters = _by_name(entries["parameter data"], "parnme")
    observations = [
        Observation(name, entry.number("obsval"), entry.number("weight"))
        for name, entry in _by_name(entries["observation data"], "obsnme").items()
    ]
    _require_counts(path, sections, len(parameters), len(observations))
    templates, instructions = (
        {x.text("model_file"): _beside(path, x.text("pest_file")) for x in entries[name]}
        for name in ("model input", "model output")
    )
    command = " ".join(next(iter(sections.get("model command line", [])), ("", []))[1])
    parameters = _parameters(parameters, parents)
    return Control(path, parameters, observations, templates, instructions, command)


def _lines(path: Path, encoding: str | None) -> list[str]:
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", "Check the path.")
    return re.split(r"\r\n?|\n", decode_text(path, encoding)[0].strip("\ufeff\x1a"))


def _words(line: str) -> list[str]:
    return ["".join(groups) for groups in _WORD.findall(line)]


def _sections(path: Path, encoding: str | None) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for number, line in enumerate(_lines(path, encoding), 1):
        line = re.split(r"(?:^|\s)(?:#|~(?=\s))|^\s*(?:\+\+|~)", line)[0].strip()
        if line.startswith("*"):
            current = sections.setdefault(" ".join(line[1:].lower().split()), [])
        elif line:
            current.append((f"{path}, line {number}", _words(line)))
    return sections


def _counts(sections: dict[str, list[Line]], row: int) -> list[int]:
    """The first two numbers on a line of the classic control data, if it has them."""
    words = [words[:2] for _, words in sections.get("control data", [])[row : row + 1]]
    return [int(x) for x in words[0]] if words and "".join(words[0]).isdecimal() else []


def _require_counts(path: Path, sections: dict[str, list[Line]], *found: int) -> None:
    """PEST++ ignores the counts, so only a list that ends the file is taken to be cut off."""
    pairs = zip(("parameter data", "observation data"), _counts(sections, 1), found, strict=False)
    for name, stated, count in pairs:
        if count < stated and list(sections)[-1] == name:
            raise ValueError(f"{path} ends after {count} of {stated} lines of {name}. Restore it.")


def _split_files(path: Path, sections: dict[str, list[Line]]) -> None:
    """The classic section has the templates first, and the control data say how many."""
    for name in ("model input/output", "model inputoutput"):
        if lines := sections.get(name):
            if not (counts := _counts(sections, 2)):
                raise ValueError(f"{path} does not give NTPLFLE. Complete its control data.")
            sections.setdefault("model input", []).extend(lines[: counts[0]])
            sections.setdefault("model output", []).extend(lines[counts[0] :])


def _beside(control: Path, name: str) -> Path:
    return control.parent / name.replace("\\", "/")


def _entries(
    path: Path, sections: dict[str, list[Line]], section: str, encoding: str | None
) -> Iterator[_Line]:
    for where, words in sections.get(section, []):
        yield _Line(where, dict(zip(_FIELDS[section], words, strict=False)))
    for where, (name, *rest) in sections.get(f"{section} external", []):
        if not (table := _beside(path, name)).is_file():
            raise FileNotFoundError(f"{where} names {name}, but there is no file {table}.")
        words = re.sub(r"(?i)\b(sep|missing_values)=", r"\1 ", " ".join(rest)).split()
        options = dict(zip(map(str.lower, words[::2]), words[1::2], strict=False))
        yield from _external(table, options, _ALIASES.get(section, {}), encoding)


def _external(
    path: Path, options: dict[str, str], aliases: dict[str, str], encoding: str | None
) -> Iterator[_Line]:
    lines, separator = _lines(path, encoding), options.get("sep", ",")
    if len(separator) != 1:
        raise ValueError(f"The `sep` of {path} is {separator!r}; give one character, or w.")
    rows = map(_words, lines) if separator in "wW" else csv.reader(lines, delimiter=separator)
    try:
        filled = [(number, row) for number, row in enumerate(rows, 1) if "".join(row).strip()]
    except csv.Error as error:
        raise ValueError(f"{path}: {error}. Check its quotes.") from None
    if len(filled) < 2:
        raise ValueError(f"{path} needs a header and a row. Check that it was written in full.")
    header = [name.strip().lower() for name in filled[0][1]]
    # A column under an alias may be the user's own, where the formal name is there too.
    header = [name if aliases.get(name) in header else aliases.get(name, name) for name in header]
    gap = options.get("missing_values", "").lower()
    for number, row in filled[1:]:
        if len(row) != len(header):
            raise ValueError(
                f"{path}, line {number} has {len(row)} cells, but the header has {len(header)}. "
                "Complete it, and check `sep` in the control file."
            )
        cells = ["" if cell.strip().lower() == gap else cell.strip() for cell in row]
        yield _Line(f"{path}, line {number}", dict(zip(header, cells, strict=True)))


def _by_name(entries: Sequence[_Line], field: str) -> dict[str, _Line]:
    found: dict[str, _Line] = {}
    for entry in entries:
        if found.setdefault(name := entry.text(field).lower(), entry) is not entry:
            raise ValueError(f"{entry.where}: {name!r} is listed twice. Rename or delete one.")
    return found


def _parameters(entries: dict[str, _Line], parents: dict[str, str]) -> dict[str, PestParameter]:
    found = {name: _parameter(name, entry, parents) for name, entry in entries.items()}
    for name, each in found.items():
        parent = found.get(each.parent)
        if each.transform == "tied" and not (parent and parent.is_adjustable and parent.value):
            raise ValueError(
                f"{entries[name].where}: {name!r} is tied. Name its parent, which must be "
                "adjustable and have a value other than 0."
            )
    return found


def _parameter(name: str, entry: _Line, parents: dict[str, str]) -> PestParameter:
    transform = entry.text("partrans").lower()
    if transform not in _TRANSFORMS:
        raise ValueError(f"{entry.where}: PARTRANS is {transform!r}; use {', '.join(_TRANSFORMS)}.")
    lower, upper = entry.number("parlbnd"), entry.number("parubnd")
    if transform in ("none", "log") and (lower > upper or (transform == "log" and lower <= 0)):
        raise ValueError(
            f"{entry.where}: the bounds run from {lower:g} to {upper:g}. Put the lower one first, "
            "and keep it above 0 on a log scale."
        )
    parent = parents.get(name, entry.cells.get("partied", "")) if transform == "tied" else ""
    scale, offset = entry.number("scale", 1.0), entry.number("offset", 0.0)
    value = entry.number("parval1")
    return PestParameter(name, transform, value, lower, upper, scale, offset, parent.lower())
