"""The words that mark a column's role, and headings as a spreadsheet takes them."""

import re

from .._runs import bare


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
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*[\t\r]")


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


def natural_order(name: str) -> list[str]:
    """A sort key that puts run2 before run10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def escape(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unescape(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA.match(name[1:]) else name
