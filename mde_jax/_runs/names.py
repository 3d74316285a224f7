"""Names: how columns are matched, wherever two tables or a table and an emulator meet."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._base import warn
from .units import Conversion, conversion

What = Literal["parameter", "output", "forcing"]

_STEMS = {"parameter": "param", "output": "output", "forcing": "forcing"}
# (mm), [mm], [C](Hourly), or in the full-width brackets of East Asian text.
_BRACKETED = re.compile(
    r"(?<=\S)\s*[(\[\uff08\uff3b]([^()\[\]\uff08\uff3b]*)[)\]\uff09\uff3d](?:(?<=\])\(\w+\))?$"
)


def key(name: str) -> str:
    """A name without its letter case and spacing; 1, 1.0 and 001 are the same."""
    name = re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
    whole = re.fullmatch(r"0*(\d+)(?:\.0*)?", name)
    return whole[1] if whole else name


def bare(name: str) -> str:
    """The key of a name without a unit in brackets after it."""
    return key(without_unit(name))


def without_unit(name: str) -> str:
    return _BRACKETED.sub("", name)


def unit_in(name: str) -> str:
    """The unit in brackets after a name, or nothing."""
    found = _BRACKETED.search(name)
    return found[1].strip() if found else ""


def labelled(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Each name with its unit, as a heading or an axis shows it."""
    pairs = zip(names, units, strict=True)
    return [f"{name} ({unit})" if unit and unit not in name else name for name, unit in pairs]


def conversions(
    wanted: Sequence[str],
    units: Sequence[str] | None,
    found_units: Sequence[str],
    places: Sequence[int | None],
    source: str,
    *,
    seconds: Any = None,
    summed_over: Sequence[str | None] = (),
) -> list[Conversion]:
    """For each wanted column, from the unit at its place. The keywords are `conversion`'s."""
    ours = units or [unit_in(name) for name in wanted]
    theirs = ["" if place is None else found_units[place] for place in places]
    rows = zip(theirs, ours, wanted, summed_over or [None] * len(wanted), strict=True)
    return [
        conversion(given, own, without_unit(name), source, seconds=seconds, summed_over=over)
        for given, own, name, over in rows
    ]


def converted(
    values: Any, places: Sequence[int], changes: Sequence[Conversion]
) -> Float[np.ndarray, "... k"]:
    """The columns of `values` at `places`, each converted."""
    pairs = zip(places, changes, strict=True)
    return np.stack([change(values[..., place]) for place, change in pairs], axis=-1)


def match(wanted: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """The position in `found` of each wanted name. Exact matches go first: k is not K."""
    places: list[int | None] = [None] * len(wanted)
    forms: tuple[Callable[[str], str], ...] = (str, key, without_unit, bare)
    for form in forms:
        taken = set(places)
        free = defaultdict(list)
        open_ = {i: form(name) for i, name in enumerate(wanted) if places[i] is None}
        if not open_:
            break
        for place, name in enumerate(found):
            if place not in taken:
                free[form(name)].append(place)
        uses = Counter(open_.values())
        for i, name in open_.items():
            if uses[name] == len(free[name]) == 1:
                places[i] = free[name][0]
    return places


def match_all(wanted: Sequence[str], found: Sequence[str], what: str, source: str) -> list[int]:
    places = match(wanted, found)
    absent = [name for name, place in zip(wanted, places, strict=True) if place is None]
    if absent:
        raise ValueError(
            f"{source} has no {what} {listed(absent)}, or has it twice; it names {listed(found)}. "
            "Add or rename it."
        )
    return [place for place in places if place is not None]


def places_by_name(
    wanted: Sequence[str],
    found: Sequence[str] | int,
    what: What,
    source: str,
    *,
    partial: bool = False,
) -> list[int | None]:
    """The column of `source` for each wanted name. `found` is its names, or only their count.

    Position counts only where one side never had names, or where both have a single series.
    With `partial`, names may be absent, and get None, as long as one is there.
    """
    stem = _STEMS[what]
    if isinstance(found, int):
        found = [f"{stem}{index + 1}" for index in range(found)]
    places = match(wanted, found)
    is_unnamed = are_defaults(wanted, stem) or are_defaults(found, stem)
    is_lone = len(wanted) == len(found) == 1 and what != "parameter"
    if len(wanted) == len(found) and (is_lone or (is_unnamed and set(places) == {None})):
        places[:] = range(len(wanted))
    elif are_defaults(found, stem) and None in places:
        raise ValueError(
            f"{source} has {len(found)} columns without names, which cannot be matched by "
            f"position to the {len(wanted)} expected ({listed(wanted)}). Name them."
        )
    elif not partial or set(places) == {None}:
        match_all(wanted, found, what, source)
    for name, place in zip(wanted, places, strict=True) if what == "parameter" else ():
        ours, theirs = unit_in(name), "" if place is None else unit_in(found[place])
        if ours and theirs and key(ours) != key(theirs):
            warn(f"{source} has {name!r} in {theirs}. Parameters are not converted: check them.")
    return places


def are_defaults(names: Sequence[str], stem: str) -> bool:
    """Whether `Runs` made these names up, so that no file can be expected to use them."""
    return list(names) == [f"{stem}{index + 1}" for index in range(len(names))]


def listed(names: Sequence[str], most: int = 8) -> str:
    return some_of([repr(name[:60]) for name in names], most)


def some_of(texts: Sequence[str], most: int = 12) -> str:
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
