"""The settings of each step, and the study file that holds them. See docs/study.md."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, field

from .._files import Options, read_toml, unknown_setting
from .._runs import match_all

Count = Annotated[int, Meta(ge=1)]
Whole = Annotated[int, Meta(ge=0)]
Size = Annotated[float, Meta(ge=0)]
Share = Annotated[float, Meta(gt=0, lt=1)]
Ends = tuple[float | None, float | None]
Kind = Literal["instant", "mean", "total"]
Sources = str | list[str] | None

_Read = TypeVar("_Read", bound=msgspec.Struct)


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    pass


class Listed(_Table):
    """An event. What it leaves open is the whole of the shared files."""

    name: str | None = None
    start: Any = None  # a number or a date
    end: Any = None
    held_back: bool = False
    warmup: Size | None = None
    forcing: Sources = None
    measured: Sources = None


class Picking(_Table):
    count: Count = 6
    held_back: Whole | None = None
    length: str | float | None = None
    windows: bool = True


class Designing(_Table):
    runs: Count | None = None
    method: Literal["lhs", "sobol"] = "lhs"
    replicates: Count = 1


class Running(_Table):
    workers: Count | None = None
    dask: str | None = None
    timeout: Annotated[float, Meta(gt=0)] | None = None


class Fitting(_Table):
    quick: bool | None = None
    positive: bool = False
    limits: Ends | dict[str, Ends] | None = None
    keep: bool | list[str] = False


class Calibrating(_Table):
    objective: Literal["likelihood", "least_squares", "nse", "kge"] | None = None
    search: Literal["local", "global"] | None = None
    fix: dict[str, float | str] = {}
    prior: dict[str, tuple[float, float]] = {}
    before: dict[str, float | str] = {}
    warmup: Size = 0.0
    # ErrorModel checks these six.
    noise: Any = "infer"
    bias: Any = 0.0
    memory: Any = "infer"
    power: Any = 1.0
    offset: Any = 0.0
    storms: float | None = None
    starts: Count = 8
    steps: Count = 500
    posterior: bool = False
    draws: Annotated[int, Meta(ge=8)] = 500
    tune: Annotated[int, Meta(ge=20)] = 400
    chains: Count = 4
    target_accept: Share = 0.85
    level: Share = 0.9

    @property
    def needs_likelihood(self) -> bool:
        errors = self.noise, self.bias, self.memory
        is_modelled = errors != ("infer", 0, "infer") or "infer" in str(self.power)
        return self.posterior or bool(self.prior) or self.storms is not None or is_modelled


class Refining(_Table):
    budget: Whole | None = None
    batch: Count | None = None
    tolerance: Size = 0.1


class Accepting(_Table):
    nse: Annotated[float, Meta(le=1)] = 0.5
    peak: tuple[float, float] = (-0.15, 0.25)
    volume: tuple[float, float] = (-0.1, 0.2)
    share: Annotated[float, Meta(ge=0, le=1)] = 0.66
    continuity: Size = 0.05

    def __post_init__(self) -> None:
        if not all(lower <= 0 <= upper for lower, upper in (self.peak, self.volume)):
            raise ValueError("give `peak` and `volume` as shares below and above, like [-0.1, 0.2]")


class Plan(_Table):
    job: str
    bounds: str | None = None
    forcing: Sources = None
    measured: Sources = None
    columns: list[str] | None = None
    measured_as: Kind | dict[str, Kind] = "instant"
    folder: str | None = None
    seed: Whole = 0
    reading: dict[str, Any] = {}
    event: list[Listed] = []
    events: Picking = field(default_factory=Picking)
    design: Designing = field(default_factory=Designing)
    run: Running = field(default_factory=Running)
    fit: Fitting = field(default_factory=Fitting)
    calibrate: Calibrating = field(default_factory=Calibrating)
    refine: Refining = field(default_factory=Refining)
    accept: Accepting = field(default_factory=Accepting)

    @property
    def is_measured(self) -> bool:
        return any(each.measured for each in (self, *self.event))


class _Events(_Table):
    event: Annotated[list[Listed], Meta(min_length=1)]


def read_plan(path: Path) -> Plan:
    """With paths that count from the working folder."""
    plan = _read(path, Plan)
    for key in plan.reading.keys() - (Options.__dataclass_fields__.keys() - {"begins"}):
        raise ValueError(f"{path}, [reading]: {_unknown(key, list(Options.__dataclass_fields__))}")
    if plan.event and plan.events != Picking(windows=plan.events.windows):
        raise ValueError(f"{path}: [events] picks events, and [[event]] lists them. Keep one.")
    plan.folder = plan.folder or f"{path.stem}-results"
    _locate(path, [plan], "job", "bounds", "folder")
    _locate(path, [plan, *plan.event], "forcing", "measured")
    return plan


def read_listed(path: Path) -> list[Listed]:
    events = _read(path, _Events).event
    _locate(path, events, "forcing", "measured")
    return events


def named(events: list[Listed]) -> list[Listed]:
    names = [event.name or f"event{number}" for number, event in enumerate(events, 1)]
    return [msgspec.structs.replace(x, name=name) for x, name in zip(events, names, strict=True)]


def as_parameters(given: Mapping[str, Any], names: Sequence[str], source: Any) -> dict[str, Any]:
    """`given` under the spelling of `names`."""
    places = match_all(list(given), names, "parameter", f"{source}: the emulator")
    return {names[place]: value for place, value in zip(places, given.values(), strict=True)}


def as_list(sources: Sources) -> list[str]:
    return [sources] if isinstance(sources, str) else sources or []


def _locate(file: Path, tables: list[Any], *keys: str) -> None:
    for table in tables:
        for key in keys:
            names = [name.replace("\\", "/") for name in as_list(getattr(table, key))]
            paths = [str(file.parent / Path(name).expanduser()) for name in names]
            setattr(table, key, paths if len(paths) > 1 else next(iter(paths), None))


def _read(path: Path, kind: type[_Read]) -> _Read:
    try:
        return msgspec.convert(read_toml(path), kind)
    except msgspec.ValidationError as error:
        fault, _, place = str(error).partition(" - at `$.")
        place = place.rstrip("`")
        if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", fault):
            table = Listed if place.endswith("]") else getattr(Plan(""), place) if place else kind
            fault = _unknown(unknown[1], list(table.__struct_fields__))
        elif missing := re.fullmatch(r"Object missing required field (.*)", fault):
            fault = f"{missing[1]} is missing."
        else:
            fault = f"{fault.replace(' | null', '')}. See docs/study.md."
        raise ValueError(f"{path}{f', {place}' * bool(place)}: {fault}") from None


def _unknown(key: str, known: list[str]) -> str:
    is_misplaced = key in Plan.__struct_fields__ and known != list(_Events.__struct_fields__)
    return unknown_setting(key, known, "Move it above the first [table]." * is_misplaced)
