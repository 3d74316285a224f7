"""The settings of each step, and the study file that holds them. See docs/study.md."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from .._base import Settings
from .._files import Options, read_toml
from .._runs import match_all

Count = Annotated[int, Meta(ge=1)]
Whole = Annotated[int, Meta(ge=0)]
Size = Annotated[float, Meta(ge=0)]
Share = Annotated[float, Meta(gt=0, lt=1)]
Ends = tuple[float | None, float | None]
Kind = Literal["instant", "mean", "total"]
Sources = str | list[str] | None


class Listed(Struct):
    """An event. What it leaves open is the whole of the shared files."""

    name: str | None = None
    start: Any = None  # a number or a date
    end: Any = None
    held_back: bool = False
    warmup: Size | None = None
    forcing: Sources = None
    measured: Sources = None


class Picking(Struct):
    count: Count = 6
    held_back: Whole | None = None
    length: str | float | None = None
    windows: bool = True


class Designing(Struct):
    runs: Count | None = None
    method: Literal["lhs", "sobol"] = "lhs"
    replicates: Count = 1


class Running(Struct):
    workers: Count | None = None
    dask: str | None = None
    timeout: Annotated[float, Meta(gt=0)] | None = None


class Fitting(Struct):
    quick: bool | None = None
    positive: bool = False
    limits: Ends | dict[str, Ends] | None = None
    keep: bool | list[str] = False


class Calibrating(Struct):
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


class Refining(Struct):
    budget: Whole | None = None
    batch: Count | None = None
    tolerance: Size = 0.1


class Accepting(Struct):
    nse: Annotated[float, Meta(le=1)] = 0.5
    peak: tuple[float, float] = (-0.15, 0.25)
    volume: tuple[float, float] = (-0.1, 0.2)
    share: Annotated[float, Meta(ge=0, le=1)] = 0.66
    continuity: Size = 0.05

    def __post_init__(self) -> None:
        if not all(lower <= 0 <= upper for lower, upper in (self.peak, self.volume)):
            raise ValueError("give `peak` and `volume` as shares below and above, like [-0.1, 0.2]")


class Plan(Struct):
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


class _Events(Struct):
    event: list[Listed]


def read_plan(path: Path) -> Plan:
    """With paths that count from the working folder."""
    settings = Settings(read_toml(path), path)
    plan = settings.as_struct(Plan)
    if plan.reading:
        settings.table("reading").allow(*(x for x in Options.__dataclass_fields__ if x != "begins"))
    if plan.event and plan.events != Picking(windows=plan.events.windows):
        raise ValueError(f"{path}: [events] picks events, and [[event]] lists them. Keep one.")
    plan.folder = plan.folder or f"{path.stem}-results"
    _locate(path, [plan], "job", "bounds", "folder")
    _locate(path, [plan, *plan.event], "forcing", "measured")
    return plan


def read_listed(path: Path) -> list[Listed]:
    settings = Settings(read_toml(path), path)
    if not (events := settings.as_struct(_Events).event):
        raise settings.error("`event` is empty; add an [[event]] table.")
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
