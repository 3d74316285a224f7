"""Observations as time series. PEST knows no time, so each name has to tell its series and time."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import require_at_most, warn
from ..._runs import key, listed, match
from ..options import Options
from ..tables.cells import kind, to_number, to_text
from ..tables.headings import RUN_WORDS, time_rank
from ..tables.table import MAX_CELLS, RawTable

# The surest first: a name may have both a time and the number of its stress period.
_TIME_KEYS = ("datetime", "date", "time", "totim", "t", "day", "days", "kper", "period", "step")
_NEXT_KEY = re.compile(r"[_ ](?=[a-z][a-z0-9]*:)")
_ENDING = re.compile(r"(.*?)[_.:-]?(\d{4}-\d\d-\d\d|(?:(?<=_)\d+\.)?\d+)")


class _Place(NamedTuple):
    series: str
    time: str


def observation_table(
    source: str,
    names: Sequence[str],
    values: Float[np.ndarray, "n M"],
    options: Options,
    *,
    runs: Sequence[str] = (),
    quiet: bool = False,
) -> RawTable:
    """A column for each series, and a row for each time of each of the `runs`, or of one."""
    places = _places(source, names, quiet)
    series = {name: i for i, name in enumerate(dict.fromkeys(x.series for x in places.values()))}
    times = sorted({x.time for x in places.values()}, key=lambda x: (to_number(x, ".") or 0, x))
    rows = {time: row for row, time in enumerate(times)}
    size = len(values) * len(times) * len(series)
    require_at_most(size, MAX_CELLS, f"values in the series of {source}", "Keep fewer of them.")
    cube = np.full((len(series), len(values), len(times)), np.nan)
    for column, place in places.items():
        cube[series[place.series], :, rows[place.time]] = values[:, column]
    header, columns = ["time", *series], [times * len(values), *cube.reshape(len(series), -1)]
    if runs:
        header, columns = ["run", *header], [[run for run in runs for _ in times], *columns]
    lines = [*range(1, len(times) + 1)] * len(values)
    return RawTable(source, header, columns, lines, options, line_word="time number")


def ensemble_table(table: RawTable, runs: Sequence[str]) -> RawTable:
    """An ensemble of observations in long form. Any other table comes back as it is."""
    header = table.header or []
    if len(header) < 2 or any(time_rank(name) == 3 for name in header):
        return table
    label = next((i for i, name in enumerate(header) if key(name) == "realname"), 0)
    columns = [i for i in range(len(header)) if i != label and not table.is_text(i)]
    corner, headings = header[label], [header[column] for column in columns]
    is_turned = key(corner) == "varname"
    if not (is_turned or _has_a_row_for_each_run(table.source, corner, headings, runs)):
        return table
    values = [table.numbers(column, gaps=True) for column in columns]
    values = np.reshape(values, (len(headings), len(table.lines)))
    labels = table.texts(label)
    names, runs = (labels, headings) if is_turned else (headings, labels)
    for run in [run for run, count in Counter(runs).items() if count > 1 or not run][:1]:
        raise ValueError(f"{table.source} has a run named {run!r}. Give each a name of its own.")
    values = values if is_turned else values.T
    return observation_table(table.source, names, values, table.options, runs=runs)


def _has_a_row_for_each_run(
    source: str, corner: str, headings: Sequence[str], runs: Sequence[str]
) -> bool:
    """PEST++ marks its own. pyEMU leaves the corner empty, as pandas does above any times."""
    if key(corner) not in ("", *RUN_WORDS) or any(kind(name) == "value" for name in headings):
        return False
    if key(corner) == "realname" or any(map(_keyed, headings)):
        return True
    is_named_so = Path(source).name.lower().endswith((".obs.csv", ".obs+noise.csv"))
    return is_named_so and not corner and set(match(runs, headings)) <= {None}


def _places(source: str, names: Sequence[str], quiet: bool) -> dict[int, _Place]:
    """By position, for the names that tell a time."""
    keyed = {column: found for column, name in enumerate(names) if (found := _keyed(name))}
    if keyed:
        files = Counter(label for _, label in {found[:2] for found in keyed.values()})
        places = {
            column: _Place(label if files[label] == 1 else f"{file} {label}".strip(), time)
            for column, (file, label, time) in keyed.items()
        }
    else:
        endings = enumerate(_ENDING.fullmatch(name.lower()) for name in names)
        places = {i: _Place(x[1], _spelt(x[2])) for i, x in endings if x and x[1]}
    if not places:
        raise ValueError(
            f"The observations of {source}, such as {listed(names, 2)}, name no time. End each "
            "name in its time, as in well1_30 or usecol:well1_time:30."
        )
    seen: dict[_Place, int] = {}
    for column, place in places.items():
        if (other := seen.setdefault(place, column)) != column:
            raise ValueError(
                f"{source}: {names[other]!r} and {names[column]!r} are both {place.series!r} at "
                f"time {place.time}. Rename or delete one."
            )
    if not (keyed or quiet):
        column, place = next(reversed(places.items()))
        warn(
            f"{source}: the end of each name is taken for its time, so that {names[column]!r} is "
            f"{place.series!r} at {place.time}."
        )
    if not quiet and (rest := [name for i, name in enumerate(names) if i not in places]):
        warn(f"{source}: left out {listed(rest, 4)}, whose names tell no time.")
    return places


def _keyed(name: str) -> tuple[str, str, str] | None:
    """The file, the series and the time in pyEMU's oname:hds_otype:lst_usecol:east_time:30."""
    pairs = {}
    for part in _NEXT_KEY.split(name.lower()):
        field, colon, value = part.partition(":")
        pairs[field if colon else "oname"] = value if colon else field
    field = next((field for field in _TIME_KEYS if kind(pairs.get(field, "")) == "value"), None)
    if field is None:
        return None
    time, file = pairs.pop(field), pairs.pop("oname", "")
    parts = [pairs.pop("usecol", file)]
    parts += [f"{x}:{value}" for x, value in pairs.items() if x not in ("otype", *_TIME_KEYS)]
    return file, " ".join(filter(None, parts)) or "output", _spelt(time)


def _spelt(time: str) -> str:
    """In one way, so that 010 and 10.0 share a row."""
    number = to_number(time, ".")
    return time.upper() if number is None else to_text(number)
