"""What every kind of simulator has to offer."""

import hashlib
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from .series import SERIES, Forcing, Series

TIME_UNITS = ("s", "min", "h", "d")

Values = Mapping[str, float | str]  # a category is its level's text


class Inputs(NamedTuple):
    """All that one run is given."""

    values: Values
    seed: int | None = None
    forcing: Forcing | None = None
    threads: int = 1


@dataclass(frozen=True, kw_only=True)
class Labels:
    """What a job knows of its runs before there are any. The campaign's folder keeps it."""

    time_unit: str | None = None
    time_origin: str | None = None
    start: float | None = None
    step: float | None = None  # of the results, for a simulator that takes forcing at any step
    output_units: tuple[str, ...] = ()
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)  # by output
    forcing_names: tuple[str, ...] = ()
    forcing_units: tuple[str, ...] = ()
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    # What of the clock the model follows; None if it cannot be run at a forcing's dates.
    calendar: tuple[str, ...] | None = None


class Change(NamedTuple):
    """What a parameter does to the numbers at a `place` in the model."""

    parameter: str
    place: str
    before: list[float]
    after: list[float]


class Launch(NamedTuple):
    command: list[str]
    stdin: bytes = b""
    environment: dict[str, str] = {}  # noqa: RUF012 (never changed)


def digest(content: bytes | str) -> str:
    if isinstance(content, str):
        content = content.encode(errors="backslashreplace")
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Source:
    """A file that results depend on, by its label. One with no label is only kept from changing."""

    label: str
    path: Path
    digest: str
    stamp: tuple[int, int]

    @classmethod
    def of(cls, label: str, path: Path) -> "Source":
        stamp = _stamp(path)
        with path.open("rb") as file:
            return cls(label, path, hashlib.file_digest(file, "sha256").hexdigest(), stamp)

    def require_unchanged(self) -> None:
        if _stamp(self.path) != self.stamp and self.of("", self.path).digest != self.digest:
            raise ValueError(
                f"{self.path} changed while the campaign was open. Undo the change and run "
                "again, or use a new campaign folder."
            )


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """Sent to workers, so subclasses import neither JAX nor pandas until they need them."""

    meaning: dict[str, str]  # digests of what is not in `sources`, by a label for messages
    sources: tuple[Source, ...] = ()
    copies: tuple[Source, ...] = ()  # put in each run's folder, under their labels
    needs: tuple[str, ...] | None = None  # its parameters; None if it takes whatever it is given
    is_ordered: bool = True  # whether the user chose the order of `needs`
    output_count: int = 1  # as far as it is known before any run
    output_names: tuple[str, ...] | None = None  # likewise
    labels: Labels = field(default_factory=Labels)
    former: dict[str, str] = field(default_factory=dict)  # `meaning`, where format 1 had another
    takes_seed: bool = False
    # "able" is a job that could take forcing, but whose author did not ask for it.
    takes_forcing: Literal["never", "able", "wanted", "needed"] = "never"
    probe: bool | None = False  # whether to test for idle parameters; None if that is quick

    def fingerprint(self) -> dict[str, str]:
        files = (*self.sources, *self.copies)
        return self.meaning | {f"file {file.label}": file.digest for file in files if file.label}

    def parameters(self, given: Sequence[str]) -> Sequence[str]:
        """The names of the parameters that it uses, when a table has the `given` ones."""
        return given if self.needs is None else self.needs

    def prepare(self, work: Path, inputs: Inputs) -> Launch:
        for source in (*self.sources, *self.copies):
            source.require_unchanged()
        for copy in self.copies:
            (work / copy.label).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(copy.path, work / copy.label)
        return self.write_inputs(work, inputs)

    @abstractmethod
    def write_inputs(self, work: Path, inputs: Inputs) -> Launch: ...

    def read_output(self, work: Path) -> Series:
        """Raises ValueError, with a reason that reads on from the run's name."""
        if not (work / SERIES).is_file():
            raise ValueError("ended without a result")
        return Series.load(work / SERIES)

    def own_forcing(self) -> Forcing | None:
        """The forcing that the model holds itself."""
        return None

    def own_length(self) -> float | None:
        """The seconds that the model simulates when it is given no forcing."""
        return None

    def reporting_every(self, seconds: int) -> "Job":
        """The same job with results at that step from its start, if it can choose."""
        return self

    def check_period(self, start: str, end: str) -> None:  # noqa: B027 (most jobs cannot know)
        """Warns of what the model lacks between these dates."""

    def uncalibrated(self) -> dict[str, float]:
        """The values that leave the model as it is."""
        return {}

    def changes(self, values: Values) -> list[Change]:
        return []

    def model_files(self) -> list[Path]:
        """What `write_model` copies, the model itself first."""
        return []

    def model_target(self, target: Path) -> Path | None:
        """Where `write_model` should write for a name without a suffix; None if it cannot."""
        return None

    def write_run(self, inputs: Inputs, target: Path) -> list[Path]:
        """As `write_model`, but with the forcing and the period of one run."""
        return []

    def write_model(self, inputs: Inputs, target: Path) -> list[Path]:
        """The simulator's input files for these values, for people to keep."""
        raise ValueError("This job has no input file to write: pass the parameters to it.")
