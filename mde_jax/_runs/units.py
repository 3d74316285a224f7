"""Converting values between the units that headings and models name, by Pint."""

import re
import threading
import unicodedata
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._base import warn

_LOADING = threading.Lock()
_ALIASES = {
    **{"lps": "L/s", "cms": "m3/s", "cumec": "m3/s", "cumecs": "m3/s", "mld": "ML/d"},
    **{"cfs": "ft3/s", "gpm": "gal/min", "mgd": "Mgal/d", "cfm": "ft3/min", "fps": "ft/s"},
    **{"degc": "degC", "°c": "degC", "degf": "degF", "°f": "degF", "deg c": "degC"},
    **{"deg f": "degF", "ac-ft": "acre*ft", "acre-ft": "acre*ft", "-": "1"},
}
_TEMPERATURES = {"C": "degC", "F": "degF"}  # to Pint, a coulomb and a farad
# Pint evaluates arithmetic, so it gets nothing but words, small powers and a count of minutes.
_FACTOR = re.compile(r"(\d{1,4})? ?([^\W\d]+|%)(?:(?:\^|\*\*)?(-?\d))?")
_WATER = re.compile(r"kg(?:[ .]m(?:\^|\*\*)?-2|/m(?:\^?2|²))")  # a millimetre of it
_FALLS = re.compile(
    r"rain|precip|prcp|pcp|niederschl|regen|pluie|lluvia|pioggia|neerslag|evap|^(p|pr|pet|et)\b",
    re.IGNORECASE,
)


class Conversion(NamedTuple):
    scale: Any = 1.0  # a number, or one for each row
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        """Arrays of NumPy or JAX."""
        return (
            values
            if np.all(self.scale == 1) and not self.offset
            else values * self.scale + self.offset
        )


def conversion(
    theirs: str,
    ours: str,
    name: str,
    source: str,
    *,
    seconds: Any = None,
    summed_over: str | None = None,
) -> Conversion:
    """From `theirs` to `ours`; none if either is not stated.

    Args:
        seconds: the length of each row, to convert between the depth in it and an intensity.
        summed_over: a unit of time, if the values are totals and so may be in `ours` times that.
    """
    if not (theirs and ours) or theirs == ours:
        return Conversion()
    if is_fall(name):
        theirs, ours = (_WATER.sub("mm", unit) for unit in (theirs, ours))
    found = _between(theirs, ours) or (summed_over and _between(theirs, ours, summed_over))
    if found:
        return found
    seconds = 0.0 if seconds is None else seconds
    is_timed = np.all(seconds > 0)
    if is_timed and _are_depth_and_intensity(theirs, ours, name):
        return Conversion(factor(theirs, "mm") / seconds * factor("mm/s", ours))
    if is_timed and _are_depth_and_intensity(ours, theirs, name):
        return Conversion(factor(theirs, "mm/s") * seconds * factor("mm", ours))
    if _readings(theirs) and _readings(ours):
        raise ValueError(
            f"{source} has {name!r} in {theirs}, which cannot be converted to {ours}. Check that "
            "it is the right column, and the unit in its heading."
            + " For totals, set `measured_as`."
            * bool(_between(theirs, ours, "s"))
        )
    if theirs.casefold().replace(" ", "") != ours.casefold().replace(" ", ""):
        unknown = ours if _readings(theirs) else theirs
        warn(
            f"{source} has {name!r} in {theirs}, where {ours} is expected. {unknown!r} is no unit "
            "that is known here, so nothing is converted: check the values."
        )
    return Conversion()


def is_like(unit: str, other: str) -> bool:
    """Whether both are known, and measure the same kind of thing."""
    return _between(unit, other) is not None


def factor(theirs: str, ours: str) -> float:
    """Between units that are alike."""
    return (_between(theirs, ours) or Conversion(float("nan"))).scale


def is_fall(name: Any) -> bool:
    """Whether a length of this name is a depth that falls in each step, and not a level."""
    return isinstance(name, str) and bool(_FALLS.search(name))


def is_depth(name: Any, unit: str) -> bool:
    """Whether a column of forcing holds what fell in each step."""
    return is_fall(name) and bool(unit) and "/" not in unit and is_like(unit, "mm")


def _are_depth_and_intensity(depth: str, intensity: str, name: str) -> bool:
    """A level in metres is no runoff, and a velocity no intensity."""
    if is_fall(name):
        return is_like(depth, "mm") and is_like(intensity, "mm/s")
    return factor(depth, "in") <= 1 and factor(intensity, "mm/s") <= 1


@cache
def _between(theirs: str, ours: str, times: str = "1") -> Conversion | None:
    from pint import PintError

    quantity = _registry().Quantity
    for given, wanted, length in product(_readings(theirs), _readings(ours), _readings(times)[:1]):
        size, unit = wanted.m * length.m, wanted.u * length.u
        try:
            zero, one = (quantity(x * given.m, given.u).m_as(unit) for x in (0.0, 1.0))
        except PintError:
            continue
        return Conversion(float(f"{(one - zero) / size:.13g}"), zero / size)
    return None


@cache
def _readings(text: str) -> tuple[Any, ...]:
    """As it is written, and then in lower case, since headings often shout."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    text = _ALIASES.get(text.casefold(), text)
    above, slash, below = text.partition("/")
    spellings = _TEMPERATURES.get(text, text), text, above + slash + below.lower(), text.lower()
    found = (_parsed(spelling) for spelling in dict.fromkeys(spellings))
    return tuple(each for each in found if each is not None)


def _parsed(text: str) -> Any:
    from pint import PintError

    registry, size = _registry(), 1.0
    unit = registry.Unit("")
    for place, part in enumerate(re.split(r"/| per ", text[:60])):
        for word in re.split(r"(?<!\*)[.·*](?!\*)|(?<=\D) +|(?<=\D\d) +(?=[a-z]+-)", part.strip()):
            if word == "1":
                continue
            if not (found := _FACTOR.fullmatch(word.strip())) or not int(found[1] or 1):
                return None
            power = int(found[3] or 1) * (-1 if place else 1)
            try:
                unit *= registry.Unit(found[2]) ** power
            except (PintError, ValueError):
                return None
            size *= int(found[1] or 1) ** power
    return registry.Quantity(size, unit)


def _registry() -> Any:
    with _LOADING:  # units of two registries do not mix
        return _loaded()


@cache
def _loaded() -> Any:
    from pint import UnitRegistry  # slow to load, and seldom needed

    return UnitRegistry()
