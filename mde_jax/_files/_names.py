"""Names: the words that mark a column's role, and matching one list of names to another."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_WORDS = _words("time times t date dates datetime timestamp datum zeit elapsed elapsedtime")
RUN_WORDS = _words(
    "run runs run# runid runname runno runnumber id case member sample simulation sim scenario "
    "realization realisation ensemble experiment"
)
PARAMETER_WORDS = _words("name names parameter parameters param params parametername")
VARIABLE_WORDS = _words("variable output quantity series forcing name")
LOWER_WORDS = _words("lower low lo min minimum lowerbound lowerlimit lb from")
UPPER_WORDS = _words("upper high hi max maximum upperbound upperlimit ub to")

_TIME_UNITS = {
    word: unit
    for unit, words in {
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for word in words.split()
}
_BRACKETED = re.compile(r"(?<=\S)\s*[(\[]([^()\[\]]*)[)\]]$")
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*[\t\r]")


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


def time_unit_of(name: str) -> str | None:
    """The unit in "min", "[h]", "time (days)" or "time_s"."""
    words = re.findall(r"[^\W_]+", name.casefold())
    if len(words) == 1 or (words and words[0] in TIME_WORDS):
        return _TIME_UNITS.get(words[-1])
    return None


def time_rank(name: str) -> int:
    """How surely a heading means time: "T" and "h" may as well be temperature and head."""
    word = bare(name)
    if len(word) == 1:
        return int(word == "t")
    if word in TIME_WORDS:
        return 3
    if time_unit_of(name) or word in ("year", "years", "month", "step", "timestep"):
        return 2
    return 0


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


def natural_order(name: str) -> list[str]:
    """A sort key that puts run2 before run10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def escape(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unescape(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA.match(name[1:]) else name
