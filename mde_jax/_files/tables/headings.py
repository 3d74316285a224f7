"""The words that mark a column's role, and headings as a spreadsheet takes them."""

import re
from collections.abc import Sequence

from ..._runs import Clock, bare, unit_in, unit_named


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_WORDS = _words(
    "time times t date dates datetime timestamp datum zeit elapsed elapsedtime date/time "
    "yyyy-mm-dd hh:mm zeitstempel uhrzeit"
)
RUN_WORDS = _words(
    "run runs run# runid runname runno runnumber id case member sample simulation sim scenario "
    "realization realisation realname ensemble experiment"
)
PARAMETER_WORDS = _words("name names parameter parameters param params parametername varname")
VARIABLE_WORDS = _words("variable output quantity series forcing name")
LOWER_WORDS = _words("lower low lo min minimum lowerbound lowerlimit lb from")
UPPER_WORDS = _words("upper high hi max maximum upperbound upperlimit ub to")

STATION_WORDS = _words(
    "station stations stationid stationsid stationno stationnumber stationname stn sta staid site "
    "siteno siteid gaugeid gageid"
)
PLACE_WORDS = _words(
    "place location node nodeid nodename link linkid linkname junction manhole conduit pipe reach "
    "subcatchment cell element point gauge"
)
CORNER = " \\ "  # between the heading of the times and the name of what a whole table holds

_DATE_PARTS = {
    word: words.split(",")[0]
    for words in (
        "year,yr,yy,yyyy,jahr,année,annee,año",
        "month,mo,mon,mnth,monat,mois,mes",
        "day,dy,dd,da,tag,jour,día,dia",
        "day of year,dayofyear,doy,jday,yday,julianday",
        "hour,hr,hh,hhmm,hourminute,stunde,heure,hora",
        "minute,mi,mn",
        "second,ss",
        "mm",
    )
    for word in words.split(",")
}
_AXES = (
    ("x", "y"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
    ("xcoord", "ycoord"),
    ("x-coord", "y-coord"),
)
_CODES = _words("flag flags quality qual qc qf qn qa cd code record recno")
_SINCE = re.compile(
    r"([a-z]+)[ _]since[ _](\d{4}-\d\d-\d\d[-+:.\dTZ ]*)(?:,[ _]?(\w+))?", re.IGNORECASE
)
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*[\t\r]")


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def time_unit_of(name: str) -> str | None:
    """The unit in "min", "[h]", "time (days)" or "time_s"."""
    words = words_of(name)
    if len(words) == 1:  # a column called year or month holds a date's part, not a duration
        return unit if (unit := unit_named(words[0])) not in ("years", "months", "weeks") else None
    return unit_named(words[-1]) if words and words[0] in TIME_WORDS else None


def clock_of(name: str) -> Clock:
    """What a heading says of the times under it. This reads what `Clock.heading` writes."""
    if (since := _SINCE.search(name)) and (unit := unit_named(since[1])):
        return Clock(unit, since[2].strip().upper(), since[3] or "standard")
    return Clock(time_unit_of(name))


def date_part(name: str) -> str | None:
    word = bare(name).lstrip("#")
    return "minute" if name.casefold() == "min" else _DATE_PARTS.get(word)


def is_bookkeeping(name: str, is_constant: bool) -> bool:
    """Whether a heading over whole numbers is that of a station, a record's number or a flag."""
    last = ["", *(word for word in words_of(name) if not word.isdigit())][-1]
    is_label = is_constant and last in ("id", "number", "no")
    return is_label or last in _CODES or bare(name) in STATION_WORDS


def axis_columns(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of the two names that stand for the x and the y of a map."""
    words = [bare(name) for name in names]
    return next(((words.index(x), words.index(y)) for x, y in _AXES if {x, y} <= {*words}), None)


def with_unit(name: str, unit: str) -> str:
    """Braces set the unit apart from the name, of which brackets would be a part."""
    return f"{name} {{{unit}}}" if unit and unit not in unit_in(name) else name


def split_unit(heading: str) -> tuple[str, str]:
    parts = re.fullmatch(r"(.+) \{([^{}]+)\}", heading, re.DOTALL)
    return (parts[1], parts[2]) if parts else (heading, "")


def time_rank(name: str) -> int:
    """How surely a heading means time: "T" and "h" may as well be temperature and head."""
    word = bare(name)
    if len(word) == 1:
        return int(word == "t")
    if word in TIME_WORDS:
        return 3
    if clock_of(name).unit or word in ("year", "years", "month", "step", "timestep"):
        return 2
    return 2 * bool({"date", "datum", "datetime", "timestamp"} & set(words_of(name)))


def natural_order(name: str) -> list[str]:
    """A sort key that puts run2 before run10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def escape(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unescape(name: str) -> str:
    return name[1:] if name[:1] == "'" and _FORMULA.match(name[1:]) else name
