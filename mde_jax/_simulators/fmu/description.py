"""What an FMU says of itself, read from the archive without loading its code."""

import difflib
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._base import import_extra, is_inner, require_at_most

CO_SIMULATION, MODEL_EXCHANGE = "co-simulation", "model-exchange"

_MAX_UNPACKED_BYTES = 8 * 2**30
_MAX_XML_BYTES = 256 * 2**20
_EXPERIMENT = ("startTime", "stopTime", "stepSize")
_NO_LIMIT = 1e30  # exporters write the largest number of the type for "none"


class Variable(NamedTuple):
    """`type` is FMI's, such as Real, Float64 or Int32. `items` are those of an enumeration."""

    name: str
    reference: int
    type: str
    causality: str
    is_settable: bool  # before the simulation begins
    is_array: bool
    start: float | None
    lower: float
    upper: float
    unit: str
    remark: str
    items: dict[str, int]

    @property
    def is_real(self) -> bool:
        return self.type in ("Real", "Float32", "Float64")

    @property
    def is_number(self) -> bool:
        return not self.is_array and self.type not in ("String", "Binary", "Clock")

    def typed(self, value: float | str) -> float | int | bool | str:
        """As the FMU takes it."""
        if not isinstance(value, str) and self.is_number:
            if self.is_real:
                return float(value)
            return value >= 0.5 if self.type == "Boolean" else round(value)
        if isinstance(value, str) and self.type == "String":
            return value
        if isinstance(value, str) and value in self.items:
            return self.items[value]
        wanted = f"one of {', '.join(self.items)}" if self.items else "a number"
        wanted = wanted if self.is_number else "text"
        raise ValueError(f"The FMU's {self.name!r} cannot be {value!r}; give {wanted}.")


class Description(NamedTuple):
    """Times are in seconds, and None where the FMU states none."""

    path: Path
    interfaces: tuple[str, ...]
    variables: dict[str, Variable]
    start: float
    stop: float | None
    step: float | None

    def of_causality(self, causality: str) -> list[Variable]:
        return [x for x in self.variables.values() if x.causality == causality and x.is_number]

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            close = difflib.get_close_matches(name, self.variables, n=3)
            mend = f"Did you mean {' or '.join(map(repr, close))}?" if close else "Check the name."
            raise ValueError(f"{self.path.name} has no variable {name!r}. {mend}")
        if self.variables[name].is_array:
            raise ValueError(f"{name!r} is an array. Export its elements as scalar variables.")
        return self.variables[name]


def read_description(path: Path) -> Description:
    fmpy = import_extra("fmpy", "fmu")
    members = _members(path)
    try:
        with path.open("rb") as file:
            # Many exporters break the schema in ways that do no harm.
            model = fmpy.read_model_description(file, validate=False)
        variables = {each.name: _variable(each) for each in model.modelVariables}
        times = [getattr(model.defaultExperiment, key, None) for key in _EXPERIMENT]
        start, stop, step = (None if time is None else float(time) for time in times)
    except Exception as error:  # FMPy raises nothing narrower
        raise ValueError(
            f"The model description in {path} is damaged ({error}). Export the FMU again."
        ) from None
    if model.fmiVersion == "1.0":
        raise ValueError(f"{path} is of FMI 1. Export it for FMI 2 or 3.")
    offered = {CO_SIMULATION: model.coSimulation, MODEL_EXCHANGE: model.modelExchange}
    if not any(offered.values()):
        raise ValueError(f"Export {path} for co-simulation or for model exchange: it has neither.")
    platform = fmpy.platform if model.fmiVersion == "2.0" else fmpy.platform_tuple
    library = f"binaries/{platform}/{{}}{fmpy.sharedLibraryExtension}"
    interfaces = tuple(
        name
        for name, interface in offered.items()
        if interface and library.format(interface.modelIdentifier) in members
    )
    if not interfaces:
        raise ValueError(_no_binary(path, platform, members))
    start = start or 0.0
    stop = stop if stop is not None and start < stop < math.inf else None
    return Description(
        path, interfaces, variables, start, stop, step if step and step > 0 else None
    )


def _members(path: Path) -> list[str]:
    """The names in the archive, once it is known to be safe to unpack."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is no FMU, or is cut off. Export or copy it again.") from None
    if "modelDescription.xml" not in sizes:
        raise ValueError(f"{path} has no modelDescription.xml at its top. Export the FMU again.")
    for name in sizes:
        if name != "./" and (not is_inner(name) or set(name) & set("\\:")):
            raise ValueError(
                f"{path} holds the path {name!r}, which could lead out of its folder. Export the "
                "FMU again."
            )
    mend = "Export a smaller FMU."
    require_at_most(sum(sizes.values()), _MAX_UNPACKED_BYTES, f"bytes unpacked from {path}", mend)
    require_at_most(sizes["modelDescription.xml"], _MAX_XML_BYTES, f"bytes of XML in {path}", mend)
    return list(sizes)


def _no_binary(path: Path, platform: str, members: Sequence[str]) -> str:
    parts = [name.split("/") for name in members]
    others = sorted({each[1] for each in parts if each[0] == "binaries" and any(each[2:])})
    has_sources = any(each[0] == "sources" and each[-1].endswith(".c") for each in parts)
    return (
        f"{path} has no binary for {platform}"
        + f", only for {', '.join(others)}" * bool(others and platform not in others)
        + ". Export it for this system"
        + f", or build its sources with: fmpy compile {path.name}" * has_sources
        + "."
    )


def _variable(found: Any) -> Variable:
    def stated(attribute: str) -> Any:
        return getattr(found, attribute) or getattr(found.declaredType, attribute, None)

    is_scalar = not found.dimensions and found.type not in ("String", "Binary", "Clock")
    start = {"true": 1, "false": 0}.get(found.start, found.start) if is_scalar else None
    lower = float(stated("min") or -math.inf)
    upper = float(stated("max") or math.inf)
    is_free = found.variability != "constant" and found.causality != "structuralParameter"
    return Variable(
        name=found.name,
        reference=found.valueReference,
        type=found.type,
        causality=found.causality,
        is_settable=found.causality == "input"
        or (is_free and found.initial in ("exact", "approx")),
        is_array=bool(found.dimensions),
        start=None if start is None else float(start),
        lower=lower if lower > -_NO_LIMIT else -math.inf,
        upper=upper if upper < _NO_LIMIT else math.inf,
        unit=stated("unit") or "",
        remark=found.description or "",
        items={item.name: int(item.value) for item in getattr(found.declaredType, "items", ())},
    )
