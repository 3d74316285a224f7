"""Deciding which run and which variable each series belongs to."""

import math
import re
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ..._base import MAX_VALUES, require_at_most, warn
from ..._runs import are_defaults, key, listed, match, match_all
from ..options import Options
from ..sources import is_path, several_sources
from ..tables.headings import natural_order
from ..tables.places import Point
from ..tables.table import EmptyTable
from .series import SourceSeries, read_series


def gather(
    source: Any,
    role: str,
    runs: Sequence[str] | None,
    count: int,
    options: Options,
    needed: Collection[Any] | None = None,
) -> tuple[list[SourceSeries], list[str] | None]:
    """Series whose `run` is a row of the parameter table, or None if all runs share them.

    `runs` is None if that table has no names; the names found here are then returned. Only the
    rows that are `needed` must be there, if those are given.
    """
    members = several_sources(source)
    known = runs or [f"run{index + 1}" for index in range(count)]
    if members is None:
        series = read_series(source, role, known, options)
        series = _columns_as_runs(series, known, always=role == "outputs", stem=_stem(source, role))
        label = series[0].source
        failed = []
    else:
        series, failed = _from_members(members, role, runs, count, options)
        label = str(source) if is_path(source) else f"`{role}`"
    found = list(dict.fromkeys(item.run for item in series if item.run is not None))
    if not found:
        return series, None
    if not count:
        if len(found) > 1:
            raise ValueError(f"{label} holds the runs {listed(list(map(str, found)))}. Keep one.")
        return [item._replace(run=None) for item in series], None
    if failed and members:
        order = _member_names(members, runs)
        found = [name for name in order if name in found or name in failed]
    rows = _rows(found, runs, count, label, role, range(count) if needed is None else needed)
    series = [
        item if item.run is None else item._replace(run=rows[item.run])
        for item in series
        if item.run is None or item.run in rows
    ]
    is_named = runs is None and all(isinstance(name, str) for name in found)
    return series, [str(name) for name in sorted(rows, key=lambda n: rows[n])] if is_named else None


def select(
    series: list[SourceSeries], wanted: Sequence[str] | None, what: str
) -> tuple[Sequence[str] | None, list[list[SourceSeries]]]:
    """The variables' names, if they have any, and each variable's series."""
    names: list[str | int] = []
    groups: list[list[SourceSeries]] = []
    by_run: dict[Any, list[SourceSeries]] = {}
    wanted = [wanted] if isinstance(wanted, str) else wanted
    series = under_names(series, wanted or ())
    if wanted is None or set(match(wanted, list({str(item.name) for item in series}))) <= {None}:
        series = without_asides(series, what if wanted is None else None)
    for item in series:
        by_run.setdefault(item.run, []).append(item)
    matched = cache(match)  # most runs have the same names
    for items in by_run.values():
        places = matched(tuple(str(item.name) for item in items), tuple(map(str, names)))
        for item, place in zip(items, places, strict=True):
            if place is None:
                names.append(item.name)
                groups.append([])
            groups[-1 if place is None else place].append(item)
    texts = [name if isinstance(name, str) else f"{what}{i + 1}" for i, name in enumerate(names)]
    is_named = any(isinstance(name, str) for name in names)
    if wanted is None:
        return texts if is_named else None, groups
    is_unmatched = set(match(wanted, texts)) == {None}
    is_free = not is_named or are_defaults(wanted, what) or all(x.is_title for x in series)
    if len(wanted) == len(groups) and is_unmatched and is_free:
        return wanted, groups
    return wanted, [groups[i] for i in match_all(wanted, texts, what, series[0].source)]


def under_names(series: list[SourceSeries], wanted: Sequence[str]) -> list[SourceSeries]:
    """A file's only quantity also answers to its full name: "J1" of depths is "depth J1"."""
    if not wanted:
        return series
    places = match(wanted, list({str(item.name) for item in series}))
    absent = {key(name) for name, place in zip(wanted, places, strict=True) if place is None}
    aliases = {alias for alias in {item.alias for item in series} if alias and key(alias) in absent}
    return [item._replace(name=item.alias) if item.alias in aliases else item for item in series]


