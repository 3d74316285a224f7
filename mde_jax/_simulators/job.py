"""What every kind of simulator has to offer."""

import hashlib
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .series import Series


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

    def fingerprint(self) -> dict[str, str]:
        files = (*self.sources, *self.copies)
        return self.meaning | {f"file {file.label}": file.digest for file in files if file.label}

    def prepare(self, work: Path, values: Mapping[str, float]) -> Launch:
        for source in (*self.sources, *self.copies):
            source.require_unchanged()
        for copy in self.copies:
            (work / copy.label).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(copy.path, work / copy.label)
        return self.write_inputs(work, values)

    @abstractmethod
    def write_inputs(self, work: Path, values: Mapping[str, float]) -> Launch: ...

    def read_output(self, work: Path) -> "Series":
        """Raises ValueError, with a reason that reads on from the run's name."""
        from .series import SERIES, Series

        if not (work / SERIES).is_file():
            raise ValueError("ended without a result")
        return Series.load(work / SERIES)
