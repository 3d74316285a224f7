"""Matching one list of names to another."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

_BRACKETED = re.compile(r"(?<=\S)\s*[(\[]([^()\[\]]*)[)\]]$")


def key(name: str) -> str:
    """A name without its letter case and spacing; 1, 1.0 and 001 are the same."""
    name = re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
    whole = re.fullmatch(r"0*(\d+)(?:\.0*)?", name)
    return whole[1] if whole else name


def bare(name: str) -> str:
    """The key of a name without a unit in brackets after it."""
    return key(_without_unit(name))


def _without_unit(name: str) -> str:
    return _BRACKETED.sub("", name)


def match(wanted: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """The position in `found` of each wanted name. Exact matches go first: k is not K."""
    places: list[int | None] = [None] * len(wanted)
    forms: tuple[Callable[[str], str], ...] = (str, key, _without_unit, bare)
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


def are_defaults(names: Sequence[str], stem: str) -> bool:
    """Whether `Runs` made these names up, so that no file can be expected to use them."""
    return list(names) == [f"{stem}{index + 1}" for index in range(len(names))]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more