def without_asides(series: list[SourceSeries], what: str | None = None) -> list[SourceSeries]:
    """With `what`, a warning says what was left out."""
    kept = [item for item in series if not item.is_aside]
    names = list(dict.fromkeys(x.name for x in series if x.is_aside and isinstance(x.name, str)))
    if kept and names and what:
        warn(
            f"{series[0].source}: left out {listed(names)}, taken for flags or record keeping. "
            f"To read them, list them in `{what}_names`.",
        )
    return kept or series


def units_of(groups: list[list[SourceSeries]]) -> list[str]:
    """Each variable's unit: the first that any of its files names."""
    return [next((item.unit for item in group if item.unit), "") for group in groups]


def coordinates_of(groups: list[list[SourceSeries]]) -> list[Point]:
    """Each variable's place: the first that any of its files gives."""
    return [next((x.point for x in group if x.point), (math.nan, math.nan)) for group in groups]


def in_units(
    groups: list[list[SourceSeries]], units: Sequence[str] = ()
) -> list[list[SourceSeries]]:
    """Each variable in its one of `units`, or where that is empty in its own first."""
    own = units_of(groups)
    pairs = zip(groups, units or own, own, strict=True)
    return [[item.in_unit(unit or first) for item in group] for group, unit, first in pairs]


def _stem(source: Any, role: str) -> str | int:
    """A table with a column per run can name its variable only in its file name."""
    is_telling = is_path(source) and role == "forcing" and key(Path(source).stem) != role
    return Path(source).stem if is_telling else 0


def _columns_as_runs(
    series: list[SourceSeries], runs: Sequence[str], always: bool, stem: str | int
) -> list[SourceSeries]:
    if any(item.run is not None for item in series):
        return series
    headings = [item.name if isinstance(item.name, str) else "" for item in series]
    is_by_run = any(place is not None for place in _match_runs(runs, headings))
    if always and not is_by_run and len(runs) == 1 < len(series):
        return [item._replace(run=0) for item in series]
    if always or is_by_run:
        return [item._replace(run=item.name, name=stem) for item in without_asides(series)]
    return series


def _from_members(
    members: list[Any], role: str, runs: Sequence[str] | None, count: int, options: Options
) -> tuple[list[SourceSeries], list[str | int]]:
    """A file per run, or a file per variable. Also the runs whose files are empty."""
    names = _member_names(members, runs)
    matched = {
        place for place in _match_runs(runs or [], list(map(str, names))) if place is not None
    }
    if not all(map(is_path, members)):
        matched = set()
    series, failed, size, unnamed = [], [], 0, {}
    for place, (member, name) in enumerate(zip(members, names, strict=True)):
        if matched and place not in matched and (role == "outputs" or _is_numbered(name)):
            failed.append(name)  # not one of these runs, so it need not even be a table
            continue
        try:
            own = read_series(member, role, runs or [], options)
        except EmptyTable:
            if role != "outputs":
                raise
            failed.append(name)
            continue
        size += sum(len(item.stamps.raw) for item in own)
        require_at_most(size, MAX_VALUES, f"or more values in `{role}`", "Use a coarser time grid.")
        if place not in matched:
            own = _columns_as_runs(own, runs or [], always=False, stem=0)
            if {item.name for item in own} == {0} and (own[0].run is not None or role != "outputs"):
                unnamed[own[0].source] = Path(member).stem if is_path(member) else place
        by_position = role == "outputs" or (runs is None and len(members) == count)
        if (place in matched or by_position) and all(item.run is None for item in own):
            unnamed.pop(own[0].source, None)
            own = [item._replace(run=name) for item in own]
        series += own
    if not series:
        raise ValueError(f"Every file of `{role}` is empty. Check the simulator.")
    # Files that repeat the same runs hold a variable each; otherwise they are batches of runs.
    if role != "outputs" or len({(item.run, item.name) for item in series}) < len(series):
        series = [item._replace(name=unnamed.get(item.source, item.name)) for item in series]
    seen: dict[Any, str] = {}
    for item in series:
        if (item.run, item.name) in seen:
            raise ValueError(
                f"{seen[item.run, item.name]} and {item.source} hold the same series. Name each "
                "file after its run, or give a pattern such as 'runs/*/flow.csv'."
            )
        seen[item.run, item.name] = item.source
    return series, failed


def _is_numbered(name: str | int) -> bool:
    return any(map(str.isdigit, str(name)))


def _member_names(members: list[Any], runs: Sequence[str] | None) -> list[str | int]:
    """Each file's run, from its name or its folder's; out_run7.csv belongs to run7."""
    if not all(map(is_path, members)):
        return list(range(len(members)))
    paths = [Path(member) for member in members]
    stems, folders = [path.stem for path in paths], [path.parent.name for path in paths]
    own = stems if len(set(stems)) == len(stems) or len(set(folders)) == 1 else folders
    keys = {key(run): run for run in runs or ()}
    names: list[str | int] = []
    for name in own:
        words = re.split(r"([\W_]+)", name)
        spans = range(0, min(len(words), 20), 2)
        parts = ["".join(words[a : b + 1]) for a in spans for b in spans if a <= b]
        parts = sorted((part for part in parts if key(part) in keys), key=len)
        is_whole = not parts or key(name) in keys or key(parts[-1]).isdigit()
        names.append(name if is_whole else keys[key(parts[-1])])
    return names


def _match_runs(runs: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """By name. Failing that by number: 7 and run7 are run007, but test007 is not."""
    places = match(runs, found)
    if any(place is not None for place in places) and None not in places:
        return places
    is_bare = all(key(name).isdigit() for name in runs) or all(key(n).isdigit() for n in found)

    def number(name: str) -> str:
        digits = re.findall(r"\d+", name)
        if is_bare and digits:
            return digits[-1]
        return re.sub(r"(?<!\d)0+(?=\d)", "", name)

    loose = match([number(name) for name in runs], [number(name) for name in found])
    return loose if loose.count(None) < places.count(None) else places


def _rows(
    found: list[Any],
    runs: Sequence[str] | None,
    count: int,
    source: str,
    role: str,
    needed: Collection[Any],
) -> dict[Any, int]:
    """The row of the parameter table for each run found."""
    if runs is None or any(isinstance(name, int) for name in found):
        if len(found) != count:
            raise ValueError(
                f"{source} has {len(found)} runs, but there are {count} parameter sets, and no "
                "names to match them by. Name the runs in both, with a column 'time' in the series."
            )
        texts = list(map(str, found))
        numbers = [int(digits[-1]) for text in texts if (digits := re.findall(r"\d{1,9}", text))]
        if sorted(numbers) in (list(range(count)), list(range(1, count + 1))):
            return {name: n - min(numbers) for name, n in zip(found, numbers, strict=True)}
        if numbers and texts != sorted(texts, key=natural_order):
            warn(
                f"The parameter sets have no names, so they were paired in order with the runs of "
                f"{source}: {listed(texts, 4)}. Add a column 'run' to match by name."
            )
        return {name: row for row, name in enumerate(found)}
    places = _match_runs(runs, found)
    absent = [run for row, run in enumerate(runs) if places[row] is None and row in needed]
    rows = {found[place]: row for row, place in enumerate(places) if place is not None}
    extra = [name for name in found if name not in rows]
    if absent and (extra or role != "outputs"):
        others = f", but has {listed(extra)}" if extra else ""
        raise ValueError(
            f"{source} lacks the runs {listed(absent)}{others}. Use the parameter table's names."
        )
    if (role == "outputs" and extra) or not all(map(_is_numbered, extra)):
        warn(f"{source}: left out {listed(extra)}, not in `params`.")
    return rows
